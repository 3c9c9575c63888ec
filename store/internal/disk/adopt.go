package disk

import (
	"context"
	"errors"

	"github.com/elcache/elcache/store/internal/chunkdir"
	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

// After the pools have changed, a chunk may be in another space than its pool's.
// It is found wherever it is, its pool adopts it at its next use, and until then
// it is moved to any free room instead of being evicted.

// FindChunk returns a space that has the chunk, s itself if it can, or nil.
func (s *Space) FindChunk(id wire.ChunkID) (holder *Space, size int) {
	// The search can miss a chunk that moves meanwhile, so it is repeated if any did.
	const maxSearches = 8
	t := s.tier
	for range maxSearches {
		moves := t.totals.Moves.Load()
		for i := range t.spaces {
			holder = t.spaces[(s.number+i)%len(t.spaces)]
			if size, ok := holder.HasChunk(id); ok {
				return holder, size
			}
		}
		if t.totals.Moves.Load() == moves {
			break
		}
	}
	return nil, 0
}

// AdoptChunk makes room for a chunk that only another space has, and takes it in
// without copying. A chunk that can never fit stays where it is.
func (s *Space) AdoptChunk(ctx context.Context, id wire.ChunkID) error {
	for s.Usable() {
		holder, size := s.FindChunk(id)
		need := s.chunkNeed(size)
		if holder == nil || holder == s || need.disk > s.diskLimit {
			return nil
		}
		err := s.do(ctx, func() error { return s.chunks.Adopt(holder.chunks, id) })
		if !errors.Is(err, accounting.ErrNoRoom) {
			return err
		}
		if err := s.makeRoom(ctx, &need); err != nil {
			return err
		}
	}
	return nil
}

// chunkNeed returns the free room that a chunk needs, with a new subdirectory for it.
func (s *Space) chunkNeed(size int) need {
	return need{disk: chunkdir.Cost(size) + vfs.PageSize + s.log.Headroom(), index: chunkdir.EntryCost}
}

// findSpillTarget returns the chunk that is next to be evicted, if that is unassigned, and
// another space with free room for it. Otherwise target is nil.
func (s *Space) findSpillTarget() (id wire.ChunkID, target *Space) {
	id, size, ok := s.chunks.NextUnassignedVictim()
	if !ok {
		return id, nil
	}
	for _, other := range s.tier.spaces[:min(len(s.tier.spaces), len(s.tier.opts.Spaces))] {
		// The budgets' own limits are not set until a start has trimmed each space.
		n := other.chunkNeed(size)
		free := other.account.Disk.Used()+n.disk+other.log.CopyRoom() <= other.diskLimit && other.account.Index.Used()+n.index <= other.indexLimit
		if _, has := other.chunks.Has(id); free && !has && other != s {
			return id, other
		}
	}
	return id, nil
}

// spill makes room by moving an unassigned chunk to another space, if it can.
func (s *Space) spill() (did bool, err error) {
	id, target := s.findSpillTarget()
	if target == nil {
		return false, nil
	}
	err = target.chunks.TakeOverflow(s.chunks, id)
	if errors.Is(err, accounting.ErrNoRoom) { // a writer was faster
		return false, nil
	}
	return true, err
}
