package store

import (
	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/wire"
)

// shardOverhead is what a memory shard needs beside its chunks' blocks.
const shardOverhead = 4 * wire.BlockSize

// Capacity returns the size of the largest value that can be expected to fit here,
// if it is written in mode m and all else is evicted for it.
func (p *Pool) Capacity(m wire.WriteMode) int64 {
	shards := len(p.partition.shards)
	inMemory := budget.SpreadCapacity((p.partition.size+p.borrowable())/int64(shards)-shardOverhead, 1/float64(shards), shards)
	if p.toDisk(m) {
		return max(inMemory, p.disk().ChunkCapacity()+p.disk().Borrowable()/64*63) // a 64th goes to the chunks' hashes and files
	}
	return inMemory
}

// borrowable returns the memory beyond its budget that the pool has, or could get now.
func (p *Pool) borrowable() int64 {
	part := p.partition
	if !part.borrows {
		return 0
	}
	bytes := p.store.idleRoom.Idle() - part.size
	for _, shard := range part.shards {
		bytes += blockBytes(shard.Blocks())
	}
	return max(bytes, 0)
}

// SharesChunks reports whether the two pools keep their chunks together, so that the
// store cannot tell whose a chunk is.
//
// Node only.
func (p *Pool) SharesChunks(other *Pool) bool { return p.space == other.space }
