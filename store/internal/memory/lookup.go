package memory

import (
	"cmp"

	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/store/internal/table"
	"github.com/elcache/elcache/wire"
)

// Place is where a key's descriptor is.
type Place uint8

// The places.
const (
	Nowhere Place = iota
	InMemory
	OnDisk
)

// Found is the result of Lookup.
type Found struct {
	Place      Place
	Descriptor *wire.Descriptor // if InMemory; the caller's own
	Dirty      bool
	Loc        disk.Loc // if OnDisk
}

func (s *Shard) space(i Space) *disk.Space {
	if len(s.Spaces) == 0 {
		return nil
	}
	return s.Spaces[i]
}

func (s *Shard) locate(k Key) (disk.Loc, Place) {
	if sp := s.space(k.Space); sp != nil {
		if loc, ok := sp.Locate(k.Hash); ok {
			return loc, OnDisk
		}
	}
	return disk.Loc{}, Nowhere
}

// Lookup copies an excerpt of k's descriptor, or says where else it is. It reuses into,
// unless that is nil.
func (s *Shard) Lookup(k Key, e Excerpt, into *wire.Descriptor, now int64, warm bool) (f Found) {
	d := into
	if d == nil {
		d = new(wire.Descriptor)
	}
	e.room = d.Tail[:0]
	var rec record
	s.mu.Lock()
	r, n := s.find(&k, now, d, &rec)
	if r == 0 {
		f.Loc, f.Place = s.locate(k)
		s.mu.Unlock()
		return f
	}
	if warm && !s.continues(r, d, e.Range) {
		s.touch(r, n, k.Space)
	}
	f = Found{Place: InMemory, Descriptor: d, Dirty: n.Pins&pinDirty != 0}
	if rec.inline != nil {
		rec.Cut(d, s.Arena, e)
		s.mu.Unlock()
		return f
	}
	// A large body is copied outside the lock.
	d.CloneHead()
	var all Pinned
	rec.pin(s.Arena, 0, rec.length, &all)
	rec.blocks = all.Blocks
	s.mu.Unlock()
	rec.Cut(d, s.Arena, e)
	all.Release(s.Arena)
	return f
}

// PeekResult is what Peek found out.
type PeekResult struct {
	Version, Alias, Size uint64
	// Chunk, if its Size is not 0, holds the range at [From, To).
	Chunk    Chunk
	From, To int
}

// Peek answers a read of at most limit bytes without allocating. It appends the bytes to dst, or
// pins them in p, or names their chunk in q.Chunk. It returns OnDisk for every read that needs the
// slow path, even if the record is in memory.
func (s *Shard) Peek(k *Key, g *wire.Get, now int64, limit uint64, dst []byte, p *Pinned, q *PeekResult) ([]byte, Place) {
	var d wire.Descriptor
	s.mu.Lock()
	defer s.mu.Unlock()
	var rec record
	r, n := s.find(k, now, &d, &rec)
	if r == 0 {
		_, place := s.locate(*k)
		return dst, place
	}
	if g.Offset > d.Size || (g.Version != 0 && g.Version != cmp.Or(d.Alias, d.Version)) || (d.Fresh != 0 && d.Fresh <= now) {
		return dst, OnDisk
	}
	start, end := g.Offset, d.Size
	if g.Length != 0 && g.Length < end-start {
		end = start + g.Length
	}
	q.Version, q.Alias, q.Size, q.Chunk.Size = d.Version, d.Alias, d.Size, 0
	switch index := int(start / wire.ChunkSize); {
	case end-start > limit:
		return dst, OnDisk
	case start >= d.Chunked:
		from := rec.length - int(d.Size-start)
		if to := from + int(end-start); rec.inline != nil {
			dst = append(dst, rec.inline[from:to]...)
		} else if from < to {
			rec.pin(s.Arena, from, to, p)
		}
	case end <= min(d.Chunked, uint64(index+1)*wire.ChunkSize):
		base := uint64(index) * wire.ChunkSize
		rec.appendTo(q.Chunk.ID[:0], s.Arena, index*wire.IDSize, (index+1)*wire.IDSize)
		q.Chunk.Size, q.Chunk.Space = int(min(wire.ChunkSize, d.Chunked-base)), k.Space
		q.From, q.To = int(start-base), int(end-base)
	default:
		return dst, OnDisk
	}
	if !g.NoPromote && !s.continues(r, &d, g.Range) {
		s.touch(r, n, k.Space)
	}
	return dst, InMemory
}

// Prefetch prepares for lookups of up to table.MaxPrefetch keys.
func (s *Shard) Prefetch(hashes []uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.t.Prefetch(hashes)
}

// Visit is called with a key and its descriptor's head, which are valid only until it returns. It
// runs under the shard's lock.
type Visit func(key []byte, head *wire.Descriptor)

// A walk holds the lock for so many buckets, or bytes that its visitor may copy.
const (
	walkStep  = 256
	walkBytes = 32 << 10
)

// Walk visits some records and whole chunks, and returns the cursor to go on
// from, or 0 at the end. Either visitor may be nil.
func (s *Shard) Walk(cursor uint64, records Visit, chunks func(Chunk)) uint64 {
	var d wire.Descriptor
	s.mu.Lock()
	defer s.mu.Unlock()
	for buckets, shown := 0, 0; buckets < walkStep && shown < walkBytes; buckets++ {
		cursor = s.t.Walk(cursor, func(r table.Ref) {
			switch n := s.t.Node(r); {
			case n.Ghost():
			case n.Flags&flagChunk == 0 && records != nil:
				rec := s.recordAt(r)
				rec.decode(&d)
				records(rec.key, &d)
				shown += len(rec.key) + d.HeadBytes()
			case n.Flags&flagChunk != 0 && chunks != nil:
				if c := s.chunkAt(r); c.whole() {
					chunks(Chunk{ID: c.id, Size: int(n.Length), Space: c.space})
				}
			}
		})
		if cursor == 0 {
			break
		}
	}
	return cursor
}
