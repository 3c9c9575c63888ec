package coordinator

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/elcache/elcache/node/internal/cluster"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// ErrCondition is wrapped, beside wire.CodeConflict, when a write's condition fails.
var ErrCondition = &wire.Error{Code: wire.CodeConflict, Message: "the write's condition does not hold"}

// FailedCondition reports whether err is ErrCondition, from this node or another.
func FailedCondition(err error) bool { return sameError(err, ErrCondition) }

// sameError is errors.Is for an error that may have come from a peer.
func sameError(err error, target *wire.Error) bool {
	e, ok := errors.AsType[*wire.Error](err)
	return ok && *e == *target
}

// Writable returns why values cannot be put in a pool, or nil.
func (c *Coordinator) Writable(p *store.Pool) error {
	if o := c.settings(p).Origin; o != nil {
		return wire.Errorf(wire.CodeUnsupported, "the pool %q is read through from %v, and takes no puts or appends", p.Prefix(), o)
	}
	return nil
}

// Footprint returns the heap that a write takes whose descriptor has that size. In a
// cluster it is copied for the peers.
func (c *Coordinator) Footprint(size int) int {
	if c.Cluster.Solo() {
		return size
	}
	return 2 * size
}

// Upload reads a value's bytes and puts its chunks in place. Nothing changes for
// readers until Put. size is -1 if it is not known; abort is as for NewStage.
func (c *Coordinator) Upload(ctx context.Context, pool *store.Pool, mode wire.WriteMode, body io.Reader, size int64, abort func()) (*wire.Descriptor, error) {
	room, err := c.room(ctx, pool, mode)
	if err != nil {
		return nil, err
	}
	return pool.Split(ctx, store.Upload{
		Body: body, Size: size, Limit: room, Abort: abort,
		Keep: func(st *store.Stage) error { return c.PutChunk(ctx, pool, st, mode, false) },
	})
}

// room returns the size that no value can exceed. Other members may be larger, so
// in a cluster it is only a rough bound.
func (c *Coordinator) room(ctx context.Context, pool *store.Pool, mode wire.WriteMode) (int64, error) {
	ctx, cancel := c.step(ctx)
	defer cancel()
	v, err := c.Cluster.Current(ctx)
	if err != nil {
		return 0, err
	}
	return min(pool.Capacity(mode)*int64(v.Size()), wire.MaxValue), nil
}

// checkFit refuses a value that is too large for the pool. Size 0 is unknown.
func (c *Coordinator) checkFit(ctx context.Context, pool *store.Pool, mode wire.WriteMode, size uint64) error {
	if size == 0 {
		return nil
	}
	room, err := c.room(ctx, pool, mode)
	if err == nil && size > uint64(room) {
		return wire.Errorf(wire.CodeTooLarge, "a value of %d bytes does not fit: there is room for at most %d", size, room)
	}
	return err
}

// PutChunk puts a staged chunk in place, here only if local is set, and closes
// the stage.
func (c *Coordinator) PutChunk(ctx context.Context, pool *store.Pool, st *store.Stage, mode wire.WriteMode, local bool) error {
	ctx, cancel := c.step(ctx)
	defer cancel()
	if local {
		defer st.Close()
		return st.Store(ctx, mode)
	}
	return c.Cluster.Place(ctx, pool, st, mode)
}

// HasChunks returns a 1 for each chunk that need not be sent.
func (c *Coordinator) HasChunks(ctx context.Context, h *wire.HasChunk) ([]byte, error) {
	pool := c.Store.Pool(h.Pool)
	if err := c.Writable(pool); err != nil {
		return nil, err
	}
	if err := c.checkFit(ctx, pool, h.Mode, h.ValueSize); err != nil {
		return nil, err
	}
	ctx, cancel := c.step(ctx)
	defer cancel()
	holdings, err := c.Cluster.OnChunks(ctx, peer.ChunksKeep, pool, h.IDs, h.Mode)
	has := make([]byte, len(holdings))
	for i, held := range holdings {
		// Sending it again is how an owner that has evicted it gets it back.
		has[i] = peer.Flag(held.Size() > 0 && held.Everywhere)
	}
	return has, err
}

// Put makes d, whose chunks are in place, the key's value, or appends it.
func (c *Coordinator) Put(ctx context.Context, k store.Key, p *wire.Put, d *wire.Descriptor) (wire.PutReply, error) {
	if err := c.Writable(k.Pool()); err != nil {
		return wire.PutReply{}, err
	}
	admission, err := c.Cluster.Admit(p.Incarnation)
	if err == nil {
		err = c.commit(ctx, k.Pool(), d, p.Mode)
	}
	if err != nil {
		return wire.PutReply{}, err
	}
	written, err := c.route(ctx, k, &peer.Write{Op: peer.OpPut, Put: *p, Descriptor: d}, admission)
	return wire.PutReply{Version: written.Version, Extended: p.Extend, Size: written.Size}, err
}

// commit checks that the chunks of d, which may be an excerpt, are all there.
func (c *Coordinator) commit(ctx context.Context, pool *store.Pool, d *wire.Descriptor, mode wire.WriteMode) error {
	if len(d.IDs) == 0 {
		return nil
	}
	ctx, cancel := c.step(ctx)
	defer cancel()
	holdings, err := c.Cluster.OnChunks(ctx, peer.ChunksCommit, pool, d.IDs, mode)
	if err != nil {
		return err
	}
	sizes := make([]int32, len(holdings))
	for i, h := range holdings {
		sizes[i] = int32(h.Size())
	}
	return store.CheckChunks(d, sizes)
}

// Remove deletes a value from every tier, or only moves it out of memory.
func (c *Coordinator) Remove(ctx context.Context, k store.Key, d *wire.Delete) (existed bool, err error) {
	if d.MemoryOnly {
		return c.demote(ctx, k, &d.Extras)
	}
	admission, err := c.Cluster.Admit(d.Incarnation)
	if err != nil {
		return false, err
	}
	written, err := c.route(ctx, k, &peer.Write{Op: peer.OpDelete, Put: wire.Put{Key: d.Key, Mode: d.Mode, Extras: d.Extras}}, admission)
	return written.Existed, err
}

func (c *Coordinator) demote(ctx context.Context, k store.Key, x *wire.Extras) (existed bool, err error) {
	ctx, cancel := c.step(ctx)
	defer cancel()
	e, done, err := c.lookupWhole(ctx, func(o store.LookupOptions) (store.Entry, error) { return c.Cluster.Lookup(ctx, k, o) })
	switch {
	case errors.Is(err, wire.CodeNotFound):
		return false, check(x, nil)
	case err == nil:
		defer done()
		err = check(x, e.Descriptor)
	}
	if err != nil {
		return false, err
	}
	return true, c.Cluster.Demote(ctx, k, e.Descriptor)
}

func check(x *wire.Extras, current *wire.Descriptor) error {
	var version uint64
	if current != nil {
		version = publicVersion(current)
	}
	if !x.Allows(version) {
		return ErrCondition
	}
	return nil
}

func (c *Coordinator) writeTimeout(w *peer.Write) time.Duration {
	if w.Op >= peer.OpRevalidate {
		return originWait
	}
	if w.Extend { // its leader reads and writes all of what is added
		return c.Timeout * time.Duration(1+w.Descriptor.Size>>28)
	}
	return c.Timeout
}

func (c *Coordinator) route(ctx context.Context, k store.Key, w *peer.Write, a cluster.Admission) (peer.Written, error) {
	ctx, cancel := context.WithTimeout(ctx, c.writeTimeout(w))
	defer cancel()
	written, err := c.Cluster.Route(ctx, k, w, a, c.decide)
	return written, fromPeer(err)
}

// decide carries out a write at its key's leader, which makes one at a time.
func (c *Coordinator) decide(ctx context.Context, l *cluster.Lead, w *peer.Write) (peer.Written, error) {
	if w.Op >= peer.OpRevalidate {
		return c.resolve(ctx, l, w)
	}
	pool := l.Key().Pool()
	var old, next *wire.Descriptor
	var err error
	if w.Extend || w.Conditional() {
		if old, err = l.Current(ctx); err == nil {
			err = check(&w.Extras, old)
		}
	}
	if err != nil {
		return peer.Written{}, err
	}
	if w.Op == peer.OpDelete {
		c.failures.forget(l.Key().Bytes())
		return c.write(ctx, l, nil, w.Mode)
	}
	if w.Extend && old != nil {
		if next, err = c.extend(ctx, l.Key(), old, w); err != nil {
			return peer.Written{}, err
		}
	} else {
		d := w.Descriptor
		next = &wire.Descriptor{Size: d.Size, Chunked: d.Chunked, IDs: d.IDs, Tail: d.Tail, Expiry: c.expiry(pool, 0, time.Now())}
	}
	if w.TTL != 0 {
		next.Expiry = c.expiry(pool, w.TTL, time.Now())
	}
	if len(w.ContentType) > 0 {
		next.ContentType = w.ContentType
	}
	if w.Flags != 0 {
		next.Flags = w.Flags
	}
	return c.write(ctx, l, next, w.Mode)
}

func (c *Coordinator) write(ctx context.Context, l *cluster.Lead, d *wire.Descriptor, mode wire.WriteMode) (peer.Written, error) {
	changed, err := l.Write(ctx, d, mode)
	written := peer.Written{Version: changed.Version, Existed: changed.Existed}
	if d != nil {
		written.Size = d.Size
	}
	if err == nil && !c.Cluster.Solo() {
		c.cool(ctx, l.Key().Pool(), changed.Unused)
	}
	return written, err
}

// cool makes chunks the first that their owners evict. It is only advice, so it
// does not hold a write up for long, and its failure is not the write's.
func (c *Coordinator) cool(ctx context.Context, pool *store.Pool, ids wire.IDs) {
	if len(ids) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, 250*time.Millisecond)
	defer cancel()
	if _, err := c.Cluster.OnChunks(ctx, peer.ChunksCool, pool, ids, wire.WriteMemory); err != nil {
		c.Logger.Debug("could not cool a replaced value's chunks", "error", err)
	}
}
