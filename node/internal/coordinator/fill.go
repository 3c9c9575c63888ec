package coordinator

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"time"

	"github.com/elcache/elcache/node/internal/cluster"
	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// fillHold is how long a fetched chunk is safe from eviction, so that the readers
// that wait for it get a moment to come.
const fillHold = 250 * time.Millisecond

// fillFirstGap fetches the first chunk of r's range that no node has, unless
// reading begins with it anyway. So a read that needs the origin finds that it is
// down, or that the object has changed, before any byte is sent.
func (c *Coordinator) fillFirstGap(ctx context.Context, k store.Key, r *store.Reader) error {
	d, span := r.Descriptor(), r.Remaining()
	first := int(span.Offset / wire.ChunkSize)
	if span.Offset%wire.ChunkSize+span.Length <= wire.ChunkSize {
		return nil
	}
	missing := r.Missing()
	gone, err := c.firstGone(ctx, k.Pool(), missing)
	if err != nil || gone < 0 {
		return err
	}
	for i := first; ; i++ {
		switch id, size, _ := d.Chunk(i); {
		case id != missing.At(gone):
		case i == first:
			return nil
		default:
			_, _, err := c.fill(ctx, c.source(k, d, false), store.Need{Index: i, ID: id, Size: size})
			return err
		}
	}
}

// fill has a chunk of a value from an origin put in place, and returns its ID and
// where it came from.
func (c *Coordinator) fill(ctx context.Context, s *source, n store.Need) (wire.ChunkID, wire.Tier, error) {
	if !wholeOnly(s.validator) {
		if id, tier, err := c.fillRange(ctx, s, n); !errors.Is(err, peer.ReasonNoRanges) {
			return id, tier, err
		}
	}
	id, err := c.refill(ctx, s, n)
	return id, wire.TierOrigin, err
}

// fillRange has one member, picked by the key and the chunk's index, make the fetch
// for the whole cluster, so a large object comes in through all of them.
func (c *Coordinator) fillRange(ctx context.Context, s *source, n store.Need) (wire.ChunkID, wire.Tier, error) {
	f := peer.Fill{Key: s.key.Bytes(), Validator: s.validator, Size: s.size, Index: uint32(n.Index), ID: n.ID}
	payload := f.Append(nil)
	point := wire.KeyPoint(binary.BigEndian.AppendUint32(bytes.Clone(f.Key), f.Index))
	// A peer does not hear that a reader has left, so the flight holds its place here.
	reply, err := c.share(ctx, s.pool, flightName{delegating, string(payload)}, func(ctx context.Context) ([]byte, error) {
		return c.Cluster.Delegate(ctx, point, peer.TypeFill, payload, c.handleFill)
	})
	if err == nil && len(reply) != wire.IDSize+1 {
		err = wire.Errorf(wire.CodeInternal, "a peer's answer to Fill has %d bytes", len(reply))
	}
	if err != nil {
		return wire.ChunkID{}, 0, fromPeer(err)
	}
	if n.ID != (wire.ChunkID{}) && n.ID != wire.ChunkID(reply) { // other bytes under the same validator
		return wire.ChunkID{}, 0, errReplaced
	}
	return wire.ChunkID(reply), wire.Tier(reply[wire.IDSize]), nil
}

// handleFill answers with the chunk's ID and a u8 tier.
func (c *Coordinator) handleFill(ctx context.Context, payload []byte) ([]byte, error) {
	f := new(peer.Fill)
	if err := f.Parse(bytes.Clone(payload)); err != nil {
		return nil, err
	}
	k := c.Store.Key(f.Key)
	if !c.HasOrigin(k.Pool()) || len(f.Validator) == 0 {
		return nil, errNoOrigin(k)
	}
	name := *f
	name.ID = wire.ChunkID{} // those who know it share with those who do not
	return c.share(ctx, k.Pool(), flightName{filling, string(name.Append(nil))}, func(ctx context.Context) ([]byte, error) {
		tier, err := c.fillHere(ctx, k, f)
		return append(f.ID[:], uint8(tier)), err
	})
}

// fillHere sets f.ID, and fetches the chunk unless an earlier call has.
func (c *Coordinator) fillHere(ctx context.Context, k store.Key, f *peer.Fill) (wire.Tier, error) {
	pool, offset := k.Pool(), uint64(f.Index)*wire.ChunkSize
	e, err := c.Cluster.Lookup(ctx, k, store.LookupOptions{Range: wire.Range{Offset: offset, Length: 1}})
	if err != nil && !errors.Is(err, wire.CodeNotFound) {
		return 0, err
	}
	// The reader's descriptor may be gone or replaced. Its validator is enough.
	var version uint64
	if err == nil && e.Size == f.Size && bytes.Equal(originsOf(e.Validator), originsOf(f.Validator)) {
		if wholeOnly(e.Validator) {
			return 0, peer.ErrNoRanges
		}
		version = replication.PublicVersion(e.Descriptor)
		if id, _, _ := e.Chunk(int(f.Index)); id != (wire.ChunkID{}) {
			f.ID = id
		}
	}
	if f.ID != (wire.ChunkID{}) {
		if gone, err := c.firstGone(ctx, pool, f.ID[:]); err != nil || gone < 0 {
			return wire.TierPeer, err
		}
	}
	switch err := c.download(ctx, k, f); {
	case errors.Is(err, origin.ErrChanged):
		return 0, c.forsake(ctx, k, version)
	case errors.Is(err, origin.ErrNoRanges):
		return 0, peer.ErrNoRanges
	case err != nil && !errors.Is(err, cluster.ErrEvicted): // the readers will find it gone, and ask again
		return 0, err
	}
	step, cancel := c.step(ctx)
	defer cancel()
	if err := c.Cluster.Learn(step, f); err != nil {
		return 0, err
	}
	return wire.TierOrigin, c.releaseSoon(pool, f.ID)
}

// releaseSoon ends a chunk's hold after fillHold.
func (c *Coordinator) releaseSoon(pool *store.Pool, id wire.ChunkID) error {
	if err := c.enter(); err != nil {
		return err
	}
	go func() {
		defer c.background.Done()
		select {
		case <-time.After(fillHold):
		case <-c.ctx.Done():
			return
		}
		ctx, cancel := c.step(c.ctx)
		defer cancel()
		if _, err := c.Cluster.OnChunks(ctx, peer.ChunksRelease, pool, id[:], wire.WriteDefault); err != nil {
			c.Logger.Debug("could not release a chunk from an origin", "error", err)
		}
	}()
	return nil
}

func (c *Coordinator) download(ctx context.Context, k store.Key, f *peer.Fill) error {
	pool, offset := k.Pool(), uint64(f.Index)*wire.ChunkSize
	length := int(min(wire.ChunkSize, f.Size-offset))
	obj := origin.Object{Size: int64(f.Size), Validator: originsOf(f.Validator), Ranges: true}
	switch err := c.checkFit(ctx, pool, wire.WriteDefault, f.Size); {
	case errors.Is(err, wire.CodeTooLarge):
		obj.RangesOnly = true
	case err != nil:
		return err
	}
	st := pool.NewStage(nil)
	defer st.Close()
	// The room is taken once the origin answers, so that its latency costs none.
	arrivals, room := c.arrivals[pool.Index()], int64(0)
	defer func() { arrivals.Release(room) }()
	err := c.settings(pool).Origin.ReadRange(ctx, nameAtOrigin(k), obj, int64(offset), int64(length), func(body io.Reader) error {
		if err := arrivals.Acquire(ctx, int64(length)); err != nil {
			return wire.Errorf(wire.CodeUnavailable, "unavailable: waiting for other downloads: %v", err)
		}
		room = int64(length)
		return st.Fill(ctx, body, length)
	})
	switch {
	case err != nil:
		return err
	case st.Len() != length:
		return wire.Errorf(wire.CodeInternal, "the origin's client gave %d bytes of %d", st.Len(), length)
	case f.ID != (wire.ChunkID{}) && f.ID != st.ID(): // other bytes under the same validator
		return origin.ErrChanged
	}
	f.ID = st.ID()
	return c.PutChunk(ctx, pool, st, wire.WriteDefault, false)
}

// forsake deletes a version that its origin no longer has, and returns the error
// for the reads that had begun.
func (c *Coordinator) forsake(ctx context.Context, k store.Key, version uint64) error {
	if version != 0 {
		c.changes.Do(func() {
			c.Logger.Info("an object has changed at its origin", "origin", c.settings(k.Pool()).Origin.String(), "key", string(k.Bytes()))
		})
		w := &peer.Write{Op: peer.OpDelete, Put: wire.Put{Key: k.Bytes(), Extras: wire.Extras{IfMatch: []uint64{version}}}}
		if err := c.route(ctx, k, w); err != nil && !FailedCondition(err) {
			return err
		}
	}
	return wire.Errorf(wire.CodeConflict, "the object changed at %v while it was being read", c.settings(k.Pool()).Origin)
}
