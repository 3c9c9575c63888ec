package coordinator

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Want is how much of a value a request needs.
type Want uint8

// The wants.
const (
	WantDescriptor Want = iota
	WantPresence        // that the range's chunks are there
	WantBytes
)

// Choose picks the range to read, once the value's size and version are known.
type Choose func(d *wire.Descriptor) (wire.Range, Want)

// Value is an open value, which its caller must close.
type Value struct {
	*store.Reader
	First wire.Tier // where the range's first byte is

	lender *Coordinator // which gets the descriptor back, after GetRecycled
}

// Release lets go of all that v has pinned or read ahead.
func (v Value) Release() {
	_ = v.Close() // it cannot fail
	if v.lender != nil {
		v.lender.recycle(v.Descriptor())
	}
}

// errReplaced ends a read whose version has been replaced.
var errReplaced = wire.Errorf(wire.CodeConflict, "the value was replaced while it was being read")

// get opens a value. When it returns, the first bytes of the chosen range are
// pinned and the chunks of the rest have been seen, so a read that is going to
// miss mostly does so here. g.Range is only a hint for the first lookup, and so is read,
// which is nil if no bytes will be wanted. The reader keeps k. known is the descriptor
// if the caller has looked it up already.
func (c *Coordinator) get(ctx context.Context, k store.Key, g *wire.Get, read *wire.Range, known store.Entry, choose Choose) (Value, error) {
	const tries = 4 // each further one means that the value has changed again
	for try := 1; ; try++ {
		e, err := c.lookupAfter(ctx, k, known, store.LookupOptions{Range: g.Range, NoPromote: g.NoPromote}, read, g.Version)
		if err != nil {
			return Value{}, err
		}
		if try > 1 && c.readThrough(k.Pool(), e.Descriptor) { // the last try has had it fetched
			e.Tier = wire.TierOrigin
		}
		known = store.Entry{}
		src := c.source(k, e.Descriptor, g.NoPromote)
		v := Value{Reader: k.Pool().NewReader(e, src, g.NoPromote), First: e.Tier}
		span, want := choose(e.Descriptor)
		if want == WantDescriptor {
			return v, nil
		}
		if err = v.Select(span); err != nil {
			return Value{}, err
		}
		if want == WantPresence {
			v.First, err = c.presence(ctx, k.Pool(), v)
		} else if err = c.prime(ctx, g, src, v.Reader); err == nil {
			v.First = v.Tier()
		}
		if err == nil {
			return v, nil
		}
		v.Release()
		// An overwrite cools the old chunks, which then are the first to go.
		if errors.Is(err, wire.CodeNotFound) && try < tries {
			if _, again := c.lookup(ctx, k, replication.HeadOnly, e.Version); errors.Is(again, wire.CodeConflict) {
				err = again
			}
		}
		if !errors.Is(err, wire.CodeConflict) || (g.Version != 0 && !errors.Is(err, errRefilled)) || try == tries {
			return Value{}, err
		}
	}
}

// GetWithin opens a value for a reader whose descriptor held must pay for. If there is no
// room for that, it lets go of it, waits, and looks it up again.
func (c *Coordinator) GetWithin(ctx context.Context, held *governor.Reservation, k store.Key, g *wire.Get, choose Choose) (Value, error) {
	return c.Resume(ctx, held, k, g, store.Entry{}, choose)
}

// Resume is GetWithin for a caller that may have looked the descriptor up already.
func (c *Coordinator) Resume(ctx context.Context, held *governor.Reservation, k store.Key, g *wire.Get, known store.Entry, choose Choose) (Value, error) {
	// A long suffix would have to be found from the size first.
	if isSuffix(g.Range) && g.Length > smallBytes {
		return c.getWithin(ctx, held, k, g, nil, known, choose)
	}
	return c.getWithin(ctx, held, k, g, &g.Range, known, choose)
}

func (c *Coordinator) getWithin(ctx context.Context, held *governor.Reservation, k store.Key, g *wire.Get, read *wire.Range, known store.Entry, choose Choose) (Value, error) {
	for fetched := false; ; known = (store.Entry{}) {
		lacking := 0
		v, err := c.get(ctx, k, g, read, known, func(d *wire.Descriptor) (wire.Range, Want) {
			if size := d.HeadBytes() + len(d.IDs) + len(d.Tail); !held.Try(size) {
				lacking = size
				return wire.Range{}, WantDescriptor
			}
			return choose(d)
		})
		if fetched = fetched || v.First == wire.TierOrigin; fetched {
			v.First = wire.TierOrigin // the next round finds it cached
		}
		if lacking == 0 {
			return v, err
		}
		if err := held.Await(ctx, lacking); err != nil {
			return Value{}, err
		}
	}
}

// lookup returns k's descriptor under its public version, which must be the given
// one unless that is 0.
func (c *Coordinator) lookup(ctx context.Context, k store.Key, o store.LookupOptions, version uint64) (store.Entry, error) {
	return c.lookupAfter(ctx, k, store.Entry{}, o, nil, version)
}

// lookupAfter is lookup, which goes on from e if that has a descriptor. read is as for get.
func (c *Coordinator) lookupAfter(ctx context.Context, k store.Key, e store.Entry, o store.LookupOptions, read *wire.Range, version uint64) (_ store.Entry, err error) {
	if e.Descriptor == nil {
		e, err = c.Cluster.Lookup(ctx, k, o)
	}
	if c.HasOrigin(k.Pool()) {
		e, err = c.lookupThrough(ctx, k, o, read, e, err, nil)
	}
	if err != nil {
		return store.Entry{}, err
	}
	if e.Version = replication.PublicVersion(e.Descriptor); version != 0 && e.Version != version {
		return store.Entry{}, errReplaced
	}
	if len(e.Metadata) == 0 && e.Fresh != 0 { // it was cached before the upgrade
		e.Metadata = origin.MetadataIn(originsOf(e.Validator))
	}
	return e, nil
}

// descriptorCost returns the heap that the whole descriptor of a value of that size
// takes while it is used, with its copies.
func descriptorCost(size uint64) int64 { return 4 * wire.IDSize * int64(wire.Chunks(size)) }

// lookupWhole returns a whole descriptor, to be used until done. That of a huge
// value takes megabytes of heap, so few are out at once.
func (c *Coordinator) lookupWhole(ctx context.Context, lookup func(store.LookupOptions) (store.Entry, error)) (e store.Entry, done func(), err error) {
	if e, err = lookup(store.LookupOptions{NoPromote: true}); err != nil || e.Whole() {
		return e, func() {}, err
	}
	share, cost := c.Store.Budget().Requests, descriptorCost(e.Chunked)
	if err := share.Take(ctx, cost); err != nil {
		return e, nil, wire.Errorf(wire.CodeUnavailable, "unavailable: waiting for other requests about large values: %v", err)
	}
	if e, err = lookup(store.LookupOptions{Whole: true, NoPromote: true}); err != nil {
		share.Give(cost)
		return e, nil, err
	}
	return e, func() { share.Give(cost) }, nil
}

func (c *Coordinator) reader(k store.Key, e store.Entry, noPromote bool) *store.Reader {
	return k.Pool().NewReader(e, c.source(k, e.Descriptor, noPromote), noPromote)
}

func (c *Coordinator) source(k store.Key, d *wire.Descriptor, noPromote bool) *source {
	src := &source{c: c, key: k, pool: k.Pool(), version: d.Version, size: d.Size, noPromote: noPromote}
	if c.readThrough(k.Pool(), d) {
		src.validator.Store(new(d.Validator))
	}
	return src
}

func (c *Coordinator) readThrough(pool *store.Pool, d *wire.Descriptor) bool {
	return d.Fresh != 0 && c.HasOrigin(pool)
}

// prime pins the first bytes of r's range.
func (c *Coordinator) prime(ctx context.Context, g *wire.Get, src *source, r *store.Reader) (err error) {
	d, span := r.Descriptor(), r.Remaining()
	switch {
	case c.readThrough(src.pool, d):
		src.small = span.Length <= smallBytes
		// This is how `elcache-cli warm` has always asked for a chunk.
		src.warming = g.Version != 0 && span.Length == 1 && span.Offset%wire.ChunkSize == 0
		depth := c.depth(src.key)
		r.SetOriginReadAhead(depth)
		defer func() {
			if err == nil && !g.NoPromote {
				c.readAheadOfRun(ctx, src, r, c.runs.note(src.key, span, g.Continued, depth, time.Now()))
			}
		}()
		err = src.awaitFirstGap(ctx, r)
	case span.Offset%wire.ChunkSize+span.Length > wire.ChunkSize: // one chunk is seen by reading it
		err = c.seeChunks(ctx, src.pool, r)
	}
	if err == nil {
		if _, err = r.Next(ctx, wire.ChunkSize); errors.Is(err, io.EOF) {
			return nil
		}
	}
	return err
}

// depth returns how many chunks of read-ahead keep an origin's connections busy: a span for
// each, and half as much again, so that the next ones are waiting when those end.
func (c *Coordinator) depth(k store.Key) int { return c.originOf(k).Concurrency() * maxSpan * 3 / 2 }

// readAheadOfRun has a range of r's value fetched for the requests that follow r's.
func (c *Coordinator) readAheadOfRun(ctx context.Context, src *source, r *store.Reader, span wire.Range) {
	d := r.Descriptor()
	if span.Length == 0 || span.Offset >= d.Chunked {
		return
	}
	if _, _, ok := d.Chunk(wire.Chunks(min(span.Offset+span.Length, d.Chunked)) - 1); !ok {
		excerpt, err := src.Describe(ctx, span)
		if err != nil {
			return // it is left for those requests to meet
		}
		r = src.pool.NewReader(store.Entry{Descriptor: excerpt}, src, false)
	}
	c.runs.putOff(src.key, r.Prefetch(span))
}

// presence returns where the first byte of v's range is, without reading it.
func (c *Coordinator) presence(ctx context.Context, pool *store.Pool, v Value) (wire.Tier, error) {
	d, at := v.Descriptor(), v.Remaining().Offset
	through := c.readThrough(pool, d)
	if !through {
		if err := c.seeChunks(ctx, pool, v.Reader); err != nil {
			return 0, err
		}
	}
	id, _, known := d.Chunk(int(at / wire.ChunkSize))
	switch state := pool.Chunk(id); {
	case at >= d.Chunked || !known:
		return v.First, nil
	case id == wire.ChunkID{}:
		return wire.TierOrigin, nil
	case state.Memory&(1<<(at%wire.ChunkSize/wire.BlockSize)) != 0:
		return wire.TierMemory, nil
	case state.Disk:
		return wire.TierDisk, nil
	case through:
		if i, err := c.firstGone(ctx, pool, id[:]); err != nil || i == 0 {
			return wire.TierOrigin, err
		}
	}
	return wire.TierPeer, nil
}

// seeChunks fails if a chunk of r's range is on no node.
func (c *Coordinator) seeChunks(ctx context.Context, pool *store.Pool, r *store.Reader) error {
	missing := r.Missing()
	i, err := c.firstGone(ctx, pool, missing)
	if err == nil && i >= 0 {
		return wire.Errorf(wire.CodeNotFound, "not found: the value's chunk %v has been evicted", missing.At(i))
	}
	return err
}

// firstGone returns the index of the first chunk that none of its owners has, or -1.
func (c *Coordinator) firstGone(ctx context.Context, pool *store.Pool, ids wire.IDs) (int, error) {
	if len(ids) == 0 {
		return -1, nil
	}
	ctx, cancel := c.step(ctx)
	defer cancel()
	return c.Cluster.FirstGone(ctx, pool, ids)
}
