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
// Freed blocks are reused before untouched ones, so resident memory is the
// most that was ever in use at once. Keeping that low is the callers' job.
type Arena struct {
	mem    []byte
	refs   []atomic.Int32
	poison bool

	mu      sync.Mutex
	free    []Block
	touched Block // blocks above it have never been handed out
}

// New maps room for the given number of blocks. With poison set, a block is
// overwritten as it is freed, which turns a use after free into wrong bytes.
func New(blocks int, poison bool) (*Arena, error) {
	mem, err := unix.Mmap(-1, 0, (blocks+1)*BlockSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("map %d MiB of memory: %w", blocks*BlockSize>>20, err)
	}
	preferHugePages(mem)
	return &Arena{mem: mem, refs: make([]atomic.Int32, blocks+1), poison: poison}, nil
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
	switch n := len(a.free); {
	case n > 0:
		b, a.free = a.free[n-1], a.free[:n-1]
	case int(a.touched) < len(a.refs)-1:
		a.touched++
		b = a.touched
	default:
		panic("arena: out of blocks")
	}
	a.refs[b].Store(1)
	return b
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
	return int(a.touched) - len(a.free)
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
