package store

import (
	"context"
	"slices"

	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// An unowned copy is a copy of a chunk that other stores own. In both tiers, unowned copies are evicted
// before anything else, however often they are read. A new one is never written to the
// disk, and costs the store nothing that it has: it gets spare memory, or that of entries
// which the disk has too. The exception is a read that is filling the cache from an origin,
// whose chunks take memory as those of an upload do.

func (p *Pool) unownedReach() memory.Reach {
	if p.toDisk(wire.WriteDefault) {
		return memory.Backed
	}
	return memory.Spare
}

// unownedSource is a Source whose chunks may be unowned copies. A Reader does not read those ahead
// if there is no room to keep them.
//
// Node only.
type unownedSource interface {
	IsUnowned(id wire.ChunkID) bool
}

// SetUnowned says whether the pool's copy of a chunk is an unowned copy. Storing, keeping or
// committing a chunk makes it the pool's own, and so does a restart.
//
// Node only.
func (p *Pool) SetUnowned(id wire.ChunkID, unowned bool) {
	c := p.chunk(id, 0)
	p.chunkShard(c).SetUnowned(c, unowned)
	if sp := p.disk(); sp != nil {
		sp.SetUnowned(id, unowned)
	}
}

// ReserveUnowned is Reserve for the blocks of n, which are to be an unowned copy.
//
// Node only.
func (st *Stage) ReserveUnowned(ctx context.Context, n Need) error {
	st.filling = n.filling
	return unstaged(st.lease.reserve(ctx, n.Count, !n.filling))
}

// CacheUnowned is Cache for blocks that are to be an unowned copy.
//
// Node only.
func (st *Stage) CacheUnowned() {
	st.unowned = true
	st.Cache()
}

func (st *Stage) cacheUnowned(a memory.Arrival) {
	shard := st.pool.chunkShard(st.part.Chunk)
	st.lease.handOver(func() memory.Status {
		if st.fetched || st.filling {
			a.Unowned = true
			shard.Cache(st.part, a)
		} else if !shard.CacheUnowned(st.part, a, st.pool.unownedReach(), 0) {
			return memory.Busy
		}
		return memory.Done
	})
}

// PinUnowned keeps the staged chunk as an unowned copy until Release, so that it can be sent on
// later. It reports whether there was spare memory for that.
//
// Node only.
func (st *Stage) PinUnowned() bool {
	shard := st.pool.chunkShard(st.part.Chunk)
	return st.whole() && shard.CacheUnowned(st.part, memory.Arrival{}, memory.Spare, st.pool.store.uptime()+uploadHold)
}

// canKeep reports whether so many more bytes of a chunk from r's source are likely to stay in memory.
func (r *Reader) canKeep(id wire.ChunkID, bytes int64) bool {
	source, ok := r.source.(unownedSource)
	if !ok || !source.IsUnowned(id) || r.ahead.filling || r.pool.unownedReach() == memory.Backed {
		return true
	}
	// Other chunks are on their way, and take their memory from any shard.
	return !slices.ContainsFunc(r.pool.partition.shards, func(s *memory.Shard) bool { return s.SpareBytes() < bytes+wire.ChunkSize })
}
