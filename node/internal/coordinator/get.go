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

	recycler *Coordinator // which gets the descriptor back, after GetRecycled
}

// Release lets go of all that v has pinned or read ahead.
func (v Value) Release() {
	_ = v.Close() // it cannot fail
	if v.recycler != nil {
		v.recycler.recycle(v.Descriptor())
	}
}

// errReplaced ends a read whose version has been replaced.
var errReplaced = wire.Errorf(wire.CodeConflict, "the value was replaced while it was being read")

// get opens a value. When it returns, the first bytes of the chosen range are pinned and the other
// chunks have been found on some node. So a read that is going to miss usually does so here, before
// anything is sent to the client.
//
// g.Range only selects the excerpt for the first lookup; choose decides what is read. read is the
// range with which a download from an origin should begin, or nil if no bytes will be wanted. known
// is the descriptor if the caller has looked it up already. The returned reader keeps k.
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
		if err := v.Select(span); err != nil {
			return Value{}, err
		}
		if want == WantPresence {
			v.First, err = c.presence(ctx, k.Pool(), v)
		} else {
			err = c.pinFirstBytes(ctx, g, src, v.Reader)
			v.First = v.Tier()
		}
		if err == nil {
			return v, nil
		}
		v.Release()
		// An overwrite cools the old chunks, so a missing chunk may only mean that there is a newer
		// version. In that case the read starts over instead of missing.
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

// GetWithin opens a value, and charges its descriptor to the reservation. If the budget has no
// room, it drops the descriptor, waits for room, and looks the key up again. So a request that
// waits takes no memory that is not accounted for.
func (c *Coordinator) GetWithin(ctx context.Context, reservation *governor.Reservation, k store.Key, g *wire.Get, choose Choose) (Value, error) {
	return c.Resume(ctx, reservation, k, g, store.Entry{}, choose)
}

// Resume is GetWithin for a caller that may have looked the descriptor up already.
func (c *Coordinator) Resume(ctx context.Context, reservation *governor.Reservation, k store.Key, g *wire.Get, known store.Entry, choose Choose) (Value, error) {
	// A long suffix would have to be found from the size first.
	if isSuffix(g.Range) && g.Length > smallBytes {
		return c.getWithin(ctx, reservation, k, g, nil, known, choose)
	}
	return c.getWithin(ctx, reservation, k, g, &g.Range, known, choose)
}

func (c *Coordinator) getWithin(ctx context.Context, reservation *governor.Reservation, k store.Key, g *wire.Get, read *wire.Range, known store.Entry, choose Choose) (Value, error) {
	for fetched := false; ; known = (store.Entry{}) {
		lacking := 0
		v, err := c.get(ctx, k, g, read, known, func(d *wire.Descriptor) (wire.Range, Want) {
			if size := d.HeadBytes() + len(d.IDs) + len(d.Tail); !reservation.Try(size) {
				lacking = size
				return wire.Range{}, WantDescriptor
			}
			return choose(d)
		})
		// A later round finds the value cached, but for the client it has come from the origin.
		fetched = fetched || v.First == wire.TierOrigin
		if fetched {
			v.First = wire.TierOrigin
		}
		if lacking == 0 {
			return v, err
		}
		if err := reservation.Await(ctx, lacking); err != nil {
			return Value{}, err
		}
	}
}

// lookup returns k's descriptor with its public version, the one that clients see. If version is
// not 0 and differs from that, the error is errReplaced.
func (c *Coordinator) lookup(ctx context.Context, k store.Key, o store.LookupOptions, version uint64) (store.Entry, error) {
	return c.lookupAfter(ctx, k, store.Entry{}, o, nil, version)
}

// lookupAfter is lookup for a caller that may have the cached descriptor in e already. read is as
// for get.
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
	e.Version = replication.PublicVersion(e.Descriptor)
	if version != 0 && e.Version != version {
		return store.Entry{}, errReplaced
	}
	if len(e.Metadata) == 0 && e.Fresh != 0 { // it was cached before the upgrade
		e.Metadata = origin.MetadataIn(originValidator(e.Validator))
	}
	return e, nil
}

// descriptorCost returns the heap that the whole descriptor of a value of that size
// takes while it is used, with its copies.
func descriptorCost(size uint64) int64 { return 4 * wire.IDSize * int64(wire.Chunks(size)) }

// lookupWhole returns a descriptor with all its chunk IDs, which the caller may use until it calls
// done. That of a huge value takes megabytes of heap, so it is charged to the budget for requests.
func (c *Coordinator) lookupWhole(ctx context.Context, lookup func(store.LookupOptions) (store.Entry, error)) (e store.Entry, done func(), err error) {
	e, err = lookup(store.LookupOptions{NoPromote: true})
	if err != nil || e.Whole() {
		return e, func() {}, err
	}
	share, cost := c.Store.Budget().Requests, descriptorCost(e.Chunked)
	if err := share.Take(ctx, cost); err != nil {
		return e, nil, wire.Errorf(wire.CodeUnavailable, "unavailable: waiting for other requests about large values: %v", err)
	}
	e, err = lookup(store.LookupOptions{Whole: true, NoPromote: true})
	if err != nil {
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

// readThrough reports whether d came from an origin that the pool still has.
func (c *Coordinator) readThrough(pool *store.Pool, d *wire.Descriptor) bool {
	return d.Fresh != 0 && c.HasOrigin(pool)
}

// pinFirstBytes checks that the chunks of r's range can be had, and pins the range's first bytes. For an
// object from an origin it also sets up read-ahead.
func (c *Coordinator) pinFirstBytes(ctx context.Context, g *wire.Get, src *source, r *store.Reader) (err error) {
	d, span := r.Descriptor(), r.Remaining()
	switch {
	case c.readThrough(src.pool, d):
		src.small = span.Length <= smallBytes
		// This is how `elcache-cli warm` has always asked for a chunk.
		src.warming = g.Version != 0 && span.Length == 1 && span.Offset%wire.ChunkSize == 0
		depth := c.readAheadDepth(src.key)
		r.SetOriginReadAhead(depth)
		defer func() {
			if err == nil && !g.NoPromote {
				c.readAheadOfRun(ctx, src, r, c.runs.record(src.key, span, g.Continued, depth, time.Now()))
			}
		}()
		err = src.awaitFirstGap(ctx, r)
	case span.Offset%wire.ChunkSize+span.Length > wire.ChunkSize: // a single chunk is checked by reading it
		err = c.requireChunks(ctx, src.pool, r)
	}
	if err == nil {
		_, err = r.Next(ctx, wire.ChunkSize)
		if errors.Is(err, io.EOF) {
			return nil
		}
	}
	return err
}

// readAheadDepth returns how many chunks of read-ahead keep an origin's connections busy: a span for
// each, and half as much again, so that the next ones are waiting when those end.
func (c *Coordinator) readAheadDepth(k store.Key) int {
	return c.originOf(k).Concurrency() * maxSpan * 3 / 2
}

// readAheadOfRun prefetches a range of r's value for the sequential requests that are expected
// next.
func (c *Coordinator) readAheadOfRun(ctx context.Context, src *source, r *store.Reader, span wire.Range) {
	d := r.Descriptor()
	if span.Length == 0 || span.Offset >= d.Chunked {
		return
	}
	if _, _, ok := d.Chunk(wire.Chunks(min(span.Offset+span.Length, d.Chunked)) - 1); !ok {
		excerpt, err := src.Describe(ctx, span)
		if err != nil {
			return // those requests will meet the error themselves
		}
		r = src.pool.NewReader(store.Entry{Descriptor: excerpt}, src, false)
	}
	c.runs.postpone(src.key, r.Prefetch(span))
}

// presence returns where the first byte of v's range is, without reading it.
func (c *Coordinator) presence(ctx context.Context, pool *store.Pool, v Value) (wire.Tier, error) {
	d, at := v.Descriptor(), v.Remaining().Offset
	through := c.readThrough(pool, d)
	if !through {
		if err := c.requireChunks(ctx, pool, v.Reader); err != nil {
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
		if i, err := c.firstMissing(ctx, pool, id[:]); err != nil || i == 0 {
			return wire.TierOrigin, err
		}
	}
	return wire.TierPeer, nil
}

// requireChunks fails if a chunk of r's range is on no node.
func (c *Coordinator) requireChunks(ctx context.Context, pool *store.Pool, r *store.Reader) error {
	missing := r.Missing()
	i, err := c.firstMissing(ctx, pool, missing)
	if err == nil && i >= 0 {
		return wire.Errorf(wire.CodeNotFound, "not found: the value's chunk %v has been evicted", missing.At(i))
	}
	return err
}

// firstMissing returns the index of the first chunk that none of its owners has, or -1.
func (c *Coordinator) firstMissing(ctx context.Context, pool *store.Pool, ids wire.IDs) (int, error) {
	if len(ids) == 0 {
		return -1, nil
	}
	ctx, cancel := c.stepContext(ctx)
	defer cancel()
	return c.Cluster.FirstMissing(ctx, pool, ids)
}
