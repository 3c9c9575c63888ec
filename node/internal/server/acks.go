package server

import (
	"slices"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/node/internal/telemetry"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// acks are the replies to a batch's writes. If one has to wait for an older
// version on the disk to be invalidated, all do: sent apart, they would break the
// client's pipeline into ever smaller batches.
type acks struct {
	frames []byte
	waits  []heldAck
}

type heldAck struct {
	id      uint32
	start   int // in frames
	receipt store.Receipt
}

// begin returns the buffer that the reply to h is to be added to.
func (a *acks) begin(h wire.Header, r store.Receipt) []byte {
	if !r.Settled() {
		a.waits = append(a.waits, heldAck{h.ID, len(a.frames), r})
	}
	return a.frames
}

func (c *conn) acknowledgeLater(a *acks) {
	c.work(cap(a.frames), func() {
		c.sendAcks(a)
		c.s.acks.Put(a)
	})
}

// sendAcks sends the replies once their receipts are settled, and empties a.
func (c *conn) sendAcks(a *acks) {
	// The last receipt's write covers the others.
	for _, w := range slices.Backward(a.waits) {
		if err := w.receipt.Wait(c.ctx); err != nil {
			a.frames = slices.Delete(a.frames, w.start, w.start+frameSize(a.frames[w.start:]))
			c.sendError(w.id, err)
		}
	}
	if len(a.frames) > 0 {
		c.send([][]byte{a.frames})
	}
	a.frames, a.waits = a.frames[:0], a.waits[:0]
	if cap(a.frames) > 4*flushAt {
		a.frames = nil
	}
}

// appendWritten adds the reply to a client's Put or Delete, and counts it.
func (c *conn) appendWritten(a *acks, t *telemetry.Tally, h wire.Header, pool int, size int64, extend bool, r *replication.Result) {
	switch {
	case r.Err != nil:
		c.s.requests.Failed(wire.CodeOf(r.Err))
		a.frames = appendError(a.frames, h.ID, r.Err)
	case h.Type == wire.TypeDelete:
		a.frames = append(appendReply(a.begin(h, r.Receipt), h, 1), peer.Flag(r.Written.Existed))
		t.Delete(c.s.requests, pool)
	default:
		start, reply := len(a.frames), wire.PutReply{Version: r.Written.Version, Extended: extend, Size: r.Written.Size}
		a.frames = sealFrame(reply.Append(appendReply(a.begin(h, r.Receipt), h, 0)), start)
		t.Put(c.s.requests, pool, size)
	}
}
