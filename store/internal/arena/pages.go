package arena

import (
	"math/bits"
	"sync/atomic"
)

// PageSize is that of a huge page, which the system fills and frees in one step.
const PageSize = 2 << 20

const pageBlocks = PageSize / BlockSize

// blockMask is some blocks of one page.
type blockMask uint32

const wholePage = ^blockMask(0)

func (m blockMask) count() int { return bits.OnesCount32(uint32(m)) }

func (m *blockMask) takeLowest() int {
	i := bits.TrailingZeros32(uint32(*m))
	*m &= *m - 1
	return i
}

// takeRun removes the lowest blocks that are neighbours.
func (m *blockMask) takeRun() (first, count int) {
	first = bits.TrailingZeros32(uint32(*m))
	count = bits.TrailingZeros32(uint32(^(*m >> first)))
	*m &= wholePage << (first + count)
	return first, count
}

// page is the state of a huge page's blocks. One that is in no mask is in use, is
// being discarded, or lies outside the arena.
type page struct {
	idle   blockMask // free and resident
	aged   blockMask // those of idle that have been so since the last Trim
	absent blockMask // free and not resident
	stale  blockMask // free and resident, but spliced: of no use until they are discarded

	number     uint32
	prev, next uint32 // in its list, as number + 1
	list       pageList
	filling    bool // its one chunk is still to take the free blocks

	oneChunk atomic.Bool   // all blocks in use are one chunk's, and so are freed at about one time
	discards atomic.Uint32 // tells apart the memories that have had this address
}

func (p *page) block(i int) Block { return Block(p.number)*pageBlocks + Block(i) }
func (p *page) free() blockMask   { return p.idle | p.absent | p.stale }

func (p *page) remove(m blockMask) {
	p.idle, p.aged, p.absent, p.stale = p.idle&^m, p.aged&^m, p.absent&^m, p.stale&^m
}

// pageList is the pages that have one kind of room.
type pageList uint8

const (
	fullPages    pageList = iota
	mixedPages            // some blocks are idle
	fillingPages          // a chunk is to take the free blocks
	emptyPages            // all are idle or absent
	holedPages            // none is idle, and some are absent
	absentPages           // all are absent
	pageLists
)

func (p *page) belongsIn() pageList {
	switch {
	case p.absent == wholePage:
		return absentPages
	case p.idle|p.absent == wholePage:
		return emptyPages
	case p.idle|p.absent != 0 && p.filling:
		return fillingPages
	case p.idle != 0:
		return mixedPages
	case p.absent != 0:
		return holedPages
	}
	return fullPages
}

// pageTable finds free blocks. The page that changed last is the first of its list, since it is
// the likeliest to be in the processor's cache. A page's masks change only between unlist and enlist.
type pageTable struct {
	all         []page
	heads       [pageLists]uint32
	idle, stale int
	spare       int // free blocks of the pages that are not wholly absent
}

// newPageTable has the blocks from 1 to last.
func newPageTable(last int) pageTable {
	t := pageTable{all: make([]page, last/pageBlocks+1)}
	for i := len(t.all) - 1; i >= 0; i-- {
		p := &t.all[i]
		p.number, p.absent = uint32(i), wholePage>>max((i+1)*pageBlocks-1-last, 0)
		if i == 0 {
			p.absent &^= 1
		}
		t.enlist(p)
	}
	return t
}

func (t *pageTable) of(b Block) *page { return &t.all[b/pageBlocks] }

// first returns the first page of the first list that has one, or nil.
func (t *pageTable) first(lists ...pageList) *page {
	for _, l := range lists {
		if head := t.heads[l]; head != 0 {
			return &t.all[head-1]
		}
	}
	return nil
}

func (t *pageTable) tally(p *page, sign int) {
	t.idle += sign * p.idle.count()
	t.stale += sign * p.stale.count()
	if p.absent != wholePage {
		t.spare += sign * p.free().count()
	}
}

func (t *pageTable) enlist(p *page) {
	t.tally(p, 1)
	p.list = p.belongsIn()
	p.prev, p.next, t.heads[p.list] = 0, t.heads[p.list], p.number+1
	if p.next != 0 {
		t.all[p.next-1].prev = p.number + 1
	}
}

func (t *pageTable) unlist(p *page) {
	t.tally(p, -1)
	if p.prev != 0 {
		t.all[p.prev-1].next = p.next
	} else {
		t.heads[p.list] = p.next
	}
	if p.next != 0 {
		t.all[p.next-1].prev = p.prev
	}
}

// withdraw puts free blocks out of reach while the system takes them, and returns them.
func (t *pageTable) withdraw(p *page, m blockMask) blockMask {
	if m != 0 {
		t.unlist(p)
		p.remove(m)
		t.enlist(p)
	}
	return m
}
