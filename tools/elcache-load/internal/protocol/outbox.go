package protocol

import (
	"github.com/elcache/elcache/tools/elcache-load/internal/content"
	"github.com/elcache/elcache/wire"
)

// copyLimit is the longest filler that is cheaper to copy than to point to.
const copyLimit = 2 << 10

// outbox is one batch of requests: bytes of its own, with slices of the shared
// pattern spliced in. It is filled, sealed, and sent whole before it is refilled.
type outbox struct {
	own     []byte
	splices []splice
	spliced int // bytes in splices

	vectors [][]byte
	sent    int // vectors that are gone
}

type splice struct {
	at   int // in own
	data []byte
}

func (o *outbox) size() int { return len(o.own) + o.spliced }

// value adds n bytes of v, from an offset at the start of a block.
func (o *outbox) value(p *content.Pattern, v content.Value, offset, n uint64) {
	for end := offset + n; offset < end; offset += wire.BlockSize {
		var filler []byte
		o.own, filler = p.Block(o.own, v, offset, end-offset)
		if len(filler) <= copyLimit {
			o.own = append(o.own, filler...)
			continue
		}
		o.splices = append(o.splices, splice{len(o.own), filler})
		o.spliced += len(filler)
	}
}

// seal turns the batch into vectors. They point into own, so nothing may be
// added until they are gone.
func (o *outbox) seal() {
	o.vectors, o.sent = o.vectors[:0], 0
	from := 0
	for _, s := range o.splices {
		o.vectors = append(o.vectors, o.own[from:s.at], s.data)
		from = s.at
	}
	if from < len(o.own) {
		o.vectors = append(o.vectors, o.own[from:])
	}
	o.own, o.splices, o.spliced = o.own[:0], o.splices[:0], 0
}

// Output returns the bytes that are waiting to be written, in order.
func (o *outbox) Output() [][]byte { return o.vectors[o.sent:] }

// Wrote drops the first n bytes of Output.
func (o *outbox) Wrote(n int) {
	for n > 0 {
		v := o.vectors[o.sent]
		if n < len(v) {
			o.vectors[o.sent] = v[n:]
			return
		}
		n -= len(v)
		o.sent++
	}
}
