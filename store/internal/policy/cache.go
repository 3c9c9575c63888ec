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

// cache is what all policies share: the table, and the size that they divide.
//
// That size is not the nominal capacity. Ghosts, holes and indexes take memory
// too, so the table may be full at 60% of it, and a list entitled to 80% would
// then starve the others. What counts is the weight at which victims are asked for.
type cache struct {
	t     view
	lists table.List // residents are on the lists from 1 to this one
	full  int64      // their weight at the last eviction; at first the capacity
}

func newCache(t Entries, capacity int64, lists table.List) cache {
	return cache{t: view{t, t.Ends()}, lists: lists, full: capacity}
}

func (c *cache) resident() (weight int64) {
	for l := range c.lists {
		weight += c.t.Weight(l + 1)
	}
	return weight
}

// markFull is the first step of every Victim.
func (c *cache) markFull() { c.full = c.resident() }

func (c *cache) size() int64 { return max(c.full, c.resident()) }

// spill moves entries from the back of one list to the front of another, until
// the first is within its limit.
func (c *cache) spill(from, to table.List, limit int64) {
	for i := 0; i < maxMoves && c.t.Weight(from) > limit; i++ {
		c.t.PushFront(to, c.t.Back(from))
	}
}

// coldest returns the first victim that the lists offer, in their order.
func (c *cache) coldest(lists ...table.List) table.Ref {
	for _, l := range lists {
		// A run of small pinned entries must not send the search on to a warmer list.
		for range min(c.t.Count(l)/16+1, 16) {
			if r := c.t.Coldest(l); r != 0 {
				return r
			}
		}
	}
	return 0
}

// forget removes the oldest ghost of l, if it has one.
func (c *cache) forget(l table.List) bool {
	r := c.t.Back(l)
	if r != 0 {
		c.t.Remove(r)
	}
	return r != 0
}

// Miss, Evict and Forget are those of a policy that keeps no ghosts.

func (c *cache) Miss(uint64, int64) {}
func (c *cache) Evict(r table.Ref)  { c.t.Remove(r) }
func (c *cache) Forget() bool       { return false }

// The next four are those of a policy that starts afresh and takes every entry.

func (c *cache) Tuning() Tuning                    { return Tuning{} }
func (c *cache) SetTuning(Tuning)                  {}
func (c *cache) Selective() bool                   { return false }
func (c *cache) Declines(uint64, int64, bool) bool { return false }
