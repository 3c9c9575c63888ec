// Package packed keeps runs of less than a block end to end, so that the end of
// a value need not take a block of its own. Nothing in it is safe for concurrent use.
//
// Each size has one row of blocks, cut into slots that may cross from one block
// into the next. Readers pin those blocks and read them without a lock, and sockets may
// be given their memory. So a block that is pinned or was spliced is never written: it is
// replaced by a copy first.
package packed

import (
	"math/bits"

	"github.com/elcache/elcache/store/internal/arena"
)

// Size is the length of a slot. The zero Size is no slot.
type Size int32

// Sizes are multiples of minStep, and at most maxStep apart.
const (
	minStep = 512
	maxStep = 4 << 10
)

// SizeFor returns the slot for the end of so many bytes, or 0 if they are to be in
// whole blocks. Either way about a 16th of length is lost at most.
func SizeFor(length int) Size {
	rest := length % arena.BlockSize
	step := min(max(1<<bits.Len(uint(length))/32, minStep), maxStep)
	size := (rest + step - 1) &^ (step - 1)
	if size == arena.BlockSize || arena.BlockSize-rest <= length/16 {
		return 0
	}
	return Size(size)
}

// Slot numbers the slots of one size from 1.
type Slot uint32

type slot struct {
	owner uint64
	hole  uint32 // 1 + its index in row.holes, or 0 while it is used
}

// row is the slots of one size. Its last slot is never a hole.
type row struct {
	size   int
	blocks []arena.Block
	slots  []slot
	holes  []Slot
}

func (r *row) blocksFor(slots int) int {
	return (slots*r.size + arena.BlockSize - 1) / arena.BlockSize
}

// Rows holds slots of all sizes.
type Rows struct {
	arena  *arena.Arena
	rows   [arena.BlockSize / minStep]row
	held   int
	sparse [arena.BlockSize / minStep / 64]uint64 // a bit for each row that would do with fewer blocks
}

// New returns empty rows.
func New(a *arena.Arena) *Rows {
	p := &Rows{arena: a}
	for i := range p.rows {
		p.rows[i].size = i * minStep
	}
	return p
}

// Blocks returns the number of blocks that the rows hold.
func (p *Rows) Blocks() int { return p.held }

// HasRoom reports whether Add needs no new block. It never needs more than one.
func (p *Rows) HasRoom(size Size) bool {
	r := &p.rows[size/minStep]
	return len(r.holes) > 0 || r.blocksFor(len(r.slots)+1) <= len(r.blocks)
}

// Add stores the given pieces, one after the other, in a new slot. Compact passes owner back when
// it moves the slot.
func (p *Rows) Add(size Size, owner uint64, pieces ...[]byte) Slot {
	r := &p.rows[size/minStep]
	var s Slot
	if len(r.holes) > 0 {
		s = r.holes[len(r.holes)-1]
		r.forgetHole(s)
	} else {
		r.slots = append(r.slots, slot{})
		s = Slot(len(r.slots))
	}
	r.slots[s-1].owner = owner
	p.fit(r)
	at := int(s-1) * r.size
	for _, piece := range pieces {
		for len(piece) > 0 {
			n := copy(p.writable(r, at/arena.BlockSize)[at%arena.BlockSize:], piece)
			at, piece = at+n, piece[n:]
		}
	}
	return s
}

// writable returns the memory of a row's block, which no reader or socket has.
func (p *Rows) writable(r *row, i int) []byte {
	if old := r.blocks[i]; p.arena.Shared(old) {
		r.blocks[i] = p.arena.AllocSpliceable()
		copy(p.arena.Bytes(r.blocks[i]), p.arena.Bytes(old))
		p.arena.Release(old)
	}
	return p.arena.Bytes(r.blocks[i])
}

// Remove frees a slot.
func (p *Rows) Remove(size Size, s Slot) {
	r := &p.rows[size/minStep]
	r.holes = append(r.holes, s)
	r.slots[s-1].hole = uint32(len(r.holes))
	for len(r.slots) > 0 && r.slots[len(r.slots)-1].hole != 0 {
		r.forgetHole(Slot(len(r.slots)))
		r.slots = r.slots[:len(r.slots)-1]
	}
	p.fit(r)
}

func (r *row) forgetHole(s Slot) {
	i, last := r.slots[s-1].hole, r.holes[len(r.holes)-1]
	r.holes[i-1], r.slots[last-1].hole = last, i
	r.holes, r.slots[s-1].hole = r.holes[:len(r.holes)-1], 0
}

// fit gives a row just the blocks that its slots reach into.
func (p *Rows) fit(r *row) {
	want := r.blocksFor(len(r.slots))
	p.held += want - len(r.blocks)
	for len(r.blocks) < want {
		r.blocks = append(r.blocks, p.arena.AllocSpliceable())
	}
	for _, b := range r.blocks[want:] {
		p.arena.Release(b)
	}
	r.blocks = r.blocks[:want]
	r.blocks, r.slots, r.holes = trimmed(r.blocks), trimmed(r.slots), trimmed(r.holes)
	i := r.size / minStep
	p.sparse[i/64] &^= 1 << (i % 64)
	if r.blocksFor(len(r.slots)-len(r.holes)) < want {
		p.sparse[i/64] |= 1 << (i % 64)
	}
}

// trimmed frees a list's excess capacity, so that a size which was once common does not keep its
// part of the heap.
func trimmed[T any](list []T) []T {
	if cap(list) > 4*len(list)+64 {
		return append(make([]T, 0, 2*len(list)), list...)
	}
	return list
}

// Compact frees a block, if some row has holes enough, by moving its last slots into
// them. It reports whether it did, and tells moved of each slot's new number.
func (p *Rows) Compact(moved func(owner uint64, to Slot)) bool {
	for word, sparse := range p.sparse {
		if sparse == 0 {
			continue
		}
		r := &p.rows[word*64+bits.TrailingZeros64(sparse)]
		for size, before := Size(r.size), p.held; p.held == before; {
			last := Slot(len(r.slots))
			// The hole may be in the slot's first block, which Add must not replace under the run.
			p.writable(r, int(last-1)*r.size/arena.BlockSize)
			owner, run := r.slots[last-1].owner, p.Run(size, last, r.size)
			var buf [2][]byte
			moved(owner, p.Add(size, owner, run.Slices(buf[:0], p.arena)...))
			p.Remove(size, last)
		}
		return true
	}
	return false
}

// Run returns the first length bytes of a slot. Unless it is pinned, it is valid
// until the rows next change.
func (p *Rows) Run(size Size, s Slot, length int) Run {
	r := &p.rows[size/minStep]
	at := int(s-1) * r.size
	run := Run{skip: int32(at % arena.BlockSize), length: int32(length)}
	copy(run.blocks[:], r.blocks[at/arena.BlockSize:(at+length-1)/arena.BlockSize+1])
	return run
}
