package memory

import (
	"slices"
	"time"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/store/internal/table"
)

// An unowned copy is a chunk that other stores own. It stays on the cold list however often it is
// used, so all unowned copies are evicted before the policy is asked for anything.

func (s *Shard) isUnowned(r table.Ref, n *table.Node) bool {
	return n.Flags&flagChunk != 0 && s.chunkAt(r).unowned
}

func (s *Shard) setUnowned(r table.Ref, unowned bool) {
	e := s.chunkAt(r)
	if e.unowned == unowned {
		return
	}
	e.unowned = unowned
	if unowned {
		s.t.PushFront(coldList, r)
	} else {
		s.reinsert(r)
	}
}

// SetUnowned makes a chunk an unowned copy, or hands an unowned copy to the policy.
func (s *Shard) SetUnowned(c Chunk, unowned bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if r, _, _ := s.findChunk(c); r != 0 {
		s.setUnowned(r, unowned)
	}
}

// SpareBytes returns about how much could be added without evicting what the policy has.
func (s *Shard) SpareBytes() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.spareBytes()
}

func (s *Shard) spareBytes() int64 {
	return int64(s.freeBlocks())*arena.BlockSize + max(s.t.Weight(coldList)-s.timedPinWeight, 0)
}

func (s *Shard) freeBlocks() int { return s.allowance() - s.used() }

// EvictScope is what may be evicted for an unowned copy.
type EvictScope uint8

// The scopes.
const (
	ColdOnly     EvictScope = iota // the cold list
	ColdOrOnDisk                   // also entries that the disk has, which the store therefore does not lose
)

// makeUnownedRoom is makeRoom that evicts only within scope.
func (s *Shard) makeUnownedRoom(need room, scope EvictScope) bool {
	for s.freeBlocks() < s.newBlocks(need) {
		if !s.compact() && !s.evictCold() && (scope == ColdOnly || !s.evictOnDisk()) {
			return false
		}
	}
	return true
}

// evictOnDisk evicts the first of the policy's next few victims that the disk has.
func (s *Shard) evictOnDisk() bool {
	var buf [32]*table.Node
	passed, r := buf[:0], table.Ref(0)
	for range cap(passed) {
		r = s.policy.Victim()
		if r == 0 {
			continue
		}
		if s.onDisk(r) {
			break
		}
		n := s.t.Node(r)
		n.Pins |= pinBusy
		passed, r = append(passed, n), 0
	}
	for _, n := range passed {
		n.Pins &^= pinBusy
	}
	if r != 0 {
		s.evict(r)
	}
	return r != 0
}

func (s *Shard) onDisk(r table.Ref) (has bool) {
	n := s.t.Node(r)
	if n.Flags&flagChunk == 0 {
		return slices.ContainsFunc(s.Spaces, func(sp *disk.Space) bool { _, ok := sp.Locate(n.Hash); return ok })
	}
	if c := s.chunkAt(r); s.space(c.space) != nil {
		_, has = s.space(c.space).HasChunk(c.id)
	}
	return has
}

// CacheUnowned is Cache for an unowned copy, and reports whether there was room within scope.
// Unless forWriterUntil is 0, it pins the chunk until then, as PutChunk does.
func (s *Shard) CacheUnowned(p Part, a Arrival, scope EvictScope, forWriterUntil time.Duration) bool {
	s.mu.Lock()
	defer s.unlock()
	if !s.makeUnownedRoom(s.lacking(p), scope) {
		return false
	}
	a.Unowned = true
	s.cache(p, a)
	r, n, _ := s.findChunk(p.Chunk)
	if r != 0 && forWriterUntil != 0 {
		s.pinUntil(n, forWriter, forWriterUntil)
	}
	return r != 0
}

// ReserveForUnowned is Reserve that evicts only within scope. It reports whether there was room.
func (s *Shard) ReserveForUnowned(blocks int, scope EvictScope) bool {
	s.mu.Lock()
	defer s.unlock()
	if !s.makeUnownedRoom(room{blocks: blocks}, scope) {
		return false
	}
	s.forStages.Add(int64(blocks))
	return true
}
