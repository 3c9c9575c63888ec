package memory

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/table"
	"github.com/elcache/elcache/wire"
)

// Key is a key with what its callers have already worked out.
type Key struct {
	Bytes []byte
	Hash  uint64
	Space Space
}

// record views a descriptor's entry. Its data is
//
//	u16 key length | u16 head length | u16 next | key | head | body, or aligned: its blocks
//
// where the body is the descriptor's IDs and tail, Node.Length is its length, and
// next is where the last read stopped short of the end, or 0.
type record struct {
	key, head []byte
	Body
}

// Body is a descriptor's IDs and tail, in a slice or in blocks.
type Body struct {
	inline []byte
	blocks []arena.Block
	length int
}

const recordPrefix = 6

// layout returns the size of a record's data and the number of its blocks.
func layout(key, head, body int) (size, blocks int) {
	size = recordPrefix + key + head
	if size+body <= table.MaxData {
		return size + body, 0
	}
	blocks = wire.Blocks(body)
	return (size+3)&^3 + 4*blocks, blocks
}

func (s *Shard) recordAt(r table.Ref) (rec record) {
	rec.view(s.t.Node(r), s.t.Data(r))
	return rec
}

func (rec *record) view(n *table.Node, data []byte) {
	keyEnd := recordPrefix + int(binary.LittleEndian.Uint16(data))
	headEnd := keyEnd + int(binary.LittleEndian.Uint16(data[2:]))
	rec.key, rec.head, rec.length = data[recordPrefix:keyEnd], data[keyEnd:headEnd], int(n.Length)
	if n.Flags&flagBlocks == 0 {
		rec.inline = data[headEnd:][:rec.length]
	} else {
		rec.blocks = arena.Blocks(data[(headEnd+3)&^3:][:4*wire.Blocks(rec.length)])
	}
}

// fill writes a record into an entry that has no blocks.
func (s *Shard) fill(r table.Ref, key, head []byte, d *wire.Descriptor, blocks int) {
	n, data := s.t.Node(r), s.t.Data(r)
	binary.LittleEndian.PutUint16(data, uint16(len(key)))
	binary.LittleEndian.PutUint16(data[2:], uint16(len(head)))
	binary.LittleEndian.PutUint16(data[4:], 0)
	at := recordPrefix + copy(data[recordPrefix:], key)
	at += copy(data[at:], head)
	n.Length = uint32(len(d.IDs) + len(d.Tail))
	n.Flags &^= flagBlocks
	if blocks == 0 {
		copy(data[at+copy(data[at:], d.IDs):], d.Tail)
		return
	}
	n.Flags |= flagBlocks
	s.dataBlocks += blocks
	ids, tail := []byte(d.IDs), d.Tail
	for i, list := 0, s.recordAt(r).blocks; i < blocks; i++ {
		list[i] = s.Arena.Alloc()
		to := s.Arena.Bytes(list[i])
		k := copy(to, ids)
		ids, tail = ids[k:], tail[copy(to[k:], tail):]
	}
}

// find returns the entry for k, with its record in rec and its decoded head in d,
// which both point into it. An expired record is not found; Expire removes it.
// Copying these structs would cost as much as the lookup.
func (s *Shard) find(k *Key, now int64, d *wire.Descriptor, rec *record) (table.Ref, *table.Node) {
	r, n := s.resident(k.Hash)
	if r == 0 || n.Flags&flagChunk != 0 {
		return 0, nil
	}
	if rec.view(n, s.t.Data(r)); !bytes.Equal(rec.key, k.Bytes) {
		return 0, nil
	}
	if rec.decode(d); d.Expiry != 0 && d.Expiry <= now {
		return 0, nil
	}
	return r, n
}

// continues notes a read of a record, and reports whether it goes on where the
// last one ended. Like such a read of a chunk, that is not a second use.
func (s *Shard) continues(r table.Ref, d *wire.Descriptor, span wire.Range) bool {
	if d.Chunked > 0 {
		return false
	}
	field, next := s.t.Data(r)[4:], uint64(0)
	last := uint64(binary.LittleEndian.Uint16(field))
	if span.Length != 0 && span.Offset < d.Size && span.Length < d.Size-span.Offset {
		next = span.Offset + span.Length
	}
	binary.LittleEndian.PutUint16(field, uint16(next))
	return last != 0 && last == span.Offset
}

func (rec *record) decode(d *wire.Descriptor) {
	if err := d.ParseHead(rec.head); err != nil {
		panic("memory: a stored descriptor no longer decodes: " + err.Error())
	}
}

// BodyOf returns a Body over a descriptor's encoded IDs and tail.
func BodyOf(encoded []byte) Body { return Body{inline: encoded, length: len(encoded)} }

// appendTo adds the body's bytes in [from, to) to dst.
func (b *Body) appendTo(dst []byte, a *arena.Arena, from, to int) []byte {
	if b.blocks == nil {
		return append(dst, b.inline[from:to]...)
	}
	for from < to {
		part := a.Bytes(b.blocks[from/arena.BlockSize])[from%arena.BlockSize:]
		part = part[:min(len(part), to-from)]
		dst, from = append(dst, part...), from+len(part)
	}
	return dst
}

// Excerpt says how much of a descriptor to copy.
type Excerpt struct {
	wire.Range
	Whole bool
	room  []byte // for the tail
}

// An excerpt has all IDs of a small value. Of a larger one it has the range's,
// up to a bound, and a few more for read-ahead.
const (
	fewIDs   = 64
	mostIDs  = 1024
	extraIDs = 4
)

// Cut completes d, whose head is decoded, with copies from the body.
func (b *Body) Cut(d *wire.Descriptor, a *arena.Arena, e Excerpt) {
	chunks := wire.Chunks(d.Chunked)
	first, last, tail := 0, chunks, true
	if !e.Whole && chunks > 0 {
		start, end, err := e.Cut(d.Size)
		tail = err == nil && end > d.Chunked
		if chunks > fewIDs {
			first = min(int(start/wire.ChunkSize), chunks)
			last = min(wire.Chunks(end)+extraIDs, first+mostIDs, chunks)
		}
	}
	d.First = first
	d.IDs = b.appendTo(make([]byte, 0, (last-first)*wire.IDSize), a, first*wire.IDSize, last*wire.IDSize)
	d.Tail = nil
	if from := chunks * wire.IDSize; tail {
		d.Tail = b.appendTo(slices.Grow(e.room, b.length-from), a, from, b.length)
	}
	d.CloneHead()
}
