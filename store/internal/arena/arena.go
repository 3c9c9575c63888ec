// Package arena hands out reference-counted 64 KiB blocks of memory that the
// garbage collector does not see.
package arena

import (
	"fmt"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/elcache/elcache/wire"
)

// BlockSize is the length of every block. Blocks are aligned for O_DIRECT.
const BlockSize = wire.BlockSize

// Block names a block of one Arena. The zero Block is no block.
type Block uint32

// Arena is one mapping, cut into blocks. It is safe for concurrent use.
//
// Freed blocks are reused before fresh ones, so resident memory is the most that
// was in use at once since Trim. Keeping that low is the callers' job.
type Arena struct {
	mem    []byte
	refs   []atomic.Int32
	poison bool

	trimming sync.Mutex

	mu       sync.Mutex
	free     []Block  // resident, the last freed on top
	unused   int      // so many at the bottom of free have been there since the last Trim
	leaving  int      // blocks that Trim has in hand
	returned blockSet // what the system has taken back
	huge     bool     // the mapping asks for huge pages
	grew     bool     // fresh memory was handed out since the last Trim
	touched  Block    // blocks above it have never been handed out
}

// New maps room for the given number of blocks. With poison set, a block is
// overwritten as it is freed, which turns a use after free into wrong bytes.
func New(blocks int, poison bool) (*Arena, error) {
	mem, err := unix.Mmap(-1, 0, (blocks+1)*BlockSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("map %d MiB of memory: %w", blocks*BlockSize>>20, err)
	}
	return &Arena{mem: mem, refs: make([]atomic.Int32, blocks+1), poison: poison, returned: blockSet{words: make([]uint64, blocks/64+1)}}, nil
}

// Close unmaps the arena. It fails, and leaves the memory mapped, if a block
// is still in use: its holder would crash.
func (a *Arena) Close() error {
	if n := a.InUse(); n != 0 {
		return fmt.Errorf("%d blocks of memory were never released", n)
	}
	return unix.Munmap(a.mem)
}

// Alloc returns a block of arbitrary content with one reference. Callers work
// within budgets that add up to less than the arena, so running out is a bug.
func (a *Arena) Alloc() Block {
	a.mu.Lock()
	defer a.mu.Unlock()
	var b Block
	if n := len(a.free) - 1; n >= 0 {
		b, a.free, a.unused = a.free[n], a.free[:n], min(a.unused, n)
	} else {
		b = a.fresh()
	}
	a.refs[b].Store(1)
	return b
}

// fresh returns a block that is not resident.
func (a *Arena) fresh() Block {
	if !a.huge {
		useHugePages(a.mem, true)
	}
	a.huge, a.grew = true, true
	switch {
	case a.returned.len > 0:
		return a.returned.takeLowest()
	case int(a.touched) == len(a.refs)-1:
		panic("arena: out of blocks")
	}
	a.touched++
	return a.touched
}

// Pin adds a reference to a block that the caller knows to be in use.
func (a *Arena) Pin(b Block) { a.refs[b].Add(1) }

// Shared reports whether a block has other references than the caller's one.
func (a *Arena) Shared(b Block) bool { return a.refs[b].Load() > 1 }

// Release drops a reference, and frees the block with the last one.
func (a *Arena) Release(b Block) {
	switch n := a.refs[b].Add(-1); {
	case n > 0:
		return
	case n < 0:
		panic("arena: block released twice")
	}
	if a.poison {
		for p, i := a.Bytes(b), 0; i < BlockSize; i += 64 {
			p[i] = 0xDB
		}
	}
	a.mu.Lock()
	a.free = append(a.free, b)
	a.mu.Unlock()
}

// Bytes returns the memory of b, valid while the caller holds a reference.
func (a *Arena) Bytes(b Block) []byte {
	start := int(b) * BlockSize
	return a.mem[start : start+BlockSize : start+BlockSize]
}

// InUse returns the number of blocks that have a reference.
func (a *Arena) InUse() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return int(a.touched) - len(a.free) - a.leaving - a.returned.len
}

// As views the start of b as a T, which must hold no pointers.
func As[T any](b []byte) *T {
	var t *T
	_ = b[unsafe.Sizeof(*t)-1]
	return (*T)(unsafe.Pointer(unsafe.SliceData(b)))
}

// Blocks views b as a list of blocks.
func Blocks(b []byte) []Block {
	return unsafe.Slice((*Block)(unsafe.Pointer(unsafe.SliceData(b))), len(b)/4)
}

// At views the memory at offset in b as a T, which must hold no pointers.
func At[T any](a *Arena, b Block, offset int) *T {
	return (*T)(unsafe.Pointer(&a.mem[int(b)*BlockSize+offset]))
}
