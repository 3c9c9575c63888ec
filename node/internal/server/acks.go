package server

import (
	"slices"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/node/internal/telemetry"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// acks are the replies to a batch's writes. A write is acknowledged only once the disk has
// invalidated the key's older version, which its store.Receipt tells. If one reply has to wait for
// that, all do: sent apart, they would break the client's pipeline into ever smaller batches.
type acks struct {
	frames []byte
	waits  []pendingAck
}

// pendingAck is a reply whose receipt has to be waited for.
type pendingAck struct {
	id      uint32
	start   int // in frames
	receipt store.Receipt
}

// begin returns the buffer to which the caller appends the reply to h. That reply will not be sent
// before r is complete.
func (a *acks) begin(h wire.Header, r store.Receipt) []byte {
	if !r.Empty() {
		a.waits = append(a.waits, pendingAck{h.ID, len(a.frames), r})
	}
	return a.frames
}

// acknowledgeLater hands a to a worker, so that the reader does not wait for the disk.
func (c *conn) acknowledgeLater(a *acks) {
	c.work(cap(a.frames), func() {
		c.sendAcks(a)
		c.s.acks.Put(a)
	})
}

// sendAcks waits for the receipts, sends the replies and empties a. A write whose receipt fails
// gets an Error frame instead.
func (c *conn) sendAcks(a *acks) {
	// Going backwards, the first wait covers all the others, and removing a reply does not move
	// those still to be visited.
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
		a.frames = append(appendReplyHeader(a.begin(h, r.Receipt), h, 1), peer.Flag(r.Written.Existed))
		t.Delete(c.s.requests, pool)
	default:
		start, reply := len(a.frames), wire.PutReply{Version: r.Written.Version, Extended: extend, Size: r.Written.Size}
		a.frames = sealFrame(reply.Append(appendReplyHeader(a.begin(h, r.Receipt), h, 0)), start)
		t.Put(c.s.requests, pool, size)
	}
}
