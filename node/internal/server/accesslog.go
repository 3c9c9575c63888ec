package server

import (
	"fmt"
	"strings"
	"time"

	"github.com/elcache/elcache/node/internal/accesslog"
	"github.com/elcache/elcache/wire"
)

// The reader makes a request's log entry when the frame arrives. The entry then moves with the
// request, and is finished by whoever answers: the reader, a parked request or a worker.

// newEntry returns nil if the log is off, or for a frame that is no client's request.
// The payload may lack its data.
func (c *conn) newEntry(h wire.Header, payload []byte, start time.Time) *accesslog.Entry {
	op := operation(h.Type)
	if op == "" || !c.s.AccessLog.On() {
		return nil
	}
	e := &accesslog.Entry{Start: start, Client: fmt.Sprint(c.remote), API: "elca", Op: op}
	key, _ := keyOf(h.Type, payload) // a frame that does not parse is logged with its error
	unread := int64(h.Length) - int64(len(payload))
	switch h.Type {
	case wire.TypePut:
		var p wire.Put
		if p.Parse(payload) == nil {
			e.Received = int64(len(p.Data)) + unread
		}
	case wire.TypePutChunk:
		var p wire.PutChunk
		if p.Parse(payload) == nil && p.Local {
			return nil
		}
		e.Received = int64(len(p.Data)) + unread
	case wire.TypeGetChunk:
		var g wire.GetChunk
		if g.Parse(payload) == nil && g.Local {
			return nil
		}
	case wire.TypeList:
		key = payload
	case wire.TypeTop:
		if len(payload) > 0 {
			return nil
		}
	case wire.TypeKeys:
		var q wire.Keys
		if q.Parse(payload) == nil {
			key = []byte(q.Prefix)
		}
	case wire.TypeDeletePrefix:
		var d wire.DeletePrefix
		if d.Parse(payload) == nil {
			key = d.Prefix
		}
	}
	e.Key = string(key[:min(len(key), wire.MaxKey)])
	return e
}

// operation returns the name of a client's request in the log, or "" if it is not logged. Hello
// and Members are not, since clients send them only to stay connected.
func operation(t wire.Type) string {
	switch t {
	case wire.TypeGet:
		return "Get"
	case wire.TypeCheck:
		return "Check"
	case wire.TypePut:
		return "Put"
	case wire.TypeCommit:
		return "Commit"
	case wire.TypeDelete:
		return "Delete"
	case wire.TypeGetChunk:
		return "GetChunk"
	case wire.TypePutChunk:
		return "PutChunk"
	case wire.TypeHasChunk:
		return "HasChunk"
	case wire.TypeStats:
		return "Stats"
	case wire.TypeList:
		return "List"
	case wire.TypeKeys:
		return "Keys"
	case wire.TypeDeletePrefix:
		return "DeletePrefix"
	case wire.TypeTop:
		return "Top"
	case wire.TypeDrain:
		return "Drain"
	case wire.TypeForget:
		return "Forget"
	}
	return ""
}

// handleLogged is handle while the log is on.
func (c *conn) handleLogged(b *batch, h wire.Header, payload []byte) bool {
	b.entry = c.newEntry(h, payload, b.now)
	out, acks := len(b.out), len(b.acks.frames)
	done := c.handle(b, h, payload)
	switch e := b.takeEntry(); {
	case e == nil || !done:
	case len(b.out) > out:
		c.logReply(e, b.out[out:])
	default:
		c.logReply(e, b.acks.frames[acks:])
	}
	return done
}

func (b *batch) takeEntry() *accesslog.Entry {
	e := b.entry
	b.entry = nil
	return e
}

// logReply finishes e from the start of the one frame that answers its request.
func (c *conn) logReply(e *accesslog.Entry, frame []byte) {
	var h wire.Header
	err := h.Parse(frame)
	switch h.Type {
	case wire.TypeError:
		failure := new(wire.Error)
		_ = failure.Parse(frame[wire.HeaderSize:][:h.Length]) // this node has made it
		err = failure
	case wire.TypeGet.Reply():
		e.Sent = int64(h.Length) - wire.GetReplySize
	}
	c.logOutcome(e, err)
}

// logOutcome finishes e, which may be nil.
func (c *conn) logOutcome(e *accesslog.Entry, err error) {
	if e == nil {
		return
	}
	e.Status = "ok"
	if err != nil {
		e.Status = strings.ReplaceAll(wire.CodeOf(err).Error(), " ", "_")
		e.Aborted = e.Aborted || c.ctx.Err() != nil
	}
	c.s.AccessLog.Add(e)
}
