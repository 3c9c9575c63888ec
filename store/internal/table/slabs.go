package table

import (
	"math/bits"
	"slices"
	"sort"

	"github.com/elcache/elcache/store/internal/arena"
)

// A Ref is a slab's number and, in its low bits, an offset in units of align.
const (
	align      = 16
	offsetBits = 12
	offsetMask = 1<<offsetBits - 1

	// MaxBytes is the most memory that one table can address.
	MaxBytes = (1<<(32-offsetBits) - 1) * arena.BlockSize
)

// Slot sizes rise in steps of align up to fineLimit. Above it they divide a
// block evenly, so that no slab has a remainder.
const (
	fineLimit   = 512
	fineClasses = fineLimit/align - 1
	maxSlot     = arena.BlockSize / 2
	classCount  = fineClasses + len(coarseSlots)
)

// coarseSlots is how many slots a block has in each class above fineLimit. They are
// closest just above 1 KiB, where an entry's own overhead leaves least for rounding.
var coarseSlots = [...]uint8{
	113, 102, 91, 81, 73, 66, 61, 60, 59, 58, 57, 56, 55, 54, 53, 52, 50, 48, 46, 44, 42, 40, 38, 36, 34, 32, 30, 28, 26, 24,
	22, 20, 19, 18, 17, 16, 15, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2,
}

func slotSize(class uint8) int {
	if class < fineClasses {
		return (int(class) + 2) * align
	}
	return arena.BlockSize / int(coarseSlots[class-fineClasses]) &^ (align - 1)
}

func classFor(size int) uint8 {
	if size <= fineLimit {
		return uint8((size+align-1)/align - 2)
	}
	most := arena.BlockSize / ((size + align - 1) &^ (align - 1))
	return fineClasses + uint8(sort.Search(len(coarseSlots), func(i int) bool { return int(coarseSlots[i]) <= most }))
}

// slab is a block that is cut into slots of one class.
type slab struct {
	block  arena.Block
	size   uint16 // of a slot
	used   uint16
	carved uint16 // slots from here on have never been used
	class  uint8
	holes  Ref    // freed slots, chained by Node.next
	open   uint32 // index in class.open, while it has a free slot
}

func (s *slab) slots() int { return arena.BlockSize / int(s.size) }

type class struct {
	open []uint32 // the slabs with a free slot
	free int
}

// slabs allocates slots.
type slabs struct {
	arena   *arena.Arena
	all     []slab // number 0 is unused, so that no Ref is 0
	vacant  []uint32
	held    int
	classes [classCount]class
	sparse  [(classCount + 63) / 64]uint64 // a bit for each class with a block's worth of holes
}

func newSlabs(a *arena.Arena) slabs { return slabs{arena: a, all: make([]slab, 1)} }

func (s *slabs) slabOf(r Ref) *slab { return &s.all[r>>offsetBits] }

func (s *slabs) slot(r Ref) []byte {
	sl := s.slabOf(r)
	return s.arena.Bytes(sl.block)[int(r&offsetMask)*align:][:sl.size]
}

// Node returns the fixed part of an entry.
func (s *slabs) Node(r Ref) *Node {
	return arena.At[Node](s.arena, s.all[r>>offsetBits].block, int(r&offsetMask)*align)
}

func (s *slabs) alloc(class uint8) Ref {
	c := &s.classes[class]
	if c.free == 0 {
		s.grow(class)
	}
	number := c.open[len(c.open)-1]
	sl := &s.all[number]
	r := sl.holes
	if r != 0 {
		sl.holes = s.Node(r).next
	} else {
		r = refAt(number, int(sl.carved)*int(sl.size))
		sl.carved++
	}
	slots := sl.slots()
	sl.used++
	if int(sl.used) == slots {
		s.close(number)
	}
	s.count(class, -1, slots)
	return r
}

func refAt(slab uint32, offset int) Ref { return Ref(slab<<offsetBits) | Ref(offset/align) }

func (s *slabs) free(r Ref) {
	number, sl := uint32(r>>offsetBits), s.slabOf(r)
	*s.Node(r) = Node{next: sl.holes}
	sl.holes = r
	slots := sl.slots()
	if int(sl.used) == slots {
		s.reopen(number)
	}
	s.count(sl.class, 1, slots)
	sl.used--
	if sl.used == 0 {
		s.close(number)
		s.count(sl.class, -slots, slots)
		s.release(number)
	}
}

// count adjusts a class's number of free slots.
func (s *slabs) count(class uint8, delta, perSlab int) {
	c := &s.classes[class]
	c.free += delta
	s.sparse[class/64] &^= 1 << (class % 64)
	if c.free >= perSlab {
		s.sparse[class/64] |= 1 << (class % 64)
	}
}

func (s *slabs) grow(class uint8) {
	number := uint32(len(s.all))
	if n := len(s.vacant); n > 0 {
		number, s.vacant = s.vacant[n-1], s.vacant[:n-1]
	} else {
		s.all = append(s.all, slab{})
	}
	sl := &s.all[number]
	*sl = slab{block: s.arena.Alloc(), size: uint16(slotSize(class)), class: class}
	s.held++
	s.reopen(number)
	s.count(class, sl.slots(), sl.slots())
}

func (s *slabs) reopen(number uint32) {
	sl := &s.all[number]
	c := &s.classes[sl.class]
	sl.open = uint32(len(c.open))
	c.open = append(c.open, number)
}

func (s *slabs) close(number uint32) {
	sl := &s.all[number]
	c := &s.classes[sl.class]
	last := c.open[len(c.open)-1]
	c.open[sl.open], s.all[last].open = last, sl.open
	c.open = c.open[:len(c.open)-1]
}

func (s *slabs) release(number uint32) {
	s.arena.Release(s.all[number].block)
	s.all[number] = slab{}
	s.vacant = append(s.vacant, number)
	s.held--
}

func (s *slabs) releaseAll() {
	for number := range s.all {
		if s.all[number].block != 0 {
			s.release(uint32(number))
		}
	}
}

// evacuate empties one slab of a sparse class into the others, calling moved
// with each entry's new place while the old one is still readable.
func (s *slabs) evacuate(moved func(to Ref)) bool {
	word := slices.IndexFunc(s.sparse[:], func(classes uint64) bool { return classes != 0 })
	if word < 0 {
		return false
	}
	class := uint8(64*word + bits.TrailingZeros64(s.sparse[word]))
	open := s.classes[class].open
	number := open[0]
	for _, other := range open[:min(len(open), 16)] {
		if s.all[other].used < s.all[number].used {
			number = other
		}
	}
	sl := s.all[number]
	s.close(number)
	s.count(class, int(sl.used)-sl.slots(), sl.slots())
	for i := range int(sl.carved) {
		if from := refAt(number, i*int(sl.size)); s.Node(from).state != 0 {
			to := s.alloc(class)
			copy(s.slot(to), s.slot(from))
			moved(to)
		}
	}
	s.release(number)
	return true
}
