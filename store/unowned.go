package store

import (
	"context"
	"slices"

	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// An unowned copy is a chunk that this store keeps although other stores own it. Both tiers evict
// unowned copies before anything else, however often they are read. A new one is never written to
// the disk, and never makes the store lose an entry of its own: it gets only free memory, that of
// other unowned copies, or that of entries which the disk has too.
//
// The exception is a read that is filling the cache from an origin. Its chunks take memory as those
// of an upload do.

// unownedScope returns what may be evicted for an unowned copy.
func (p *Pool) unownedScope() memory.EvictScope {
	if p.toDisk(wire.WriteDefault) {
		return memory.ColdOrOnDisk
	}
	return memory.ColdOnly
}

// unownedSource is the optional method of a Source.
type unownedSource interface {
	IsUnowned(id wire.ChunkID) bool
}

// SetUnowned says whether other stores own a chunk, so that the pool's copy is to be evicted first.
// Storing, keeping or committing a chunk makes it the pool's own, and so does a restart.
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
	return stageWaitError(st.reservation.reserve(ctx, n.Count, !n.filling))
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
	st.reservation.storeInPlace(func() memory.Status {
		if st.fetched || st.filling {
			a.Unowned = true
			shard.Cache(st.part, a)
		} else if !shard.CacheUnowned(st.part, a, st.pool.unownedScope(), 0) {
			return memory.Busy
		}
		return memory.Done
	})
}

// PinUnowned caches the staged chunk as an unowned copy and pins it until Pool.Release, so that the
// caller can send it to its owners later. It reports whether there was spare memory for that.
//
// Node only.
func (st *Stage) PinUnowned() bool {
	shard := st.pool.chunkShard(st.part.Chunk)
	return st.whole() && shard.CacheUnowned(st.part, memory.Arrival{}, memory.ColdOnly, st.pool.store.uptime()+uploadTimeout)
}

// canKeep reports whether so many more bytes of a chunk from r's source are likely to stay in memory.
func (r *Reader) canKeep(id wire.ChunkID, bytes int64) bool {
	source, ok := r.source.(unownedSource)
	if !ok || !source.IsUnowned(id) || r.ahead.filling || r.pool.unownedScope() == memory.ColdOrOnDisk {
		return true
	}
	// Other chunks are on their way, and take their memory from any shard.
	return !slices.ContainsFunc(r.pool.partition.shards, func(s *memory.Shard) bool { return s.SpareBytes() < bytes+wire.ChunkSize })
}
