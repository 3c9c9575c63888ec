package order

import (
	"encoding/binary"
	"math"

	"github.com/elcache/elcache/store/internal/table"
	"github.com/elcache/elcache/wire"
)

// A value that was put cannot be read whole once any of its chunks is gone. So when
// the policy gives one up, the others follow it, and an overflow breaks few values.
// Chunks from an origin are never committed, and go one by one.

// short is the last four bytes of a chunk's ID. Among a million chunks, one in 4,000 shares
// them with another. The worst result is that the other's value is evicted early.
type short [4]byte

func shortID(id wire.ChunkID) short { return short(id[wire.IDSize-4:]) }

func (s short) hash() uint64 { return uint64(binary.BigEndian.Uint32(s[:])) }

// membership says which values a chunk belongs to, as far as Commit has told.
type membership struct {
	next    short // the value's next chunk, in a circular list, or zero
	commits uint8 // how many commits named the chunk, counted up to 2
}

// shared reports whether several values may have the chunk.
func (m membership) shared() bool { return m.commits > 1 }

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

// linkSiblings counts a commit of each chunk, and links those that are in no value's list
// yet into a new one.
func (o *Order) linkSiblings(ids wire.IDs) {
	var first short
	var last *membership
	for i := range ids.Len() {
		m, id := o.membershipOf(ids.At(i)), shortID(ids.At(i))
		if m == nil {
			continue
		}
		m.commits = min(m.commits+1, 2)
		switch {
		case m.next != short{} || m == last:
		case last == nil:
			first, last = id, m
		default:
			m.next, last.next, last = first, id, m
		}
	}
}

// markSiblingsEvictable gives up the rest of a victim's value. It keeps the chunks that
// other values have, and those that are read more often, such as an index at the end of a
// file.
func (o *Order) markSiblingsEvictable(victim item) {
	x := &o.x
	for next := victim.next; next != (short{}); {
		r := x.findShort(next)
		if r == 0 {
			return
		}
		it := x.item(r)
		next, it.next = it.next, short{}
		if !it.shared() && int(it.uses) <= int(victim.uses)+1 && !o.evictable(r) && !x.pinned(it.id) {
			x.PushFront(evictableList, r)
		}
	}
}

func (x *nodes) findShort(id short) table.Ref {
	for r := table.Ref(*x.buckets.Head(id.hash())); r != 0; r = table.Ref(x.item(r).chain) {
		if it := x.item(r); it.kind != ghost && shortID(it.id) == id {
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
	o.withChunk(id, func(r table.Ref) { shared = o.x.item(r).shared() })
	return shared
}

// Committed reports whether some value may have a chunk.
func (o *Order) Committed(id wire.ChunkID) (committed bool) {
	o.withChunk(id, func(r table.Ref) { committed = o.x.item(r).commits > 0 })
	return committed
}
