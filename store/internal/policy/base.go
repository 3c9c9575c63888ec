package policy

import "github.com/elcache/elcache/store/internal/table"

// maxMoves bounds the entries that one call moves from one list to another.
// One large entry can displace a hundred thousand small ones; later calls
// finish the work.
const maxMoves = 32

// view reads the heads directly, which spares most calls through the interface.
type view struct {
	Entries
	*table.Heads
}

// base is what all policies embed: the table, and the size that they divide among their lists.
//
// That size is not the nominal capacity. Ghosts, holes and indexes take memory too, so the table
// may be full at 60% of it, and a list entitled to 80% would then starve the others. The size is
// therefore the weight that the entries had when a victim was last asked for.
type base struct {
	t     view
	lists table.List // residents are on the lists from 1 to this one
	full  int64      // their weight at the last eviction; at first the capacity
}

// newBase returns the base of a policy that keeps its entries on the lists from 1 to lists.
// Any lists of ghosts come after those.
func newBase(t Entries, capacity int64, lists table.List) base {
	return base{t: view{t, t.Ends()}, lists: lists, full: capacity}
}

func (b *base) resident() (weight int64) {
	for l := range b.lists {
		weight += b.t.Weight(l + 1)
	}
	return weight
}

// markFull records that the cache is full. A policy that uses size must call it first in Victim.
func (b *base) markFull() { b.full = b.resident() }

func (b *base) size() int64 { return max(b.full, b.resident()) }

// spill moves entries from the back of one list to the front of another, until
// the first is within its limit.
func (b *base) spill(from, to table.List, limit int64) {
	for i := 0; i < maxMoves && b.t.Weight(from) > limit; i++ {
		b.t.PushFront(to, b.t.Back(from))
	}
}

// coldest returns the coldest unpinned entry of the first list that has one, or 0.
func (b *base) coldest(lists ...table.List) table.Ref {
	for _, l := range lists {
		// A run of small pinned entries must not send the search on to a warmer list.
		for range min(b.t.Count(l)/16+1, 16) {
			if r := b.t.Coldest(l); r != 0 {
				return r
			}
		}
	}
	return 0
}

// forget removes the oldest ghost of l, if it has one.
func (b *base) forget(l table.List) bool {
	r := b.t.Back(l)
	if r != 0 {
		b.t.Remove(r)
	}
	return r != 0
}

// Miss, Evict and Forget are those of a policy that keeps no ghosts.

func (b *base) Miss(uint64, int64) {}
func (b *base) Evict(r table.Ref)  { b.t.Remove(r) }
func (b *base) Forget() bool       { return false }

// The next four are those of a policy that starts afresh and takes every entry.

func (b *base) Tuning() Tuning                    { return Tuning{} }
func (b *base) SetTuning(Tuning)                  {}
func (b *base) Selective() bool                   { return false }
func (b *base) Declines(uint64, int64, bool) bool { return false }
