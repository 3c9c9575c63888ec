package store

import (
	"math"

	"github.com/elcache/elcache/wire"
)

// shardOverhead is what a memory shard needs beside its chunks' blocks.
const shardOverhead = 4 * wire.BlockSize

// Capacity returns the size of the largest value that can be expected to fit here,
// if it is written in mode m and all else is evicted for it.
func (p *Pool) Capacity(m wire.WriteMode) int64 {
	shards := len(p.partition.shards)
	inMemory := SpreadCapacity((p.partition.size+p.borrowable())/int64(shards)-shardOverhead, 1/float64(shards), shards)
	if p.toDisk(m) {
		return max(inMemory, p.disk().ChunkCapacity()+p.disk().Borrowable()/64*63) // less the chunks' hashes and files
	}
	return inMemory
}

// borrowable returns the memory beyond its budget that the pool has, or could get now.
func (p *Pool) borrowable() int64 {
	part := p.partition
	if !part.borrows {
		return 0
	}
	bytes := p.store.commons.Idle() - part.size
	for _, shard := range part.shards {
		bytes += blockBytes(shard.Blocks())
	}
	return max(bytes, 0)
}

// SpreadCapacity returns the size of the largest value that is expected to fit when its
// chunks are spread by their hashes over so many places, such as shards or nodes, each
// of which has room bytes and gets the given share of the chunks.
//
// Node only.
func SpreadCapacity(room int64, share float64, places int) int64 {
	if share >= 1 {
		return room
	}
	// A place gets a binomial number of chunks, and the fullest of k places is about
	// sqrt(2 ln k) deviations above the mean. So mean + margin*sqrt(mean) = room.
	margin := math.Sqrt(2 * math.Log(float64(places)) * (1 - share))
	root := (math.Sqrt(margin*margin+4*float64(room)/wire.ChunkSize) - margin) / 2
	return max(room, int64(min(root*root/share*wire.ChunkSize, wire.MaxValue)))
}

// SharesChunks reports whether the two pools keep their chunks together, so that the
// store cannot tell whose a chunk is.
//
// Node only.
func (p *Pool) SharesChunks(other *Pool) bool { return p.space == other.space }
