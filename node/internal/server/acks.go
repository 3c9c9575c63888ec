package server

import (
	"slices"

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
	c.work(stackCost+cap(a.frames), func() {
		// The last receipt's write covers the others.
		for _, w := range slices.Backward(a.waits) {
			if err := w.receipt.Wait(c.ctx); err != nil {
				a.frames = slices.Delete(a.frames, w.start, w.start+frameSize(a.frames[w.start:]))
				c.sendError(w.id, err)
			}
		}
		c.send([][]byte{a.frames})
		a.frames, a.waits = a.frames[:0], a.waits[:0]
		c.s.acks.Put(a)
	})
}
