package memory

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/packed"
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
//	u16 key length | u16 head length | u16 next | key | head | body, or aligned: its list
//
// where the body is the descriptor's IDs and tail, Node.Length is its length, and
// next is where the last read stopped short of the end, or 0.
type record struct {
	key, head []byte
	Body
}

const recordPrefix = 6

// maxInline is the longest body that stays in its entry. Beyond it, an entry's slot
// could be over an eighth too large.
const maxInline = 7000

// layout returns what a record takes.
func layout(key, head, body int, timed bool) room {
	size := recordPrefix + key + head
	if body <= maxInline && size+body <= table.MaxData {
		return room{entry: true, shape: table.ShapeFor(size+body, timed)}
	}
	need := room{entry: true, shape: table.ShapeFor((size+3)&^3+4*wire.Blocks(body), timed)}
	need.blocks, need.slot = wire.Blocks(body), packed.SizeFor(body)
	if need.slot != 0 {
		need.blocks--
	}
	return need
}

func (s *Shard) recordAt(r table.Ref) (rec record) {
	s.view(&rec, s.t.Node(r), s.t.Data(r))
	return rec
}

func (s *Shard) view(rec *record, n *table.Node, data []byte) {
	keyEnd := recordPrefix + int(binary.LittleEndian.Uint16(data))
	headEnd := keyEnd + int(binary.LittleEndian.Uint16(data[2:]))
	rec.key, rec.head, rec.length = data[recordPrefix:keyEnd], data[keyEnd:headEnd], int(n.Length)
	if n.Flags&flagBlocks == 0 {
		rec.inline = data[headEnd:][:rec.length]
	} else {
		rec.Body = s.bodyOf(recordList(data, rec.length), rec.length)
	}
}

func recordList(data []byte, length int) []arena.Block {
	headEnd := recordPrefix + int(binary.LittleEndian.Uint16(data)) + int(binary.LittleEndian.Uint16(data[2:]))
	return arena.Blocks(data[(headEnd+3)&^3:][:4*wire.Blocks(length)])
}

// fill writes a record into an entry that has no blocks.
func (s *Shard) fill(r table.Ref, key, head []byte, d *wire.Descriptor, need room) {
	n, data := s.t.Node(r), s.t.Data(r)
	binary.LittleEndian.PutUint16(data, uint16(len(key)))
	binary.LittleEndian.PutUint16(data[2:], uint16(len(head)))
	binary.LittleEndian.PutUint16(data[4:], 0)
	at := recordPrefix + copy(data[recordPrefix:], key)
	at += copy(data[at:], head)
	n.Length = uint32(len(d.IDs) + len(d.Tail))
	n.Flags &^= flagBlocks
	if need.blocks == 0 && need.slot == 0 {
		copy(data[at+copy(data[at:], d.IDs):], d.Tail)
		return
	}
	n.Flags |= flagBlocks
	s.dataBlocks += need.blocks
	ids, tail, list := []byte(d.IDs), d.Tail, recordList(data, int(n.Length))
	for i := range need.blocks {
		list[i] = s.Arena.Alloc()
		to := s.Arena.Bytes(list[i])
		k := copy(to, ids)
		ids, tail = ids[k:], tail[copy(to[k:], tail):]
	}
	if need.slot != 0 {
		list[need.blocks] = arena.Block(s.rows.Add(need.slot, n.Hash, ids, tail))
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
	s.view(rec, n, s.t.Data(r))
	if !bytes.Equal(rec.key, k.Bytes) {
		return 0, nil
	}
	rec.decode(d)
	if d.Expiry != 0 && d.Expiry <= now {
		return 0, nil
	}
	return r, n
}

// continues records a read of a record, and reports whether it starts where the last one ended.
// Like such a read of a chunk, that is not a second use.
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
