package store

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// maxHits is about the most keys, and the most chunks, that TakeHits returns. Further hits go
// unrecorded, so under load the log is a sample in which the hottest entries are likeliest.
const maxHits = 4096

// Hits lists the entries that have been used, each once. Stores exchange them so that a copy which
// is read elsewhere is not evicted here as idle.
//
// Node only.
type Hits struct {
	Keys   []uint64 // the wire.KeyPoint of each key
	Chunks map[*Pool]wire.IDs
	// Ranges has the chunks of the ranges that were read to their ends, one range after another.
	// Concurrent reads leave their chunks interleaved in a policy's order, and differently in each
	// store, so each store would evict a part of a different value. Renewing the chunks in this
	// order makes all stores agree on which value is oldest.
	Ranges map[*Pool]wire.IDs
}

// hitLog collects Hits. Only an entry's first hit takes the lock.
type hitLog struct {
	keys, chunks, ranges hashSet

	mu          sync.Mutex
	hits        Hits
	rangeChunks int
}

// hashSet is a set of up to about maxHits hashes, with open addressing.
type hashSet struct {
	count atomic.Int32
	slots [2 * maxHits]atomic.Uint64
}

// add reports whether it has added the hash.
func (s *hashSet) add(hash uint64) bool {
	const maxProbes = 32
	if s.count.Load() >= maxHits {
		return false
	}
	for i := range uint64(maxProbes) {
		slot := &s.slots[(hash+i)%uint64(len(s.slots))]
		switch held := slot.Load(); {
		case held == hash:
			return false
		case held == 0 && slot.CompareAndSwap(0, hash):
			s.count.Add(1)
			return true
		}
	}
	return false
}

func (s *hashSet) clear() {
	if s.count.Load() == 0 {
		return
	}
	for i := range s.slots {
		if s.slots[i].Load() != 0 {
			s.slots[i].Store(0)
		}
	}
	s.count.Store(0)
}

// LogHits turns the log of hits on or off. The log records every read and every call of Use.
//
// Node only.
func (s *Store) LogHits(on bool) {
	if !on {
		s.hits.Store(nil)
	} else if s.hits.Load() == nil {
		s.hits.Store(new(hitLog))
	}
}

// TakeHits empties the log of hits, and returns what it had.
//
// Node only.
func (s *Store) TakeHits() (hits Hits) {
	l := s.hits.Load()
	if l == nil {
		return hits
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	hits, l.hits = l.hits, hits
	l.keys.clear()
	l.chunks.clear()
	l.ranges.clear()
	l.rangeChunks = 0
	return hits
}

func (s *Store) logKey(point uint64) {
	if l := s.hits.Load(); l != nil {
		l.addKey(point)
	}
}

func (l *hitLog) addKey(point uint64) {
	if !l.keys.add(point) {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.hits.Keys = append(l.hits.Keys, point)
}

func (p *Pool) logChunk(id wire.ChunkID) {
	l := p.store.hits.Load()
	if l == nil || !l.chunks.add(p.chunk(id, 0).Hash()) {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.hits.Chunks == nil {
		l.hits.Chunks = map[*Pool]wire.IDs{}
	}
	l.hits.Chunks[p] = l.hits.Chunks[p].Add(id)
}

// logHit logs the reader's first step in a chunk. It leaves out a chunk that came from the source,
// because the store that served it has logged the hit.
func (r *Reader) logHit(q *request, tier wire.Tier) {
	if r.noPromote || r.chunk == q.index || tier > wire.TierDisk {
		return
	}
	if f := r.ahead.current(q.index); f == nil || !f.fetched {
		r.pool.logChunk(q.ID)
	}
}

// logRange logs what r has read of its descriptor's excerpt.
func (r *Reader) logRange() {
	if !r.noPromote && r.pos > r.start {
		r.pool.LogRange(r.entry.Descriptor, wire.Range{Offset: r.start, Length: r.pos - r.start})
	}
}

// LogRange adds a range that has been read to the log of hits, as far as the excerpt d goes.
//
// Node only.
func (p *Pool) LogRange(d *wire.Descriptor, span wire.Range) {
	l := p.store.hits.Load()
	first, end := max(int(span.Offset/wire.ChunkSize)-d.First, 0), min(wire.Chunks(span.Offset+span.Length)-d.First, d.IDs.Len())
	if l == nil || end-first < 2 || !l.ranges.add(d.IDs.At(first).Point()^d.IDs.At(end-1).Point()>>1) {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.rangeChunks >= maxHits {
		return
	}
	if l.hits.Ranges == nil {
		l.hits.Ranges = map[*Pool]wire.IDs{}
	}
	end = min(end, first+maxHits)
	l.rangeChunks += end - first
	l.hits.Ranges[p] = append(l.hits.Ranges[p], d.IDs[first*wire.IDSize:end*wire.IDSize]...)
}

// CountHits counts another store's hits as uses of the copies here. It loads nothing, and
// does not add them to the log.
//
// Node only.
func (s *Store) CountHits(hits Hits) {
	spaceOf := func(key []byte) memory.Space { return s.Pool(key).space }
	for _, point := range hits.Keys {
		inMemory := func(p *partition) bool { return p.shard(point).UsePoint(point, spaceOf) }
		if !slices.ContainsFunc(s.partitions, inMemory) {
			for _, sp := range s.spaces {
				sp.Use(point)
			}
		}
	}
	for p, ids := range hits.Chunks {
		for i := range ids.Len() {
			c := p.chunk(ids.At(i), 0)
			p.chunkShard(c).UseChunk(c)
		}
	}
	for p, ids := range hits.Ranges {
		for i := range ids.Len() {
			c := p.chunk(ids.At(i), 0)
			p.chunkShard(c).RenewChunk(c)
		}
	}
}
