package store

import (
	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// A guest is a copy of a chunk that other stores own. In both tiers, guests are evicted
// before anything else, however often they are read. A new one is never written to the
// disk, and without a disk tier or an origin it gets only spare memory. With either, it takes
// other memory if no guest is left to replace: its reader has to have it somewhere, and what
// it displaces can be had again.

// canRegain reports whether what leaves the pool's memory is not lost.
func (p *Pool) canRegain() bool { return p.hasOrigin || p.toDisk(wire.WriteDefault) }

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

// CacheGuest is Cache for blocks that are to be a guest.
//
// Node only.
func (st *Stage) CacheGuest() {
	st.guest = true
	st.Cache()
}

func (st *Stage) cacheGuest(a memory.Arrival) {
	shard := st.pool.chunkShard(st.part.Chunk)
	a.Guest = true
	st.lease.handOver(func() memory.Status {
		if st.pool.canRegain() {
			shard.Cache(st.part, a)
		} else if !shard.CacheSpare(st.part, a, 0) {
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
	return st.whole() && shard.CacheSpare(st.part, memory.Arrival{Guest: true}, st.pool.store.uptime()+uploadHold)
}

// mayTake reports whether so many bytes of others' chunks may come into memory now.
func (p *Pool) mayTake(bytes int64) bool {
	if p.canRegain() {
		return true
	}
	// Which shard gets them is not always known yet.
	for _, shard := range p.partition.shards {
		if shard.SpareBytes() < bytes {
			return false
		}
	}
	return true
}

// canKeep reports whether so many more bytes of a chunk from r's source would stay in memory.
func (r *Reader) canKeep(id wire.ChunkID, bytes int64) bool {
	source, ok := r.source.(GuestSource)
	return !ok || !source.IsGuest(id) || r.pool.mayTake(bytes+wire.ChunkSize)
}
