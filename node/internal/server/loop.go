package server

import (
	"bytes"
	"time"

	"github.com/panjf2000/gnet/v2"

	"github.com/elcache/elcache/wire"
)

const (
	// loopBuffer is the most that gnet reads at once, and so the most input that a
	// connection can have been made to hold when it has to stop.
	loopBuffer = 16 << 10
	// maxCarry is the largest frame that a loop puts together from several reads.
	maxCarry = 2 << 10
)

// events is what gnet calls, on the connection's loop.
type events struct{ gnet.BuiltinEventEngine }

func (*events) OnOpen(gc gnet.Conn) ([]byte, gnet.Action) {
	c := gc.Context().(*conn)
	c.mu.Lock()
	if c.loop = gc; !c.shared {
		c.fd = gc.Fd()
	}
	c.mu.Unlock()
	c.opens.Add(1)
	if c.setDeadline(); c.ctx.Err() != nil {
		return nil, gnet.Close
	}
	return nil, gnet.None
}

func (*events) OnClose(gc gnet.Conn, _ error) gnet.Action {
	c := gc.Context().(*conn)
	c.mu.Lock()
	c.loop = nil
	c.mu.Unlock()
	c.deadline.Store(0)
	if c.detaching {
		unread := c.carry
		c.carry, c.detaching = nil, false
		c.spawn(func() { c.readDetached(unread) })
	}
	c.unref()
	return gnet.None
}

func (*events) OnTraffic(gc gnet.Conn) (action gnet.Action) {
	c := gc.Context().(*conn)
	action = gnet.Close // if it panics
	defer c.survive()
	in, _ := gc.Next(-1) // all that was read, which cannot fail
	b := c.s.beginBatch()
	if len(c.carry) > 0 {
		b.joined = append(append(b.joined[:0], c.carry...), in...)
		in = b.joined
	}
	rest, why := c.consume(b, in)
	stays := why == needInput && frameSize(rest) <= maxCarry
	switch {
	case !stays:
		c.carry = bytes.Clone(rest)
	case len(rest) > 0 || len(c.carry) > 0:
		c.carry = append(c.carry[:0], rest...)
	}
	c.endBatch(b)
	if !stays {
		c.detaching = why != aborted && c.account.Afford(detachedCost+len(rest)) && c.share()
		return gnet.Close
	}
	c.setDeadline()
	return gnet.None
}

// frameSize returns the length of the frame that b begins, as far as is known.
func frameSize(b []byte) int {
	var h wire.Header
	if len(b) < wire.HeaderSize || h.Parse(b) != nil {
		return wire.HeaderSize
	}
	return wire.HeaderSize + int(h.Length)
}

func (c *conn) setDeadline() {
	if d := c.patience(len(c.carry) > 0); d != 0 {
		c.deadline.Store(time.Now().Add(d).UnixNano())
	} else if c.deadline.Load() != 0 {
		c.deadline.Store(0)
	}
}
