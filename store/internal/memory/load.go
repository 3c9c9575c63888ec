package memory

import (
	"slices"
	"time"

	"github.com/elcache/elcache/store/internal/arena"
)

// Load is room in a shard for blocks that are being read from the disk.
type Load struct {
	shard  *Shard
	hash   uint64
	Blocks []arena.Block
}

// BeginLoad makes room for blocks of a chunk from first on, up to one that is
// there. If there is nothing to load or another load of that chunk is under way,
// it returns a channel to wait on instead, and neither if loads already take
// their share of the shard.
func (s *Shard) BeginLoad(c Chunk, first, blocks int) (*Load, <-chan struct{}) {
	s.mu.Lock()
	defer s.unlock()
	if done := s.loading[c.Hash()]; done != nil {
		return nil, done
	}
	if r, n, e := s.findChunk(c); r != 0 && int(n.Length) == c.Size {
		if have := slices.IndexFunc(e.blocks[first:][:blocks], func(b arena.Block) bool { return b != 0 }); have >= 0 {
			blocks = have
		}
	}
	if blocks == 0 {
		done := make(chan struct{})
		close(done)
		return nil, done
	}
	if s.forLoads+blocks+int(s.timedPinWeight/arena.BlockSize) > max(s.limit-s.withheld, min(s.limit, workingBlocks))*5/8 || !s.makeRoom(room{blocks: blocks}) {
		return nil, nil
	}
	s.forLoads += blocks
	s.loading[c.Hash()] = make(chan struct{})
	return &Load{shard: s, hash: c.Hash(), Blocks: s.Arena.Extend(make([]arena.Block, 0, blocks), blocks, blocks)}, nil
}

// Arrival describes the read that blocks were brought in for.
type Arrival struct {
	From       int           // where it starts: reaching there is the chunk's first use, not its second
	Sequential bool          // it continues a run from the chunk before
	PinUntil   time.Duration // see PinForReader
	Dirty      bool          // the disk is to get the chunk, if it is whole and there is room
	Unowned    bool          // other stores own the chunk
}

// End stores what was loaded, unless p is nil, and frees the room.
func (l *Load) End(p *Part, a Arrival) {
	s := l.shard
	s.mu.Lock()
	defer s.unlock()
	s.forLoads -= len(l.Blocks)
	if p != nil {
		s.cache(*p, a)
	}
	s.Arena.Release(l.Blocks...)
	close(s.loading[l.hash])
	delete(s.loading, l.hash)
	s.wake()
}

// Cache stores blocks that a read brought in, if there is room.
func (s *Shard) Cache(p Part, a Arrival) {
	s.mu.Lock()
	defer s.unlock()
	s.cache(p, a)
}

func (s *Shard) cache(p Part, a Arrival) {
	r, added, st := s.attach(p)
	if st != Done {
		return
	}
	n, e := s.t.Node(r), s.chunkAt(r)
	n.Flags |= flagShared
	if added {
		e.next = uint32(a.From)
		if sp := s.space(p.Space); sp != nil {
			sp.UseChunk(p.ID)
			a.Unowned = a.Unowned || sp.IsUnowned(p.ID)
		}
		s.setUnowned(r, a.Unowned)
	}
	if a.Sequential && e.next == uint32(a.From) {
		e.run = sequentialRun
	}
	s.pinForReader(n, e, a.PinUntil)
	if a.Dirty && e.whole() && s.dirtyRoom(n.Weight()) {
		s.markDirty(n, 0)
	}
}
