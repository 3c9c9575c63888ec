// Package table keeps variable-sized entries in arena blocks, and links them into a hash index,
// recency lists and a timer wheel. It has no Go pointer per entry, so the garbage collector has
// nothing to scan.
//
// An entry is a slot in a slab (slabs.go). The slot has a Node, then a timer if the entry can
// expire (wheel.go), and then the user's data. A ghost is an entry without data, by which a policy
// remembers a hash that it has evicted.
//
// Nothing here is safe for concurrent use. The table owns the entries' memory, and Compact, Reshape
// and MakeGhost move it, so a Ref, a *Node or a Data slice must not be kept across them.
package table

import (
	"unsafe"

	"github.com/elcache/elcache/store/internal/arena"
)

// Ref names an entry until it is removed or the table is compacted. The zero
// Ref is no entry.
type Ref uint32

// Node is the fixed part of an entry.
type Node struct {
	Hash       uint64
	prev, next Ref
	chain      uint32
	weight     uint32 // the low weightBits; the bits above are the policy's stamp
	list       List
	state      uint8 // the low stateBits; the bits above are the epoch of the last Mark

	// The rest belongs to the table's user.

	Flags  uint8
	Pins   uint8 // a pinned entry is never a victim
	Length uint32
}

const (
	stateUsed = 1 << iota
	stateGhost
	stateTimed
	stateBits = iota
)

const (
	weightBits = 24
	// MaxWeight is the most that an entry can weigh.
	MaxWeight = 1<<weightBits - 1
)

// Mark reports whether this is the entry's first Mark in the given epoch. It cannot tell apart
// epochs that differ by a multiple of 31.
func (n *Node) Mark(epoch uint32) (first bool) {
	state := n.state&(1<<stateBits-1) | uint8(epoch%31+1)<<stateBits
	first, n.state = state != n.state, state
	return first
}

// Weight returns what the entry counts for in its list.
func (n *Node) Weight() int64 { return int64(n.weight & MaxWeight) }

// List returns the list that the entry is on, or NoList.
func (n *Node) List() List { return n.list }

// Ghost reports whether the entry only remembers a hash that was evicted.
func (n *Node) Ghost() bool { return n.state&stateGhost != 0 }

const nodeSize = int(unsafe.Sizeof(Node{}))

// Table holds at most one entry for each 64-bit hash.
type Table struct {
	slabs
	Heads
	buckets arena.Buckets
	history arena.Vector[uint64]
	wheel   wheel
	len     int
}

// New returns an empty table.
func New(a *arena.Arena) *Table {
	return &Table{slabs: newSlabs(a), buckets: arena.NewBuckets(a), history: arena.NewVector[uint64](a)}
}

// Close releases all of the table's blocks.
func (t *Table) Close() {
	t.buckets.Close()
	t.history.Clear()
	t.releaseAll()
}

// Len returns the number of entries, ghosts included.
func (t *Table) Len() int { return t.len }

// Blocks returns the number of blocks that the table holds.
func (t *Table) Blocks() int { return t.held + t.buckets.Blocks() + t.history.Blocks() }

// History returns memory for the policy to use as it likes. Blocks counts it.
func (t *Table) History() *arena.Vector[uint64] { return &t.history }

// Info is what a policy knows of an entry.
type Info struct {
	Hash   uint64
	Weight int64
	List   List
	Stamp  uint8
}

// Info describes an entry or a ghost.
func (t *Table) Info(r Ref) Info {
	n := t.Node(r)
	return Info{n.Hash, n.Weight(), n.list, uint8(n.weight >> weightBits)}
}

// SetStamp changes an entry's Info.Stamp.
func (t *Table) SetStamp(r Ref, stamp uint8) {
	n := t.Node(r)
	n.weight = n.weight&MaxWeight | uint32(stamp)<<weightBits
}

// FindGhost returns the ghost with the given hash, or 0.
func (t *Table) FindGhost(hash uint64) Ref {
	if r := t.Find(hash); r != 0 && t.Node(r).Ghost() {
		return r
	}
	return 0
}

// Data returns the entry's own bytes: at least as many as Add was asked for,
// aligned to 16.
func (t *Table) Data(r Ref) []byte {
	slot := t.slot(r)
	if t.Node(r).state&stateTimed != 0 {
		return slot[nodeSize+timerSize:]
	}
	return slot[nodeSize:]
}

// Link implements arena.Chains.
func (t *Table) Link(entry uint32) (uint64, *uint32) {
	n := t.Node(Ref(entry))
	return n.Hash, &n.chain
}

// Find returns the entry or the ghost with the given hash, or 0.
func (t *Table) Find(hash uint64) Ref { return Ref(*t.link(hash)) }

// link returns the field that points at hash's entry, or ends its chain.
func (t *Table) link(hash uint64) *uint32 {
	p := t.buckets.Head(hash)
	for *p != 0 {
		n := t.Node(Ref(*p))
		if n.Hash == hash {
			break
		}
		p = &n.chain
	}
	return p
}

// Shape is the room that an entry takes.
type Shape struct {
	class uint8
	timed bool
}

// MaxData is the most bytes that an entry can have of its own.
const MaxData = maxSlot - nodeSize - timerSize

// ShapeFor returns the shape of an entry with size bytes of its own. Only a
// timed one can be scheduled.
func ShapeFor(size int, timed bool) Shape {
	if timed {
		size += timerSize
	}
	return Shape{class: classFor(nodeSize + size), timed: timed}
}

// Bytes returns the memory that an entry of this shape occupies.
func (s Shape) Bytes() int { return slotSize(s.class) }

// Shape returns the shape of an entry.
func (t *Table) Shape(r Ref) Shape {
	return Shape{class: t.slabOf(r).class, timed: t.Node(r).state&stateTimed != 0}
}

// HasRoom reports whether an entry of shape s needs no new block.
func (t *Table) HasRoom(s Shape) bool { return t.classes[s.class].free > 0 }

// Add makes an entry, on no list, for a hash that the table does not have.
func (t *Table) Add(hash uint64, s Shape, weight int64) Ref {
	r := t.alloc(s.class)
	head := t.buckets.Head(hash)
	*t.Node(r) = Node{Hash: hash, chain: *head, weight: uint32(weight), state: stateUsed}
	*head = uint32(r)
	t.setTimed(r, s.timed)
	t.len++
	t.buckets.Fit(t.len*3/2, t)
	return r
}

// Remove deletes an entry or a ghost, from its list and the wheel too.
func (t *Table) Remove(r Ref) {
	t.Unlink(r)
	t.Unschedule(r)
	n := t.Node(r)
	*t.link(n.Hash) = n.chain
	t.free(r)
	t.len--
	t.buckets.Fit(t.len*3/2, t)
}

// Reshape moves an entry to a slot of another shape. It keeps its Node and its
// place on its list, and loses its data and its timer.
func (t *Table) Reshape(r Ref, s Shape) Ref {
	t.Unschedule(r)
	to := t.alloc(s.class)
	*t.Node(to) = *t.Node(r)
	t.setTimed(to, s.timed)
	t.repoint(to)
	t.free(r)
	return to
}

// MakeGhost replaces an entry by a ghost of the same weight at the front of l.
func (t *Table) MakeGhost(r Ref, l List) {
	t.Unlink(r)
	r = t.Reshape(r, Shape{})
	n := t.Node(r)
	n.state |= stateGhost
	n.Flags, n.Pins, n.Length = 0, 0, 0
	t.PushFront(l, r)
}

// repoint makes everything that pointed at an entry point at its copy.
func (t *Table) repoint(to Ref) {
	n := t.Node(to)
	*t.link(n.Hash) = uint32(to)
	if n.list != NoList {
		before, after := t.neighbours(n)
		*before, *after = to, to
	}
	t.repointTimer(to)
}

// Compact frees one block, if some size has a block's worth of holes, by
// moving entries into the holes. It reports whether it did, and then every Ref
// is void.
func (t *Table) Compact() bool { return t.evacuate(t.repoint) }

// Walk calls visit for the entries and ghosts of one bucket, and returns the
// cursor of the next, or 0 after the last. A walk from 0 meets every entry that
// stays in the table. visit must not add or remove entries.
func (t *Table) Walk(cursor uint64, visit func(Ref)) uint64 {
	entry, next := t.buckets.Next(cursor)
	for ; entry != 0; entry = t.Node(Ref(entry)).chain {
		visit(Ref(entry))
	}
	return next
}
