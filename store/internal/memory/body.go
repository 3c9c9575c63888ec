package memory

import (
	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/packed"
	"github.com/elcache/elcache/store/internal/table"
	"github.com/elcache/elcache/wire"
)

// A chunk, or a record too long for its entry, has a list with one element for each
// 64 KiB of it: a block, or 0 if that is missing. Where packed.SizeFor says so, the
// last element is a packed.Slot instead.

// Body is a chunk's bytes, or a descriptor's IDs and tail. It is in a slice, or in
// blocks with a packed run after them.
type Body struct {
	inline []byte
	blocks []arena.Block
	end    packed.Run
	length int
}

// BodyOf returns a Body over a descriptor's encoded IDs and tail.
func BodyOf(encoded []byte) Body { return Body{inline: encoded, length: len(encoded)} }

// split tells a list's blocks from its slot, which is 0 if there is none.
func split(list []arena.Block, length int) (blocks []arena.Block, size packed.Size, slot packed.Slot) {
	size = packed.SizeFor(length)
	if size == 0 {
		return list, 0, 0
	}
	return list[:len(list)-1], size, packed.Slot(list[len(list)-1])
}

// bodyOf views the bytes of a list, until the shard next changes.
func (s *Shard) bodyOf(list []arena.Block, length int) Body {
	blocks, size, slot := split(list, length)
	b := Body{blocks: blocks, length: length}
	if slot != 0 {
		b.end = s.rows.Run(size, slot, length%arena.BlockSize)
	}
	return b
}

// listOf returns an entry's list, which is empty for a short record.
func (s *Shard) listOf(r table.Ref) []arena.Block {
	switch flags := s.t.Node(r).Flags; {
	case flags&flagChunk != 0:
		return s.chunkAt(r).blocks
	case flags&flagBlocks != 0:
		return recordList(s.t.Data(r), int(s.t.Node(r).Length))
	}
	return nil
}

// roomOf returns what an entry takes now.
func (s *Shard) roomOf(r table.Ref) room {
	has := room{entry: true, shape: s.t.Shape(r)}
	if list := s.listOf(r); len(list) > 0 {
		blocks, size, slot := split(list, int(s.t.Node(r).Length))
		has.blocks = present(blocks)
		if slot != 0 {
			has.slot = size
		}
	}
	return has
}

func (s *Shard) releaseBlocks(r table.Ref) {
	list := s.listOf(r)
	if len(list) == 0 {
		return
	}
	blocks, size, slot := split(list, int(s.t.Node(r).Length))
	s.Arena.Release(blocks...)
	s.dataBlocks -= present(blocks)
	if slot != 0 {
		s.rows.Remove(size, slot)
	}
}

// slotMoved updates an entry's list after the packed rows have moved its slot.
func (s *Shard) slotMoved(hash uint64, to packed.Slot) {
	list := s.listOf(s.t.Find(hash))
	list[len(list)-1] = arena.Block(to)
}

// pin makes p the bytes [from, to) of a body in blocks, as far as none is missing.
func (b *Body) pin(a *arena.Arena, from, to int, p *Pinned) {
	base := len(b.blocks) * arena.BlockSize
	if from < base {
		p.Pin(a, b.blocks, from, min(to, base))
	}
	if to > base && from+p.Length >= base && b.end.Len() > 0 {
		p.end = b.end.Cut(max(from-base, 0), to-base)
		p.end.Pin(a)
		p.Length += p.end.Len()
	}
}

// appendTo adds the body's bytes in [from, to) to dst.
func (b *Body) appendTo(dst []byte, a *arena.Arena, from, to int) []byte {
	if b.inline != nil {
		return append(dst, b.inline[from:to]...)
	}
	base := len(b.blocks) * arena.BlockSize
	for from < min(to, base) {
		part := a.Bytes(b.blocks[from/arena.BlockSize])[from%arena.BlockSize:]
		part = part[:min(len(part), to-from)]
		dst, from = append(dst, part...), from+len(part)
	}
	if from < to {
		var buf [2][]byte
		for _, part := range b.end.Cut(from-base, to-base).Slices(buf[:0], a) {
			dst = append(dst, part...)
		}
	}
	return dst
}

// slices adds all of the body's pieces to dst.
func (b *Body) slices(dst [][]byte, a *arena.Arena) [][]byte {
	if b.inline != nil {
		return append(dst, b.inline)
	}
	all := Pinned{Blocks: b.blocks, end: b.end, Length: b.length}
	return all.Slices(dst, a)
}

// Pinned is a run of bytes in blocks that its owner must release.
type Pinned struct {
	Blocks       []arena.Block
	Skip, Length int        // the run starts Skip bytes into the first block
	end          packed.Run // its last bytes, if they are packed
}

// MostPinned returns how many blocks PinChunk may pin for the bytes [from, to) of a chunk.
func MostPinned(size, from, to int) int {
	count := wire.Blocks(to) - from/arena.BlockSize
	if wire.Blocks(to) == wire.Blocks(size) && packed.SizeFor(size) != 0 {
		count++
	}
	return count
}

// Release drops the pins and empties p for reuse.
func (p *Pinned) Release(a *arena.Arena) {
	a.Release(p.Blocks...)
	p.end.Release(a)
	*p = Pinned{Blocks: p.Blocks[:0]}
}

// Slices adds the run's pieces to dst.
func (p *Pinned) Slices(dst [][]byte, a *arena.Arena) [][]byte {
	skip, left := p.Skip, p.Length-p.end.Len()
	for _, b := range p.Blocks {
		part := a.Bytes(b)[skip:]
		part = part[:min(len(part), left)]
		dst, skip, left = append(dst, part), 0, left-len(part)
	}
	return p.end.Slices(dst, a)
}

// Pin makes p the bytes [from, to) of blocks, as far as none is missing.
func (p *Pinned) Pin(a *arena.Arena, blocks []arena.Block, from, to int) {
	first := from / arena.BlockSize
	for _, b := range blocks[first:wire.Blocks(to)] {
		if b == 0 {
			break
		}
		a.Pin(b)
		p.Blocks = append(p.Blocks, b)
	}
	p.Skip = from % arena.BlockSize
	p.Length = max(min(to, (first+len(p.Blocks))*arena.BlockSize)-from, 0)
}
