package memory

import (
	"time"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/table"
)

// A guest is a copy of a chunk that other stores own. It stays on the cold list however
// often it is used, so all guests are evicted before the policy is asked for anything.

func (s *Shard) isGuest(r table.Ref, n *table.Node) bool {
	return n.Flags&flagChunk != 0 && s.chunkAt(r).guest
}

func (s *Shard) setGuest(r table.Ref, guest bool) {
	e := s.chunkAt(r)
	if e.guest == guest {
		return
	}
	e.guest = guest
	if guest {
		s.t.PushFront(coldList, r)
	} else {
		s.rewarm(r)
	}
}

// SetGuest makes a chunk a guest, or hands a guest to the policy.
func (s *Shard) SetGuest(c Chunk, guest bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if r, _, _ := s.findChunk(c); r != 0 {
		s.setGuest(r, guest)
	}
}

// SpareBytes returns about how much could be added without evicting what the policy has.
func (s *Shard) SpareBytes() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.spareBytes()
}

func (s *Shard) spareBytes() int64 {
	return int64(s.freeBlocks())*arena.BlockSize + max(s.t.Weight(coldList)-s.heldWeight, 0)
}

func (s *Shard) freeBlocks() int { return s.allowance() - s.used() }

// makeSpareRoom is makeRoom that evicts only from the cold list.
func (s *Shard) makeSpareRoom(need room) bool {
	for s.freeBlocks() < s.newBlocks(need) {
		if !s.compact() && !s.evictCold() {
			return false
		}
	}
	return true
}

// CacheSpare is Cache that takes only free room, and that of the cold list. It reports
// whether there was enough. Unless forWriterUntil is 0, it holds the chunk as PutChunk does.
func (s *Shard) CacheSpare(p Part, a Arrival, forWriterUntil time.Duration) bool {
	s.mu.Lock()
	defer s.unlock()
	if !s.makeSpareRoom(p.room()) {
		return false
	}
	s.cache(p, a)
	r, n, _ := s.findChunk(p.Chunk)
	if r != 0 && forWriterUntil != 0 {
		s.hold(n, forWriter, forWriterUntil)
	}
	return r != 0
}
