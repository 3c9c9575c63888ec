package store

import (
	"github.com/elcache/elcache/store/internal/arena"
)

// trimEvery is the number of upkeep periods from one trim to the next. Memory goes back to the
// system once it has been free for that long.
const trimEvery = 8

// minShare is the least part of its size that memory shrinks to.
const minShare = 1.0 / 16

// Fit tells the store by how many bytes the process may still grow, or if that is
// negative, by how many it must shrink. All pools then keep to the same share of their
// budgets, until the next call. Fit returns what the memory tier may take now, which is
// Options.Memory if spare is enough.
//
// Node only.
func (s *Store) Fit(spare int64) (limit int64) {
	s.fitting.Lock()
	defer s.fitting.Unlock()
	size := s.opts.Memory
	held := blockBytes(s.arena.Idle())
	for _, part := range s.partitions {
		held += s.indexBytes(part)
		for _, shard := range part.shards {
			held += blockBytes(shard.Blocks())
		}
	}
	limit = min(max(held+min(spare, size), int64(minShare*float64(size))), size) &^ (arena.BlockSize - 1)
	if size-limit < arena.BlockSize {
		limit = size
	}
	if s.shrunkBy.Swap(size-limit) == 0 && limit == size {
		return limit
	}
	for _, part := range s.partitions {
		s.chargeIndexes(part)
		for _, shard := range part.shards {
			for done := false; !done && s.ctx.Err() == nil; {
				done = shard.Shrink(s.share())
			}
		}
	}
	if spare < 0 {
		s.trim(true)
	}
	return limit
}

// share returns the part of its size that memory may take now.
func (s *Store) share() float64 { return 1 - float64(s.shrunkBy.Load())/float64(s.opts.Memory) }

// withheld returns the bytes of a partition that it may not use now.
func (s *Store) withheld(part *partition) int64 { return int64((1 - s.share()) * float64(part.size)) }

// freeUnused frees the memory that nothing needs, and now and then returns it to the system.
func (s *Store) freeUnused(round int) {
	s.reclaimReplaced()
	if s.idleRoom != nil {
		s.idleRoom.Reclaim()
	}
	for _, part := range s.partitions {
		for _, shard := range part.shards {
			for done := false; !done && s.ctx.Err() == nil; {
				done = shard.Compact()
			}
			if s.idleRoom != nil {
				shard.WakeWriters()
			}
		}
	}
	if round%trimEvery == 0 {
		s.trim(false)
	}
}

func (s *Store) trim(all bool) {
	if err := s.arena.Trim(all); err != nil && !s.trimFailed.Swap(true) {
		s.opts.Logger.Warn("freed memory stays with the process", "error", err)
	}
}
