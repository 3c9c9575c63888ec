package memory

import (
	"encoding/binary"
	"math"
	"slices"
	"time"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/packed"
	"github.com/elcache/elcache/store/internal/table"
	"github.com/elcache/elcache/wire"
)

// Chunk names a chunk in one space.
type Chunk struct {
	ID    wire.ChunkID
	Size  int
	Space Space
}

// Hash returns the chunk's key in a table, and picks its shard. It uses the
// half of the ID that the ring does not.
func (c Chunk) Hash() uint64 {
	return binary.BigEndian.Uint64(c.ID[8:]) + uint64(c.Space)*0x9E3779B97F4A7C15
}

// Part is some consecutive blocks of a chunk, with the hashes of all of them.
type Part struct {
	Chunk
	Sums   []byte
	First  int
	Blocks []arena.Block
}

// room returns what the part takes as a new entry.
func (p *Part) room() room {
	need := room{entry: true, shape: chunkShape(p.Size), blocks: len(p.Blocks)}
	if size := packed.SizeFor(p.Size); size != 0 && p.First+len(p.Blocks) == wire.Blocks(p.Size) {
		need.blocks, need.slot = need.blocks-1, size
	}
	return need
}

// chunkHead starts a chunk's data. Its list follows, and then its blocks' hashes.
type chunkHead struct {
	id       wire.ChunkID
	next     uint32 // where the last read ended
	run      uint32 // how many bytes were read in sequence up to there
	space    Space
	replaced bool  // the one value that used it is gone
	reported bool  // this run has been reported as sequential
	unowned  bool  // see unowned.go
	values   uint8 // how many values are known to use it, up to 2
}

const (
	chunkHeadSize = 32
	unread        = math.MaxUint32
	// sequentialRun is how much must be read in order before read-ahead starts.
	sequentialRun = 256 << 10
)

type chunk struct {
	*chunkHead
	blocks []arena.Block
	sums   []byte
}

func (c chunk) whole() bool { return !slices.Contains(c.blocks, 0) }

func (c chunk) presentBits() (bits uint64) {
	for i, b := range c.blocks {
		if b != 0 {
			bits |= 1 << i
		}
	}
	return bits
}

func chunkShape(size int) table.Shape {
	return table.ShapeFor(chunkHeadSize+wire.Blocks(size)*(4+wire.IDSize), false)
}

func (s *Shard) chunkAt(r table.Ref) chunk {
	data, n := s.t.Data(r), wire.Blocks(int(s.t.Node(r).Length))
	list := data[chunkHeadSize:]
	return chunk{arena.As[chunkHead](data), arena.Blocks(list[:4*n]), list[4*n:][:n*wire.IDSize]}
}

func (s *Shard) findChunk(c Chunk) (table.Ref, *table.Node, chunk) {
	if r, n := s.resident(c.Hash()); r != 0 && n.Flags&flagChunk != 0 {
		if e := s.chunkAt(r); e.id == c.ID && e.space == c.Space {
			return r, n, e
		}
	}
	return 0, nil, chunk{}
}

// attach adds p's blocks to its chunk's entry, which it makes if need be.
func (s *Shard) attach(p Part) (r table.Ref, added bool, st Status) {
	need := p.room()
	if !s.fits(need) {
		return 0, false, TooLarge
	}
	var e chunk
	r, n, _ := s.findChunk(p.Chunk)
	added = r == 0
	if added {
		if other, _ := s.resident(p.Hash()); other != 0 { // two hashes collide
			return 0, false, TooLarge
		}
		r = s.admit(p.Hash(), need)
		if r == 0 {
			return 0, false, Busy
		}
		n = s.t.Node(r)
		n.Flags, n.Length = flagChunk, uint32(p.Size)
		e = s.chunkAt(r)
		*e.chunkHead = chunkHead{id: p.ID, space: p.Space, next: unread}
		clear(e.blocks)
		copy(e.sums, p.Sums)
	} else {
		n.Pins |= pinBusy
		ok := s.makeRoom(s.lacking(p))
		r, n, e = s.findChunk(p.Chunk)
		n.Pins &^= pinBusy
		if !ok {
			return 0, false, Busy
		}
	}
	for i, b := range p.Blocks[:need.blocks] {
		if e.blocks[p.First+i] == 0 {
			s.Arena.Pin(b)
			e.blocks[p.First+i] = b
			s.dataBlocks++
		}
	}
	if last := len(e.blocks) - 1; need.slot != 0 && e.blocks[last] == 0 {
		end := s.Arena.Bytes(p.Blocks[need.blocks])[:p.Size%arena.BlockSize]
		e.blocks[last] = arena.Block(s.rows.Add(need.slot, n.Hash, end))
	}
	s.reweigh(r, s.roomOf(r).weight())
	return r, added, Done
}

// lacking returns the room that attach needs for p.
func (s *Shard) lacking(p Part) room {
	need := p.room()
	r, _, e := s.findChunk(p.Chunk)
	if r == 0 {
		return need
	}
	missing := room{blocks: need.blocks - present(e.blocks[p.First:][:need.blocks])}
	if e.blocks[len(e.blocks)-1] == 0 {
		missing.slot = need.slot
	}
	return missing
}

func present(blocks []arena.Block) (n int) {
	for _, b := range blocks {
		if b != 0 {
			n++
		}
	}
	return n
}

// Intent says what a chunk is stored or kept for.
type Intent struct {
	Dirty bool // the disk is to get it
	// PinUntil, on a monotonic clock, keeps the chunk from eviction until its
	// value is committed or the disk has it, unless nothing else can go.
	PinUntil time.Duration
	// Commit says that a value now names the chunk.
	Commit bool
}

// PutChunk stores a whole chunk. The caller keeps its own references.
func (s *Shard) PutChunk(p Part, in Intent) Status {
	s.mu.Lock()
	defer s.unlock()
	_, n, _ := s.findChunk(p.Chunk)
	if in.Dirty && (n == nil || n.Pins&pinDirty == 0) && !s.dirtyRoom(p.room().weight()) {
		return Busy
	}
	r, added, st := s.attach(p)
	if st == Done {
		s.keep(r, in, !added)
	}
	return st
}

// KeepChunk applies an intent to a chunk, if all of it is in memory, and
// returns its size, else 0.
func (s *Shard) KeepChunk(c Chunk, in Intent) (size int, st Status) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, n, e := s.findChunk(c)
	if r == 0 || !e.whole() {
		return 0, Done
	}
	if in.Dirty && n.Pins&pinDirty == 0 && !s.dirtyRoom(n.Weight()) {
		return 0, Busy
	}
	s.keep(r, in, !in.Commit || n.Flags&flagCommitted != 0)
	return int(n.Length), Done
}

// keep applies an intent to a whole chunk. again says that the chunk was there before this value,
// so another value may use it.
func (s *Shard) keep(r table.Ref, in Intent, again bool) {
	n := s.t.Node(r)
	s.chunkAt(r).replaced = false
	if again {
		n.Flags |= flagShared
	}
	s.setUnowned(r, false)
	if n.List() == coldList {
		s.reinsert(r)
	}
	if in.Dirty && n.Flags&flagRefused == 0 {
		s.markDirty(n, 0)
	}
	if in.Commit {
		n.Flags |= flagCommitted
		s.chunkAt(r).values = min(s.chunkAt(r).values+1, 2)
		s.endPin(n, forWriter)
	} else if in.PinUntil != 0 {
		s.pinUntil(n, forWriter, in.PinUntil)
	}
}

// CoolChunk makes a chunk the next to be evicted, unless several values have it. If the one
// value that used it is gone before the disk got it, the disk is spared the write. It returns
// the memory that the chunk takes, or 0 if it stays as it is.
func (s *Shard) CoolChunk(c Chunk) (bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, n, e := s.findChunk(c)
	if r == 0 || e.values > 1 {
		return 0
	}
	e.values = 0
	s.t.PushBack(coldList, r)
	e.replaced = n.Flags&flagCommitted != 0
	if n.Flags&(flagShared|flagWriting) == 0 {
		s.markClean(n)
		s.endPins(n)
	}
	return n.Weight()
}

// DropReplaced removes a chunk that was cooled, unless another value may use it and
// the disk does not have it.
func (s *Shard) DropReplaced(c Chunk) {
	s.mu.Lock()
	defer s.unlock()
	r, n, e := s.findChunk(c)
	if r == 0 || n.Pins != 0 {
		return
	}
	spare := e.replaced && n.Flags&flagShared == 0
	if sp := s.space(c.Space); sp != nil && !spare && n.List() == coldList {
		_, spare = sp.HasChunk(c.ID)
	}
	if spare {
		s.remove(r, Evicted)
	}
}

// ReleaseChunk ends a chunk's pin for its writer.
func (s *Shard) ReleaseChunk(c Chunk) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if r, n, _ := s.findChunk(c); r != 0 {
		s.endPin(n, forWriter)
	}
}

// DropChunk removes a chunk from memory.
func (s *Shard) DropChunk(c Chunk) {
	s.mu.Lock()
	defer s.unlock()
	if r, _, _ := s.findChunk(c); r != 0 {
		s.remove(r, Evicted)
	}
}

// Presence is what memory has of a chunk.
type Presence struct {
	Size      int    // 0: nothing
	Blocks    uint64 // a bit for each block
	Dirty     bool
	Committed bool // a value is known to have it
}

// Presence looks a chunk up without counting a use. If it is there and sums is not nil, its blocks'
// hashes are copied into sums.
func (s *Shard) Presence(c Chunk, sums []byte) (p Presence) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, n, e := s.findChunk(c)
	if r == 0 {
		return p
	}
	copy(sums, e.sums)
	p.Size, p.Blocks, p.Dirty = int(n.Length), e.presentBits(), n.Pins&pinDirty != 0
	p.Committed = e.values > 0
	return p
}

// Use says what a read of a chunk means to the policy.
type Use uint8

// The uses.
const (
	NoUse     Use = iota // the policy is not told
	FirstRead            // a request's first read of this chunk
	LaterRead            // a later read of the same request
	// SingleRead is FirstRead for a caller that takes all of the range or none, and
	// cannot start read-ahead.
	SingleRead
)

// PinChunk pins the chunk's bytes [from, to) in p, as far as they are there.
// sequential is true once for each run of requests that deserves read-ahead. One
// request alone is no run, however long: it has said where it ends.
//
// A read that goes on where the last one ended is not a second use. Otherwise
// a scan in small steps would pass for a hot set.
func (s *Shard) PinChunk(c Chunk, from, to int, use Use, p *Pinned) (sequential bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, n, e := s.findChunk(c)
	if r == 0 || int(n.Length) != c.Size {
		return false
	}
	continues := uint32(from) == e.next
	sequential = use != LaterRead && continues && e.run >= sequentialRun && !e.reported
	body := s.bodyOf(e.blocks, c.Size)
	body.pin(s.Arena, from, to, p)
	if use == SingleRead && (sequential || p.Length < to-from) {
		p.Release(s.Arena)
	}
	if p.Length == 0 || use == NoUse {
		return false
	}
	if !continues {
		e.run = 0 // or many readers of one range would add up to a run
	}
	if !continues && use != LaterRead {
		e.reported = false
		s.touch(r, n, c.Space)
	}
	e.next, e.run = uint32(from+p.Length), min(e.run+uint32(p.Length), sequentialRun)
	e.reported = e.reported || sequential
	if int(e.next) == c.Size {
		s.endPin(n, forReader)
	}
	return sequential
}
