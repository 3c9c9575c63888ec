package store

import (
	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// Use counts a use of k's descriptor for the policies of both tiers, as a read
// does, but loads nothing and never waits for the disk.
//
// Node only.
func (s *Store) Use(k Key) {
	k.shard().UseRecord(k.key)
	s.logKey(k.key.Hash)
}

// Use is Store.Use for chunks. It passes over those that the pool lacks.
//
// Node only.
func (p *Pool) Use(ids wire.IDs) {
	for i := range ids.Len() {
		c := p.chunk(ids.At(i), 0)
		p.chunkShard(c).UseChunk(c)
		p.logChunk(c.ID)
	}
}

// expectOnDisk tells the disk that a value which is being put has this chunk.
func (p *Pool) expectOnDisk(id wire.ChunkID, mode wire.WriteMode) {
	if p.toDisk(mode) || p.onDisk(id) > 0 {
		p.disk().ExpectChunk(id)
	}
}

// markFetched adjusts a chunk that came from an origin. The read that asked for it does not count
// as a second use, and the disk need not pin what can be fetched again.
func (p *Pool) markFetched(c memory.Chunk) {
	p.chunkShard(c).AwaitFirstRead(c)
	if sp := p.disk(); sp != nil {
		sp.AbandonChunk(c.ID)
	}
}
