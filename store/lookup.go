package store

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/store/internal/table"
	"github.com/elcache/elcache/wire"
)

// LookupOptions says what is wanted of a descriptor.
type LookupOptions struct {
	// Range limits the descriptor of a large value to an excerpt: up to 1,024
	// IDs from the range's first chunk, and the tail if the range reaches it.
	wire.Range
	// Whole asks for all of the descriptor, whatever the range.
	Whole bool
	// NoPromote neither counts a use nor copies the descriptor from the disk into memory.
	NoPromote bool
	// NoWait fails with wire.CodeUnavailable where the disk would have to be read.
	NoWait bool
	// Into, if set, may be overwritten with the result, and its Tail's capacity reused.
	Into *wire.Descriptor
}

// Entry is a key's descriptor, which the caller may keep, and where it was.
type Entry struct {
	*wire.Descriptor
	Tier  wire.Tier
	Dirty bool
}

// Lookup returns k's descriptor, or wire.CodeNotFound.
func (s *Store) Lookup(ctx context.Context, k Key, o LookupOptions) (Entry, error) {
	excerpt := memory.Excerpt{Range: o.Range, Whole: o.Whole}
	// A record can move or be replaced while it is read. Each further round
	// means that this has happened again.
	for range 16 {
		f := k.shard().Lookup(k.key, excerpt, o.Into, s.nowMillis(), !o.NoPromote)
		if f.Place != memory.Nowhere && !o.NoPromote {
			s.logKey(k.key.Hash)
		}
		switch f.Place {
		case memory.Nowhere:
			return Entry{}, wire.CodeNotFound
		case memory.InMemory:
			return Entry{Descriptor: f.Descriptor, Tier: wire.TierMemory, Dirty: f.Dirty}, nil
		}
		if o.NoWait {
			return Entry{}, wire.CodeUnavailable
		}
		d, err := s.readRecord(ctx, k, f.Loc, excerpt, !o.NoPromote)
		if !errors.Is(err, disk.ErrGone) {
			return Entry{Descriptor: d, Tier: wire.TierDisk}, err
		}
	}
	return Entry{}, wire.CodeNotFound
}

func (s *Store) readRecord(ctx context.Context, k Key, loc disk.Loc, e memory.Excerpt, promote bool) (*wire.Descriptor, error) {
	if err := s.budget.Reads.Take(ctx, int64(loc.Len())); err != nil {
		return nil, unavailable("waiting to read the disk", err)
	}
	defer s.budget.Reads.Give(int64(loc.Len()))
	sp := k.pool.disk()
	key, encoded, err := sp.Read(ctx, loc)
	if disk.IsTransient(err) { // a miss would let an append or a create replace the value
		return nil, unavailable("reading the disk", err)
	} else if err != nil {
		return nil, s.missFor(ctx, err)
	}
	d := new(wire.Descriptor)
	if err := d.Parse(encoded); err != nil || !d.Whole() {
		return nil, wire.Errorf(wire.CodeInternal, "the disk holds a descriptor that does not decode: %v", err)
	}
	now := s.nowMillis()
	if !bytes.Equal(key, k.key.Bytes) || expired(d, now) {
		return nil, wire.CodeNotFound
	}
	if promote {
		if !k.shard().Promote(k.key, d, e.Range, loc, now) {
			return nil, disk.ErrGone
		}
		sp.Use(k.key.Hash)
	}
	if d.Chunked > 0 {
		body := memory.BodyOf(encoded[len(encoded)-len(d.IDs)-len(d.Tail):])
		body.Cut(d, s.arena, e)
	}
	return d, nil
}

func expired(d *wire.Descriptor, now int64) bool { return d.Expiry != 0 && d.Expiry <= now }

// missFor turns a failed read of the disk into a miss. The tier has counted and
// logged the failure, and Health reports it.
func (s *Store) missFor(ctx context.Context, err error) error {
	switch {
	case errors.Is(err, disk.ErrGone):
		return err
	case ctx.Err() != nil:
		return unavailable("reading the disk", context.Cause(ctx))
	}
	return wire.Errorf(wire.CodeNotFound, "not found: the disk cannot be read: %v", err)
}

// Peeked is the result of Peek. One can be reused, after Release.
type Peeked struct {
	Version, Alias, Size uint64 // as in the descriptor

	arena  *arena.Arena
	pinned memory.Pinned
}

// Pinned returns how many bytes of the range Peek pinned and did not copy.
func (p *Peeked) Pinned() int { return p.pinned.Length }

// Slices adds the pinned bytes to dst. They are valid until Release.
func (p *Peeked) Slices(dst [][]byte) [][]byte { return p.pinned.Slices(dst, p.arena) }

// Release ends the pin. No budget counts these bytes, so the caller must not block before it.
func (p *Peeked) Release() { p.pinned.Release(p.arena) }

const (
	peekLimit = 128 << 10
	// copyLimit is the size up to which copying the bytes is cheaper than writing them separately.
	copyLimit = 16 << 10
)

// Peek serves a read of up to 128 KiB from memory, without waiting or
// allocating. The bytes are either appended to dst or pinned in p. If ok is
// false the read needs Lookup; otherwise p.Version is 0 for a miss.
func (s *Store) Peek(k *Key, g *wire.Get, now time.Time, dst []byte, p *Peeked) (_ []byte, ok bool) {
	var q memory.PeekResult
	p.arena = s.arena
	dst, place := k.shard().Peek(&k.key, g, now.UnixMilli(), peekLimit, dst, &p.pinned, &q)
	if place != memory.InMemory {
		p.Version = 0
		return dst, place == memory.Nowhere
	}
	p.Version, p.Alias, p.Size = q.Version, q.Alias, q.Size
	if l := s.hits.Load(); l != nil && !g.NoPromote {
		l.addKey(k.key.Hash)
	}
	if q.Chunk.Size != 0 {
		use := memory.SingleRead
		if g.NoPromote {
			use = memory.NoUse
		}
		k.pool.chunkShard(q.Chunk).PinChunk(q.Chunk, q.From, q.To, use, &p.pinned)
		if p.pinned.Length < q.To-q.From {
			p.Release()
			return dst, false
		}
		if !g.NoPromote {
			k.pool.logChunk(q.Chunk.ID)
		}
	}
	if 0 < p.pinned.Length && p.pinned.Length <= copyLimit {
		var buf [2][]byte
		for _, part := range p.Slices(buf[:0]) {
			dst = append(dst, part...)
		}
		p.Release()
	}
	return dst, true
}

// Prefetch makes Peek, or TryApply if write is set, faster for up to 64 keys that are
// about to be used, by bringing their entries into the processor's cache together.
func (s *Store) Prefetch(keys []Key, write bool) {
	var shards [table.MaxPrefetch]*memory.Shard
	var buf [table.MaxPrefetch]uint64
	keys = keys[:min(len(keys), len(shards))]
	for i := range keys {
		shards[i] = keys[i].shard()
	}
	for first := range keys {
		shard, hashes := shards[first], buf[:0]
		for i := first; i < len(keys) && shard != nil; i++ {
			if shards[i] == shard {
				shards[i], hashes = nil, append(hashes, keys[i].key.Hash)
			}
		}
		if len(hashes) > 1 {
			shard.Prefetch(hashes)
			if space := keys[first].pool.disk(); write && space != nil {
				space.Prefetch(hashes)
			}
		}
	}
}
