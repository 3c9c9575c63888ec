package coordinator

import (
	"bytes"
	"context"
	"errors"
	"io"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// source finds what a reader lacks on peers and at the origin.
type source struct {
	c         *Coordinator
	key       store.Key
	pool      *store.Pool
	version   uint64
	size      uint64
	validator []byte // set for a value from an origin
	noPromote bool
	local     bool // ask nobody
}

func (s *source) Describe(ctx context.Context, span wire.Range) (*wire.Descriptor, error) {
	e, err := s.c.lookup(ctx, s.key, store.LookupOptions{Range: span, NoPromote: s.noPromote}, s.version)
	return e.Descriptor, err
}

func (s *source) Fetch(ctx context.Context, n store.Need) (store.Fetched, error) {
	if s.local {
		return store.Fetched{}, wire.Errorf(wire.CodeNotFound, "not found: chunk %v is not on this node", n.ID)
	}
	// Read-ahead calls this too, and may outlive its request.
	if err := s.c.enter(); err != nil {
		return store.Fetched{}, err
	}
	defer s.c.background.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.c.ctx, cancel)()
	var err error = wire.CodeNotFound
	f := store.Fetched{ID: n.ID, Tier: wire.TierPeer}
	if n.ID != (wire.ChunkID{}) {
		f.Stage, err = s.fromPeers(ctx, n)
	}
	if s.validator == nil || !errors.Is(err, wire.CodeNotFound) {
		return f, err
	}
	return s.fromOrigin(ctx, n)
}

// maxFills bounds how often a chunk can be evicted before its reader has it.
const maxFills = 16

func (s *source) fromOrigin(ctx context.Context, n store.Need) (f store.Fetched, err error) {
	for range maxFills {
		if f.ID, f.Tier, err = s.c.fill(ctx, s, n); err != nil {
			return f, err
		}
		if n.ID = f.ID; s.pool.Chunk(f.ID).Covers(0, n.Size) {
			if f.Tier == wire.TierPeer { // an earlier fill has put it here
				f.Tier = wire.TierMemory
			}
			return f, nil
		}
		if f.Stage, err = s.fromPeers(ctx, n); !errors.Is(err, wire.CodeNotFound) {
			return f, err
		}
	}
	return f, wire.Errorf(wire.CodeUnavailable, "unavailable: the pool %q is too small for its readers: chunks are evicted as fast as they come", s.pool.Prefix())
}

func (s *source) fromPeers(ctx context.Context, n store.Need) (*store.Stage, error) {
	ctx, cancel := s.c.step(ctx)
	defer cancel()
	return s.c.Cluster.Fetch(ctx, s.pool, n, s.noPromote)
}

// Chunk is the start of the answer to a GetChunk.
type Chunk struct {
	*store.Reader
	Pool *store.Pool
	Sums []byte // of all blocks
}

// GetChunk opens a range of a chunk, and pins its first bytes.
func (c *Coordinator) GetChunk(ctx context.Context, g *wire.GetChunk) (Chunk, error) {
	pool := c.Store.Pool(g.Pool)
	if len(g.Pool) == 0 && !g.Local && pool.Chunk(g.ID).Size == 0 {
		for _, p := range c.Store.Pools() {
			if p.Chunk(g.ID).Size > 0 {
				pool = p
			}
		}
	}
	src := &source{c: c, pool: pool, noPromote: g.NoPromote, local: g.Local}
	size, sums, err := c.measure(ctx, src, g)
	if err != nil {
		return Chunk{}, err
	}
	d := &wire.Descriptor{Size: uint64(size), Chunked: uint64(size), IDs: bytes.Clone(g.ID[:])}
	r := pool.NewReader(store.Entry{Descriptor: d}, src, g.NoPromote)
	if err := r.Select(wire.Range{Offset: uint64(g.Offset), Length: uint64(g.Length)}); err != nil {
		return Chunk{}, err
	}
	// The reply is one frame, so a gap must show before it starts.
	if g.Local && len(r.Missing()) > 0 {
		_, err = src.Fetch(ctx, store.Need{ID: g.ID})
	} else if _, err = r.Next(ctx, wire.ChunkSize); errors.Is(err, io.EOF) {
		err = nil
	}
	return Chunk{Reader: r, Pool: pool, Sums: sums}, err
}

// measure returns the length of a chunk and, if g wants them, its blocks' hashes.
func (c *Coordinator) measure(ctx context.Context, src *source, g *wire.GetChunk) (size int, sums []byte, err error) {
	if size = src.pool.Chunk(g.ID).Size; size > 0 && !g.Hashes {
		return size, nil, nil
	}
	step, cancel := c.step(ctx)
	defer cancel()
	if size, sums, err = src.pool.Sums(step, g.ID); !errors.Is(err, wire.CodeNotFound) {
		return size, sums, err
	}
	// Any block comes with the hashes. The first one always exists.
	f, err := src.Fetch(ctx, store.Need{ID: g.ID, Count: 1})
	if err != nil {
		return 0, nil, err
	}
	if f.Stage == nil {
		return src.pool.Sums(step, g.ID)
	}
	defer f.Stage.Close()
	size, sums = f.Stage.Sums()
	return size, sums, nil
}
