package memory

import (
	"slices"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/store/internal/table"
	"github.com/elcache/elcache/wire"
)

// TicksPerDelay is how many timed sweeps there are in one sync delay. An entry that keeps changing
// may skip the first sweeps, but is written in time to leave one tick for the sync.
const TicksPerDelay = 4

// queued is a record that waits for the disk. The entry may have been written
// or removed since.
type queued struct {
	hash  uint64
	since uint32 // tick
	space Space
}

// dirtyChunk says when a chunk began to wait for the disk.
type dirtyChunk struct {
	since    uint32 // tick
	sequence uint64 // from Options.DirtySequence
}

// dirtyState tracks what the disk has yet to get. Dirty entries are pinned.
type dirtyState struct {
	dirty       int64
	tick        uint32
	queue       []queued
	spare       []queued
	dirtyChunks map[uint64]dirtyChunk // by hash
	roomFreed   chan struct{}         // closed when there may be more room
}

// queueLimit bounds the queue's memory to about 2% of the capacity.
func (s *Shard) queueLimit() int { return int(max(s.Capacity>>11, 4096)) }

// dirtyRoom reports whether weight more may become dirty. Below half of the limit
// any entry may, or small writes would starve a chunk in a small shard.
func (s *Shard) dirtyRoom(weight int64) bool {
	if (2*s.dirty < s.dirtyLimit() || s.dirty+weight <= s.dirtyLimit()) && len(s.queue) < s.queueLimit() {
		return true
	}
	s.Kick()
	return false
}

// pressure returns the share of the dirty budget in use, in percent.
func (s *Shard) pressure() int {
	return max(int(100*s.dirty/s.dirtyLimit()), 100*len(s.queue)/s.queueLimit())
}

// eagerPressure is the pressure from which sweeps start early, so that writers seldom wait.
const eagerPressure = 50

func (s *Shard) markDirty(n *table.Node, space Space) {
	if n.Pins&pinDirty != 0 {
		return
	}
	n.Pins |= pinDirty
	n.Flags &^= flagRewritten | flagRefused
	s.dirty += n.Weight()
	if n.Flags&flagChunk != 0 {
		s.dirtyChunks[n.Hash] = dirtyChunk{s.tick, s.DirtySequence.Add(1)}
	} else {
		s.queue = append(s.queue, queued{n.Hash, s.tick, space})
	}
	if n.Length == wire.ChunkSize || s.dirty*100 >= s.dirtyLimit()*eagerPressure || len(s.queue)*100 >= s.queueLimit()*eagerPressure {
		s.Kick()
	}
}

func (s *Shard) markClean(n *table.Node) {
	if n.Pins&pinDirty == 0 {
		return
	}
	n.Pins &^= pinDirty
	n.Flags &^= flagWriting
	s.dirty -= n.Weight()
	if n.Flags&flagChunk != 0 {
		delete(s.dirtyChunks, n.Hash)
	}
	s.wake()
}

func (s *Shard) wake() {
	if s.roomFreed != nil {
		close(s.roomFreed)
		s.roomFreed = nil
	}
}

// RoomFreed returns a channel that is closed when a Busy change is worth trying
// again. Take it before the try.
func (s *Shard) RoomFreed() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.roomFreed == nil {
		s.roomFreed = make(chan struct{})
	}
	return s.roomFreed
}

// Tick ages the dirty entries by one timed sweep.
func (s *Shard) Tick() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tick++
}

// SweepReason is why a sweep runs.
type SweepReason uint8

// The reasons.
const (
	Timed  SweepReason = iota
	Kicked             // does little unless the budget is filling up
	Final              // writes everything
)

// Writer is the disk as a sweep sees it.
type Writer interface {
	// Admit reports whether the daily write budget allows a write. warm says that the entry has
	// been read.
	Admit(bytes int64, warm bool) bool
	// Reserve waits until the log takes n more bytes, and reports whether it will.
	Reserve(space *disk.Space, n int) bool
}

// forcedShare returns the percentage of dirty data that a sweep writes whether
// or not it is still changing.
func forcedShare(pressure int) int {
	switch {
	case pressure > 90:
		return 40
	case pressure > 80:
		return 20
	}
	return 0
}

// sweepStep is how many bytes a sweep copies before it lets others have the lock.
const sweepStep = 16 << 10

// Sweep hands dirty records to the log, oldest first, which is the order that
// they get there. One that changed since the last sweep skips this one, unless
// it is overdue or forced out. Sweeps of one shard must not overlap.
func (s *Shard) Sweep(why SweepReason, w Writer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	pressure := s.pressure()
	if s.roomFreed != nil { // a writer is waiting
		pressure = 100
	}
	if why == Kicked && pressure < eagerPressure {
		return
	}
	batch := s.queue
	s.queue, s.spare = s.spare[:0], nil
	if len(batch) >= s.queueLimit() { // a writer woken for nothing would kick again, and spin
		s.wake()
	}
	forced, copied := (len(batch)*forcedShare(pressure)+99)/100, int64(0)
	for i, q := range batch {
		copied += 64
		if copied > sweepStep {
			copied = 0
			s.mu.Unlock()
			s.mu.Lock()
		}
		if i%sweepAhead == 0 {
			s.prefetchQueued(batch[i:min(i+sweepAhead, len(batch))])
		}
		r, n := s.resident(q.hash)
		switch {
		case r == 0 || n.Pins&pinDirty == 0 || n.Flags&flagChunk != 0:
		case n.Pins&pinFlush != 0:
			s.queue = append(s.queue, q) // in case its writer gives up
		case n.Flags&flagRewritten != 0 && why != Final && i >= forced && s.tick-q.since < TicksPerDelay-1:
			n.Flags &^= flagRewritten
			s.queue = append(s.queue, q)
		case why != Final && s.declined(r, q.space), !w.Admit(s.loggedSize(r), n.Flags&flagUsed != 0):
			s.markClean(n)
			n.Flags |= flagRefused
		default:
			copied += n.Weight()
			s.logRecord(q.hash, q.space, w)
		}
	}
	if len(batch) > 0 {
		s.spare = batch
	}
}

const sweepAhead = 32

func (s *Shard) prefetchQueued(next []queued) {
	var buf [sweepAhead]uint64
	hashes := buf[:0]
	for _, q := range next {
		hashes = append(hashes, q.hash)
	}
	s.t.Prefetch(hashes)
	if sp := s.space(next[0].space); sp != nil {
		sp.Prefetch(hashes)
	}
}

// loggedSize returns about what a record takes in the log.
func (s *Shard) loggedSize(r table.Ref) int64 {
	const framing = 48
	rec := s.recordAt(r)
	return int64(framing + len(rec.key) + len(rec.head) + rec.length)
}

// appendRecord hands a record to the log and returns 0. If the log has no room, it returns how many
// bytes to wait for.
func (s *Shard) appendRecord(r table.Ref, space Space) (need int) {
	var d wire.Descriptor
	var buf [4][]byte
	n, rec := s.t.Node(r), s.recordAt(r)
	rec.decode(&d)
	pieces := rec.slices(append(buf[:0], rec.head), s.Arena)
	sp := s.Spaces[space]
	if (len(d.Metadata) > 0 && !sp.TakesMetadata()) || !sp.Append(n.Hash, rec.key, d.Version, d.Expiry, pieces) {
		return len(rec.key) + len(rec.head) + rec.length
	}
	s.markClean(n)
	n.Flags &^= flagRefused
	if n.Flags&flagUsed != 0 {
		s.forwardUse(r, n, space)
	}
	return 0
}

// waitForLog releases the lock while it waits for room in the log.
func (s *Shard) waitForLog(w Writer, space Space, need int) bool {
	s.mu.Unlock()
	defer s.mu.Lock()
	return w.Reserve(s.Spaces[space], need)
}

// logRecord hands a dirty record to the log. If the log will not take it, it
// stays in memory alone.
func (s *Shard) logRecord(hash uint64, space Space, w Writer) {
	for ok := true; ; {
		r, n := s.resident(hash)
		if r == 0 || n.Flags&flagChunk != 0 || n.Pins&pinDirty == 0 {
			return // a later change has overtaken this one
		}
		if !ok {
			s.markClean(n)
			return
		}
		need := s.appendRecord(r, space)
		if need == 0 {
			return
		}
		ok = s.waitForLog(w, space, need)
	}
}

// Flush hands k's record to the log now, unless the log has it or it is gone.
// It reports false if the log would not take it.
func (s *Shard) Flush(k Key, w Writer) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for ok := true; ; {
		r, n := s.resident(k.Hash)
		if r == 0 || n.Flags&flagChunk != 0 {
			return ok
		}
		need := 0
		if _, place := s.locate(k); ok && place != OnDisk {
			need = s.appendRecord(r, k.Space)
		}
		if need == 0 {
			n.Pins &^= pinFlush
			s.wake()
			return ok
		}
		n.Pins |= pinFlush
		ok = s.waitForLog(w, k.Space, need)
	}
}

// ChunkWrite is a dirty chunk that is to be written. Sequence rises in the order that chunks became
// dirty.
type ChunkWrite struct {
	Chunk
	Sequence uint64
}

// StartChunkWrites adds to dst the dirty chunks that are to be written now; each
// needs a call of ChunkWritten. A short chunk may be the end of a value that is
// still growing, so it waits for as long as it can.
func (s *Shard) StartChunkWrites(dst []ChunkWrite, why SweepReason, w Writer) []ChunkWrite {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := why == Final || s.pressure() >= eagerPressure || s.roomFreed != nil
	for hash, dirty := range s.dirtyChunks {
		r, n := s.resident(hash)
		switch {
		case n.Flags&flagWriting != 0:
		case !all && n.Length < wire.ChunkSize && s.tick-dirty.since < TicksPerDelay-2:
		case !w.Admit(int64(n.Length), n.Flags&flagUsed != 0):
			s.markClean(n)
			n.Flags |= flagRefused
		default:
			n.Flags |= flagWriting
			e := s.chunkAt(r)
			dst = append(dst, ChunkWrite{Chunk{ID: e.id, Size: int(n.Length), Space: e.space}, dirty.sequence})
		}
	}
	return dst
}

// PinWhole pins all blocks of a chunk, or none if one is missing. A packed end is
// copied into a block of its own.
func (s *Shard) PinWhole(c Chunk) (p Part, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, n, e := s.findChunk(c)
	if r == 0 || !e.whole() {
		return p, false
	}
	c.Size = int(n.Length)
	body := s.bodyOf(e.blocks, c.Size)
	p = Part{Chunk: c, Sums: slices.Clone(e.sums), Blocks: slices.Clone(e.blocks)}
	for _, b := range body.blocks {
		s.Arena.Pin(b)
	}
	if last := len(body.blocks); last < len(p.Blocks) {
		p.Blocks[last] = s.Arena.Alloc()
		to := s.Arena.Bytes(p.Blocks[last])
		body.appendTo(to[:0], s.Arena, last*arena.BlockSize, c.Size)
		p.Pad(s.Arena)
	}
	return p, true
}

// Pad clears what O_DIRECT will write beyond the end of the part's chunk.
func (p *Part) Pad(a *arena.Arena) {
	const page = 4 << 10
	if used := p.Size % arena.BlockSize; used > 0 && p.First+len(p.Blocks) == wire.Blocks(p.Size) {
		clear(a.Bytes(p.Blocks[len(p.Blocks)-1])[used : (used+page-1)&^(page-1)])
	}
}

// Release drops one reference to each of the part's blocks.
func (p *Part) Release(a *arena.Arena) {
	a.Release(p.Blocks...)
	p.Blocks = nil
}

// ChunkWritten ends a chunk's wait for the disk, whether or not the disk has it.
func (s *Shard) ChunkWritten(c Chunk, onDisk bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// Without the flag, the chunk was dropped and stored again, and needs its own write.
	if r, n, _ := s.findChunk(c); r != 0 && n.Flags&flagWriting != 0 {
		s.markClean(n)
		if onDisk && n.Flags&flagUsed != 0 {
			s.forwardUse(r, n, c.Space)
		}
		if onDisk {
			s.endPin(n, forWriter)
		}
	}
}
