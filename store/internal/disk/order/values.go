package order

import (
	"math"

	"github.com/elcache/elcache/store/internal/table"
	"github.com/elcache/elcache/wire"
)

// A value that was put cannot be read whole once any of its chunks is gone. So when
// the policy gives one up, the others follow it, and an overflow breaks few values.
// Chunks from an origin are never committed, and go one by one.

// membership is what commits since the start have said of a chunk.
type membership struct {
	next      uint64 // the hash of the value's next chunk, in a ring, or 0
	committed bool
	shared    bool // it has been committed again, so several values may have it
}

// membershipOf finds the membership in the chunk's item, or else in its pin.
func (o *Order) membershipOf(id wire.ChunkID) *membership {
	if r := o.x.findChunk(id); r != 0 {
		return &o.x.item(r).membership
	}
	if p := o.uploads.chunks[id]; p != nil {
		return &p.membership
	}
	return nil
}

// join makes a ring of the chunks that no earlier value has.
func (o *Order) join(ids wire.IDs) {
	var first uint64
	var last *membership
	for i := range ids.Len() {
		switch m, hash := o.membershipOf(ids.At(i)), chunkHash(ids.At(i)); {
		case m == nil:
		case m.committed:
			m.shared = true
		case last == nil:
			m.committed, first, last = true, hash, m
		default:
			m.committed, m.next, last.next, last = true, first, hash, m
		}
	}
}

// spendSiblings gives up the rest of a victim's value. It spares the chunks that
// other values have, and those that are read more, such as an index at the end.
func (o *Order) spendSiblings(victim item) {
	x := &o.x
	for hash := victim.next; hash != 0; {
		r := x.findByHash(hash)
		if r == 0 {
			return
		}
		it := x.item(r)
		hash, it.next = it.next, 0
		if !it.shared && int(it.uses) <= int(victim.uses)+1 && !o.spent(r) && !x.pinned(it.id) {
			x.PushFront(spentList, r)
		}
	}
}

func (x *nodes) findByHash(hash uint64) table.Ref {
	for r := table.Ref(*x.buckets.Head(hash)); r != 0; r = table.Ref(x.item(r).chain) {
		if it := x.item(r); !it.ghost && chunkHash(it.id) == hash {
			return r
		}
	}
	return 0
}

func (it *item) countUse() {
	if it.uses < math.MaxUint8 {
		it.uses++
	}
}

// Shared reports whether several values may have a chunk.
func (o *Order) Shared(id wire.ChunkID) (shared bool) {
	o.withChunk(id, func(r table.Ref) { shared = o.x.item(r).shared })
	return shared
}
