package store

import (
	"bytes"

	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// Reason says why an entry left.
type Reason uint8

// The reasons.
const (
	Evicted  = Reason(memory.Evicted) // for room, or on request
	Expired  = Reason(memory.Expired)
	Deleted  = Reason(memory.Deleted)
	Replaced = Reason(memory.Replaced) // by a newer version
	Corrupt  = Replaced + 1
)

func (r Reason) String() string {
	return [...]string{"evicted", "expired", "deleted", "replaced", "corrupt"}[min(r, Corrupt)]
}

// Eviction reports an entry that left memory, the cache, or both.
type Eviction struct {
	Key    []byte       // of a descriptor; nil for a chunk
	Chunk  wire.ChunkID // of a chunk
	Pool   string       // the pool's prefix
	Reason Reason
	// LeftMemory is false for an entry that was on the disk only.
	LeftMemory bool
	// LeftCache is false while the disk still has the entry. If both tiers drop
	// it at the same moment, each may say true.
	LeftCache bool
}

// leftMemory calls OnEvict for an entry that has left a shard.
func (s *Store) leftMemory(part *partition, d memory.Departure) {
	pool := s.Pool(d.Key)
	if d.Key == nil {
		pool = s.poolOf(part, d.Space)
	}
	onDisk := false
	switch sp := pool.disk(); {
	case sp == nil || d.Cause == memory.Deleted || d.Cause == memory.Replaced:
	case d.Key == nil:
		_, onDisk = sp.HasChunk(d.ID)
	default:
		_, onDisk = sp.Locate(wire.KeyPoint(d.Key))
	}
	s.opts.OnEvict(Eviction{Key: d.Key, Chunk: d.ID, Pool: pool.prefix, Reason: Reason(d.Cause), LeftMemory: true, LeftCache: !onDisk})
}

// leftDisk calls OnEvict for an entry that has left the disk, unless memory still has it.
func (s *Store) leftDisk(space int, key []byte, id wire.ChunkID, why disk.Reason) {
	pool := s.Pool(key)
	if key == nil {
		pool = s.poolOf(nil, memory.Space(space))
	}
	switch c := pool.chunk(id, 0); {
	case len(pool.partition.shards) == 0: // recovery is trimming the disk
	case key == nil && pool.chunkShard(c).Presence(c, nil).Size > 0:
		return
	case key != nil:
		// At time 0 nothing has expired: memory reports such an entry itself.
		k := s.Key(key)
		if k.shard().Lookup(k.key, memory.Excerpt{}, nil, 0, false).Place == memory.InMemory {
			return
		}
	}
	e := Eviction{Key: bytes.Clone(key), Chunk: id, Pool: pool.prefix, LeftCache: true}
	switch why {
	case disk.Expired:
		e.Reason = Expired
	case disk.Corrupt:
		e.Reason = Corrupt
	}
	s.opts.OnEvict(e)
}
