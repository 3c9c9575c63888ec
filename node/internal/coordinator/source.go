package coordinator

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"sync/atomic"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// source implements store.Source: it gets what a reader lacks from peers, or else from the origin.
type source struct {
	c         *Coordinator
	key       store.Key
	pool      *store.Pool
	version   uint64
	size      uint64
	noPromote bool
	local     bool // do not ask peers or the origin

	// The rest is for a value from an origin.
	validator atomic.Pointer[[]byte] // of its descriptor, which changes if it is fetched again in one piece
	following atomic.Pointer[following]
	small     bool // the read is of a few blocks
	warming   bool // the read is to end only when its chunk is stored
}

// Describe returns another excerpt of the version that is being read.
func (s *source) Describe(ctx context.Context, span wire.Range) (*wire.Descriptor, error) {
	e, err := s.c.lookup(ctx, s.key, store.LookupOptions{Range: span, NoPromote: s.noPromote}, s.version)
	return e.Descriptor, err
}

// Fetch asks the chunk's owners, unless the chunk has no ID yet or its download is being followed.
func (s *source) Fetch(ctx context.Context, n store.Need) (store.Fetched, error) {
	if s.local {
		return store.Fetched{}, wire.Errorf(wire.CodeNotFound, "not found: chunk %v is not on this node", n.ID)
	}
	// Read-ahead calls this too and may outlive its request, so Close must wait for it.
	if err := s.c.beginWork(); err != nil {
		return store.Fetched{}, err
	}
	defer s.c.background.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.c.ctx, cancel)()
	var err error = wire.CodeNotFound
	f := store.Fetched{ID: n.ID, Tier: wire.TierPeer}
	if last := s.following.Load(); n.ID != (wire.ChunkID{}) && (last == nil || last.index != n.Index) {
		f.Stage, err = s.fromPeers(ctx, n)
	}
	if s.validator.Load() == nil || !errors.Is(err, wire.CodeNotFound) {
		return f, err
	}
	return s.fromOrigin(ctx, n)
}

// IsUnowned is the optional method of a store.Source. A chunk that has yet to come from an origin has no owners.
func (s *source) IsUnowned(id wire.ChunkID) bool {
	return id != wire.ChunkID{} && s.c.Cluster.IsUnowned(s.pool, id)
}

func (s *source) fromPeers(ctx context.Context, n store.Need) (*store.Stage, error) {
	ctx, cancel := s.c.stepContext(ctx)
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
	if d := c.downloadNamedBy(g); d != nil {
		return openChunk(ctx, d.object.key.Pool(), arriving{d}, g, d.size)
	}
	pool := c.Store.Pool(g.Pool)
	if len(g.Pool) == 0 && !g.Local && pool.Chunk(g.ID).Size == 0 {
		for _, p := range c.Store.Pools() {
			if p.Chunk(g.ID).Size > 0 {
				pool = p
			}
		}
	}
	src := &source{c: c, pool: pool, noPromote: g.NoPromote, local: g.Local}
	size, sums, err := c.chunkSize(ctx, src, g)
	if err != nil {
		return Chunk{}, err
	}
	// The reply is a single frame, which cannot report an error once it has begun. So a missing
	// block must be found now.
	end := min(int(g.Offset)+int(cmp.Or(g.Length, wire.ChunkSize)), size)
	if g.Local && int(g.Offset) < end && !pool.Chunk(g.ID).Covers(int(g.Offset), end) {
		_, err = src.Fetch(ctx, store.Need{ID: g.ID})
		return Chunk{}, err
	}
	chunk, err := openChunk(ctx, pool, src, g, size)
	chunk.Sums = sums
	return chunk, err
}

// downloadNamedBy returns the download that a peer's request names, or nil.
func (c *Coordinator) downloadNamedBy(g *wire.GetChunk) *download {
	if !g.Local || !g.NoPromote || g.Hashes {
		return nil
	}
	return c.downloads.find(g.ID)
}

func openChunk(ctx context.Context, pool *store.Pool, src store.Source, g *wire.GetChunk, size int) (Chunk, error) {
	d := &wire.Descriptor{Size: uint64(size), Chunked: uint64(size), IDs: bytes.Clone(g.ID[:])}
	r := pool.NewReader(store.Entry{Descriptor: d}, src, g.NoPromote)
	err := r.Select(wire.Range{Offset: uint64(g.Offset), Length: uint64(g.Length)})
	if err == nil {
		_, err = r.Next(ctx, wire.ChunkSize)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		_ = r.Close() // it cannot fail
		return Chunk{}, err
	}
	return Chunk{Reader: r, Pool: pool}, nil
}

// chunkSize returns the length of a chunk and, if g wants them, its blocks' hashes.
func (c *Coordinator) chunkSize(ctx context.Context, src *source, g *wire.GetChunk) (size int, sums []byte, err error) {
	size = src.pool.Chunk(g.ID).Size
	if size > 0 && !g.Hashes {
		return size, nil, nil
	}
	step, cancel := c.stepContext(ctx)
	defer cancel()
	size, sums, err = src.pool.Sums(step, g.ID)
	if !errors.Is(err, wire.CodeNotFound) {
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
