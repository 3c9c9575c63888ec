package store

import (
	"context"
	"slices"

	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// A guest is a copy of a chunk that other stores own. In both tiers, guests are evicted
// before anything else, however often they are read. A new one is never written to the
// disk, and costs the store nothing that it has: it gets spare memory, or that of entries
// which the disk has too. The exception is a read that is filling the cache from an origin,
// whose chunks take memory as those of an upload do.

func (p *Pool) guestReach() memory.Reach {
	if p.toDisk(wire.WriteDefault) {
		return memory.Backed
	}
	return memory.Spare
}

// GuestSource is a Source whose chunks may be guests. A Reader does not read those ahead
// if there is no room to keep them.
//
// Node only.
type GuestSource interface {
	IsGuest(id wire.ChunkID) bool
}

// SetGuest says whether the pool's copy of a chunk is a guest. Storing, keeping or
// committing a chunk makes it the pool's own, and so does a restart.
//
// Node only.
func (p *Pool) SetGuest(id wire.ChunkID, guest bool) {
	c := p.chunk(id, 0)
	p.chunkShard(c).SetGuest(c, guest)
	if sp := p.disk(); sp != nil {
		sp.SetGuest(id, guest)
	}
}

// ReserveGuest is Reserve for the blocks of n, which are to be a guest.
//
// Node only.
func (st *Stage) ReserveGuest(ctx context.Context, n Need) error {
	st.filling = n.filling
	return unstaged(st.lease.reserve(ctx, n.Count, !n.filling))
}

// CacheGuest is Cache for blocks that are to be a guest.
//
// Node only.
func (st *Stage) CacheGuest() {
	st.guest = true
	st.Cache()
}

func (st *Stage) cacheGuest(a memory.Arrival) {
	shard := st.pool.chunkShard(st.part.Chunk)
	st.lease.handOver(func() memory.Status {
		if st.fetched || st.filling {
			a.Guest = true
			shard.Cache(st.part, a)
		} else if !shard.CacheGuest(st.part, a, st.pool.guestReach(), 0) {
			return memory.Busy
		}
		return memory.Done
	})
}

// HoldGuest keeps the staged chunk as a guest until Release, so that it can be sent on
// later. It reports whether there was spare memory for that.
//
// Node only.
func (st *Stage) HoldGuest() bool {
	shard := st.pool.chunkShard(st.part.Chunk)
	return st.whole() && shard.CacheGuest(st.part, memory.Arrival{}, memory.Spare, st.pool.store.uptime()+uploadHold)
}

// canKeep reports whether so many more bytes of a chunk from r's source are likely to stay in memory.
func (r *Reader) canKeep(id wire.ChunkID, bytes int64) bool {
	source, ok := r.source.(GuestSource)
	if !ok || !source.IsGuest(id) || r.ahead.filling || r.pool.guestReach() == memory.Backed {
		return true
	}
	// Other chunks are on their way, and take their memory from any shard.
	return !slices.ContainsFunc(r.pool.partition.shards, func(s *memory.Shard) bool { return s.SpareBytes() < bytes+wire.ChunkSize })
}
