package packed

import "github.com/elcache/elcache/store/internal/arena"

// Run is bytes in one block or two. The zero Run is empty.
type Run struct {
	blocks       [2]arena.Block // 0 where there is none
	skip, length int32
}

// Len returns the number of bytes.
func (r Run) Len() int { return int(r.length) }

// Cut returns the bytes [from, to), of which there must be some.
func (r Run) Cut(from, to int) Run {
	r.skip, r.length = r.skip+int32(from), int32(to-from)
	if r.skip >= arena.BlockSize {
		r.blocks[0], r.skip = r.blocks[1], r.skip-arena.BlockSize
	}
	if r.skip+r.length <= arena.BlockSize {
		r.blocks[1] = 0
	}
	return r
}

// Slices adds the run's pieces to dst.
func (r Run) Slices(dst [][]byte, a *arena.Arena) [][]byte {
	if r.length == 0 {
		return dst
	}
	first := a.Bytes(r.blocks[0])[r.skip:]
	if r.blocks[1] == 0 {
		return append(dst, first[:r.length])
	}
	return append(dst, first, a.Bytes(r.blocks[1])[:r.Len()-len(first)])
}

// Pin keeps the bytes as they are until Release, which needs no lock.
func (r Run) Pin(a *arena.Arena) {
	for _, b := range r.blocks {
		if b != 0 {
			a.Pin(b)
		}
	}
}

// Release undoes Pin.
func (r Run) Release(a *arena.Arena) {
	a.Release(r.blocks[:]...)
}
