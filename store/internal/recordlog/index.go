package recordlog

import (
	"math"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/disk/order"
)

// EntryCost is the memory that the index and the order spend on a record, apart from their
// partly filled blocks.
const EntryCost = 27 + order.RecordCost

// state says whether an entry is live, and if not, what it waits for. An entry stays in the
// index for as long as a crash could bring a record of its hash back, so that Invalidate
// can tell whether a tombstone is needed.
type state uint8

const (
	live              state = iota
	evicting                // dead; it is removed once the durable floor has passed its record
	tombstoneDeferred       // dead; there was no room for its tombstone yet
	tombstoneBuffered       // dead; it points at its tombstone, and is removed once that is written
)

// entry is the index's knowledge of one hash. place packs the low 45 bits of the record's
// position, 16 bits of size and 3 bits of state.
type entry struct {
	hash   uint64
	place  uint64
	next   uint32 // 1 + the index of the next entry in the bucket, or 0
	expiry uint32 // Unix seconds, or 0 for never
}

const (
	positionBits = 45
	exactSizes   = 1 << 15 // larger sizes are kept in units of sizeUnit
	sizeUnit     = 256
	groupSize    = 128
	never        = math.MaxUint32
)

func place(pos int64, size int, s state) uint64 {
	if size >= exactSizes {
		size = exactSizes + (size+sizeUnit-1)/sizeUnit
	}
	return uint64(pos)<<19 | uint64(size)<<3 | uint64(s)
}

func (e *entry) state() state     { return state(e.place & 7) }
func (e *entry) setState(s state) { e.place = e.place&^7 | uint64(s) }
func (e *entry) live() bool       { return e.state() == live }

// pos returns the record's position. It takes the high bits from the log's tail, which is
// never as much as 32 TiB ahead.
func (e *entry) pos(tail int64) int64 {
	return tail - (tail-int64(e.place>>19))&(1<<positionBits-1)
}

// size returns the record's size, rounded up to sizeUnit if the record is large.
func (e *entry) size() int {
	size := int(uint16(e.place >> 3))
	if size >= exactSizes {
		return (size - exactSizes) * sizeUnit
	}
	return size
}

// index is a hash table of densely packed entries. A removal moves the last
// entry down, so a walk from the top meets every entry that stays, even if the
// table changes between its steps.
type index struct {
	entries arena.Vector[entry]
	buckets arena.Buckets
	ranks   order.Records // each entry's place in the eviction order, by the same index
	closed  bool

	// minExpiry has a lower bound on the expiry of each group of entries, so that
	// finding the expired ones passes over all other groups.
	minExpiry []uint32
}

func newIndex(a *arena.Arena, ranks order.Records) index {
	return index{entries: arena.NewVector[entry](a), buckets: arena.NewBuckets(a), ranks: ranks}
}

func (x *index) close() {
	x.ranks.Clear()
	x.entries.Clear()
	x.buckets.Close()
	x.closed, x.minExpiry = true, nil
}

func (x *index) len() int        { return x.entries.Len() }
func (x *index) at(i int) *entry { return x.entries.At(i) }

// Describe implements order.Index.
func (x *index) Describe(i int) (hash uint64, weight int64) {
	e := x.at(i)
	return e.hash, recordCost(e.size())
}

// Link implements arena.Chains.
func (x *index) Link(n uint32) (uint64, *uint32) {
	e := x.at(int(n - 1))
	return e.hash, &e.next
}

// link returns the field that holds 1 + the index of hash's entry. If there is no such
// entry, the field holds 0.
func (x *index) link(hash uint64) *uint32 {
	link := x.buckets.Head(hash)
	for *link != 0 {
		e := x.at(int(*link - 1))
		if e.hash == hash {
			break
		}
		link = &e.next
	}
	return link
}

// find returns hash's entry, or nil, and its index. Both are valid until a removal.
func (x *index) find(hash uint64) (*entry, int) {
	if x.len() == 0 {
		return nil, 0
	}
	n := int(*x.link(hash))
	if n == 0 {
		return nil, 0
	}
	return x.at(n - 1), n - 1
}

// add makes an entry for a hash that has none, and returns its index.
func (x *index) add(hash uint64) int {
	i, head := x.len(), x.buckets.Head(hash)
	x.entries.Push(entry{hash: hash, next: *head, place: uint64(evicting)})
	x.ranks.Push()
	*head = uint32(i + 1)
	if i/groupSize == len(x.minExpiry) {
		x.minExpiry = append(x.minExpiry, never)
	}
	x.fit()
	return i
}

func (x *index) remove(i int) {
	x.ranks.Delete(i)
	e := x.at(i)
	*x.link(e.hash) = e.next
	if last := x.len() - 1; i != last {
		*x.link(x.at(last).hash) = uint32(i + 1)
		*e = *x.at(last)
		x.trackExpiry(i)
	}
	x.entries.Pop()
	x.minExpiry = x.minExpiry[:(x.len()+groupSize-1)/groupSize]
	x.fit()
}

func (x *index) fit() { x.buckets.Fit(x.len()*3/4+1, x) }

// trackExpiry lowers the minExpiry of the i-th entry's group to that entry's expiry.
func (x *index) trackExpiry(i int) {
	if expiry := x.at(i).expiry; expiry != 0 {
		x.minExpiry[i/groupSize] = min(x.minExpiry[i/groupSize], expiry)
	}
}
