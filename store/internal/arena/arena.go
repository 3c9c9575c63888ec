// Package arena hands out reference-counted 64 KiB blocks of memory that the garbage collector does
// not see.
//
// Alloc and Extend give the caller one reference to a block, Pin adds one, and the last Release
// frees the block. Its bytes are valid only for the owner of a reference. The arena keeps the
// blocks of one chunk on the same huge pages where it can (pages.go), and gives memory that stays
// free back to the system (trim.go). Vector and Buckets are containers made of blocks.
//
// The memory of a block that was spliced to a socket is never written again. When the block is
// freed, that memory goes back to the system, and its next user gets new pages (splice.go).
//
// Lock order: Arena.trimming, then Arena.mu. Memory is discarded without Arena.mu.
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

type blockState struct {
	refs  atomic.Int32
	sends atomic.Uint32 // see splice.go
}

// Arena is one mapping, cut into blocks. It is safe for concurrent use.
//
// Freed blocks are reused before fresh ones, so resident memory is the most that was in
// use at once since Trim, and the slack. Keeping that low is the callers' job.
type Arena struct {
	mapping []byte
	mem     []byte // the part of it that starts at a huge page
	blocks  []blockState
	poison  bool
	// slack is how many free blocks may be passed over to give a chunk a page of its own.
	slack int
	// hasHugePages says that the system can refill a page with one fault.
	hasHugePages bool
	maySplice    atomic.Bool

	trimming   sync.Mutex
	discarding sync.WaitGroup // calls of free that are still discarding memory

	mu    sync.Mutex
	pages pageTable
	inUse int
	huge  bool // the mapping asks for huge pages
	grew  bool // fresh memory was handed out since the last Trim
}

// New maps room for the given number of blocks. With poison set, a block is
// overwritten as it is freed, which turns a use after free into wrong bytes.
func New(blocks int, poison bool) (*Arena, error) {
	size := (blocks + 1) * BlockSize
	mapping, err := unix.Mmap(-1, 0, size+PageSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("map %d MiB of memory: %w", blocks*BlockSize>>20, err)
	}
	a := &Arena{
		mapping: mapping, mem: mapping[-address(mapping)%PageSize:][:size], blocks: make([]blockState, blocks+1), poison: poison,
		slack: pageBlocks + blocks/128, hasHugePages: hasHugePages(), pages: newPageTable(blocks),
	}
	// Locked memory, for one, cannot be discarded.
	a.maySplice.Store(discardDetaches && discard(a.mem[:BlockSize]) == nil)
	return a, nil
}

func address(b []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(b))) }

// Close unmaps the arena. It fails, and leaves the memory mapped, if a block
// is still in use: its holder would crash.
func (a *Arena) Close() error {
	if n := a.InUse(); n != 0 {
		return fmt.Errorf("%d blocks of memory were never released", n)
	}
	// The addresses may soon be somebody else's.
	a.maySplice.Store(false)
	a.discarding.Wait()
	return unix.Munmap(a.mapping)
}

// Alloc returns a block of arbitrary content with one reference. Callers work
// within budgets that add up to less than the arena, so running out is a bug.
func (a *Arena) Alloc() Block { return a.alloc(0) }

// AllocSpliceable is Alloc for a block whose bytes may be spliced to a socket. The caller
// must not write to it while it is Shared.
func (a *Arena) AllocSpliceable() Block { return a.alloc(spliceable) }

func (a *Arena) alloc(sends uint32) Block {
	a.mu.Lock()
	defer a.mu.Unlock()
	var one [1]Block
	return a.take(one[:0], a.anyPage(), 1, sends)[0]
}

// Extend allocates blocks for a chunk until its list has count. most is the most that the list will
// ever have. The blocks' bytes must not change once they have been sent, because they may be
// spliced. Where it can, Extend gives the chunk pages of its own.
func (a *Arena) Extend(list []Block, count, most int) []Block {
	a.mu.Lock()
	defer a.mu.Unlock()
	for len(list) < count {
		want := min(count-len(list), pageBlocks-len(list)%pageBlocks)
		list = a.take(list, a.pageFor(list, most), want, spliceable)
	}
	return list
}

// pageFor returns the page for a chunk's next blocks. The rest of a page that a chunk is filling is
// not reserved for it, because a slow upload must cost only what has arrived. Others take from that
// page once the slack is used up.
func (a *Arena) pageFor(list []Block, most int) *page {
	if len(list)%pageBlocks != 0 {
		if p := a.pages.of(list[len(list)-1]); p.list == fillingPages {
			return p
		}
	} else if most-len(list) >= pageBlocks {
		p := a.pages.first(emptyPages)
		if p == nil && a.pages.spare < a.slack {
			p = a.pages.first(absentPages)
		}
		if p != nil {
			p.oneChunk.Store(true)
			return p
		}
	}
	return a.anyPage()
}

// anyPage returns a page with a free block, for a user that needs no neighbours.
func (a *Arena) anyPage() *page {
	p := a.pages.first(mixedPages)
	if p == nil && a.pages.idle <= a.slack {
		p = a.pages.first(holedPages) // the few empty pages are left to chunks
	}
	if p == nil {
		p = a.pages.first(emptyPages, holedPages)
	}
	if p == nil && a.pages.spare < a.slack {
		p = a.pages.first(absentPages)
	}
	if p == nil {
		p = a.pages.first(fillingPages, absentPages)
	}
	if p == nil {
		panic("arena: out of blocks")
	}
	p.oneChunk.Store(false)
	return p
}

// take adds up to count free blocks of p to list, and one at least.
func (a *Arena) take(list []Block, p *page, count int, sends uint32) []Block {
	a.pages.unlist(p)
	defer a.pages.enlist(p)
	p.filling = p.oneChunk.Load()
	from := p.idle
	if from == 0 || p.filling {
		from |= p.absent
	}
	left := from
	for ; count > 0 && left != 0; count-- {
		b := p.block(left.takeLowest())
		a.blocks[b].refs.Store(1)
		a.blocks[b].sends.Store(sends)
		list = append(list, b)
	}
	taken := from &^ left
	if taken&p.absent != 0 {
		if !a.huge {
			useHugePages(a.mem, true)
		}
		a.huge, a.grew = true, true
	}
	p.remove(taken)
	a.inUse += taken.count()
	return list
}

// Pin adds a reference to a block that the caller knows to be in use.
func (a *Arena) Pin(b Block) { a.blocks[b].refs.Add(1) }

// Shared reports whether others may be reading a block to which the caller has one
// reference: it has more references, or it has been spliced.
func (a *Arena) Shared(b Block) bool {
	// A block is marked while a sender has it pinned, so the references are read first.
	return a.blocks[b].refs.Load() > 1 || a.blocks[b].sends.Load()&wasSpliced != 0
}

// Release drops a reference to each block, and frees it with the last one. It passes over
// the zero Block. A chunk's blocks are best released together: that takes the lock once for each page.
func (a *Arena) Release(list ...Block) {
	var at *page
	var clean, spliced blockMask
	for _, b := range list {
		if b == 0 || !a.unpin(b) {
			continue
		}
		if p := a.pages.of(b); p != at {
			a.free(at, clean, spliced)
			at, clean, spliced = p, 0, 0
		}
		if a.blocks[b].sends.Load()&wasSpliced != 0 {
			spliced |= 1 << (b % pageBlocks)
			continue
		}
		clean |= 1 << (b % pageBlocks)
		if a.poison {
			for p, i := a.Bytes(b), 0; i < BlockSize; i += 64 {
				p[i] = 0xDB
			}
		}
	}
	a.free(at, clean, spliced)
}

func (a *Arena) unpin(b Block) (last bool) {
	n := a.blocks[b].refs.Add(-1)
	if n < 0 {
		panic("arena: block released twice")
	}
	return n == 0
}

// free takes back blocks of p, if that is not nil.
func (a *Arena) free(p *page, clean, spliced blockMask) {
	if p == nil {
		return
	}
	a.mu.Lock()
	a.inUse -= (clean | spliced).count()
	a.pages.unlist(p)
	p.idle, p.stale, p.filling = p.idle|clean, p.stale|spliced, false
	a.pages.enlist(p)
	leaving := a.pages.withdraw(p, a.dueForDiscard(p))
	if leaving != 0 {
		a.discarding.Add(1)
		defer a.discarding.Done()
	}
	a.mu.Unlock()
	_ = a.giveBack(p, leaving) // on a failure they stay stale, and Trim reports it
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
	return a.inUse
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
