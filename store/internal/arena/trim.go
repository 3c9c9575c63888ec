package arena

import (
	"fmt"
	"math/bits"
	"slices"
)

// trimStep is the most blocks that are out of Alloc's reach while the system takes them.
const trimStep = 64

// blockSet is a set of blocks that gives up its lowest first, so that fresh memory
// is handed out in runs and fills one huge page after the other.
type blockSet struct {
	words []uint64
	first int // no word before it has a bit
	len   int
}

func (s *blockSet) add(b Block) {
	s.words[b/64] |= 1 << (b % 64)
	s.first = min(s.first, int(b/64))
	s.len++
}

func (s *blockSet) has(b Block) bool { return s.words[b/64]&(1<<(b%64)) != 0 }
func (s *blockSet) remove(b Block)   { s.words[b/64] &^= 1 << (b % 64); s.len-- }

func (s *blockSet) takeLowest() Block {
	for s.words[s.first] == 0 {
		s.first++
	}
	b := Block(64*s.first + bits.TrailingZeros64(s.words[s.first]))
	s.remove(b)
	return b
}

// Idle returns the number of free blocks that are still resident.
func (a *Arena) Idle() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return len(a.free)
}

// Trim gives the system the blocks that have been free since the last Trim, or with
// all set, every free block.
func (a *Arena) Trim(all bool) error {
	a.trimming.Lock()
	defer a.trimming.Unlock()
	a.mu.Lock()
	if all {
		a.unused = len(a.free)
	}
	// The kernel would fill the gaps again to make huge pages. So those are off
	// until the arena next grows, and the gaps it may have filled are cleared again.
	refilled := a.huge && !a.grew && a.returned.len > 0
	if a.huge && (refilled || a.unused > 0) {
		refilled, a.huge = a.returned.len > 0, false
		useHugePages(a.mem, false)
	}
	a.grew = false
	touched := a.touched
	a.mu.Unlock()

	for first := Block(1); refilled && first <= touched; first += trimStep {
		if err := a.giveBack(a.takeReturned(first, min(first+trimStep-1, touched))); err != nil {
			return err
		}
	}
	a.sortUnused()
	for batch := a.takeUnused(); len(batch) > 0; batch = a.takeUnused() {
		if err := a.giveBack(batch); err != nil {
			return err
		}
	}
	return nil
}

// sortUnused brings neighbours together, so that they take one system call and
// whole huge pages go at once.
func (a *Arena) sortUnused() {
	a.mu.Lock()
	sorted := slices.Clone(a.free[:a.unused])
	a.mu.Unlock()
	slices.Sort(sorted)
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.unused == len(sorted) {
		copy(a.free, sorted)
	}
}

// takeUnused takes some blocks that have stayed free. When there are none left, it
// starts the next period.
func (a *Arena) takeUnused() []Block {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.unused == 0 {
		a.unused = len(a.free)
		return nil
	}
	n := min(a.unused, trimStep)
	a.unused -= n
	batch := slices.Clone(a.free[a.unused:][:n])
	rest := len(a.free) - n
	copy(a.free[a.unused:][:n], a.free[max(rest, a.unused+n):])
	a.free, a.leaving = a.free[:rest], n
	return batch
}

func (a *Arena) takeReturned(first, last Block) (batch []Block) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for b := first; b <= last; b++ {
		if a.returned.has(b) {
			a.returned.remove(b)
			batch = append(batch, b)
		}
	}
	a.leaving = len(batch)
	return batch
}

func (a *Arena) giveBack(batch []Block) (err error) {
	slices.Sort(batch)
	for rest := batch; len(rest) > 0 && err == nil; {
		n := 1
		for n < len(rest) && rest[n] == rest[0]+Block(n) {
			n++
		}
		err = discard(a.mem[int(rest[0])*BlockSize:][:n*BlockSize])
		rest = rest[n:]
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.leaving = 0
	if err != nil {
		a.free = append(a.free, batch...)
		return fmt.Errorf("give free memory back to the system: %w", err)
	}
	for _, b := range batch {
		a.returned.add(b)
	}
	return nil
}
