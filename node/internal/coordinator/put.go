package coordinator

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// ErrCondition is wrapped, beside wire.CodeConflict, when a write's condition fails.
var ErrCondition = peer.ErrCondition

// FailedCondition reports whether err is ErrCondition, from this node or another.
func FailedCondition(err error) bool { return errors.Is(err, wire.ReasonCondition) }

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
	upload := store.Upload{Body: body, Size: size, Limit: wire.BlockSize, Mode: mode, Abort: abort}
	if size < 0 || size > wire.BlockSize {
		var err error
		upload.Limit, err = c.largestValue(ctx, pool, mode)
		if err != nil {
			return nil, err
		}
		defer c.admitInCluster(ctx, pool, &upload)()
	}
	var placed wire.IDs
	upload.Keep = func(st *store.Stage) error {
		placed = placed.Add(st.ID())
		return c.PutChunk(ctx, pool, st, mode, false)
	}
	d, err := pool.Split(ctx, upload)
	if errors.Is(err, wire.CodeTooLarge) && len(placed) > 0 {
		c.releaseSoon(pool, placed) // no commit will follow
	}
	return d, err
}

// PutChunk puts a staged chunk in place, here only if local is set, and closes
// the stage.
func (c *Coordinator) PutChunk(ctx context.Context, pool *store.Pool, st *store.Stage, mode wire.WriteMode, local bool) error {
	ctx, cancel := c.stepContext(ctx)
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
	if err := c.admit(ctx, pool, h.Pool, h.Mode, int64(h.ValueSize), h.IDs.Len()); err != nil {
		return nil, err
	}
	ctx, cancel := c.stepContext(ctx)
	defer cancel()
	statuses, err := c.Cluster.OnChunks(ctx, peer.ChunksKeep, pool, h.IDs, h.Mode)
	has := make([]byte, len(statuses))
	for i, status := range statuses {
		// Sending it again is how an owner that has evicted it gets it back.
		has[i] = peer.Flag(status.Size() > 0 && status.Everywhere)
	}
	return has, err
}

// Put makes d, whose chunks are in place, the key's value, or appends it.
func (c *Coordinator) Put(ctx context.Context, k store.Key, p *wire.Put, d *wire.Descriptor) (wire.PutReply, error) {
	if err := c.Writable(k.Pool()); err != nil {
		return wire.PutReply{}, err
	}
	if err := c.checkSize(k.Pool(), d.Size); err != nil {
		return wire.PutReply{}, err
	}
	if len(d.IDs) > 0 {
		arrived := time.Now()
		if err := cmp.Or(c.commit(ctx, k.Pool(), d, p.Mode), c.Cluster.Admit(arrived)); err != nil {
			return wire.PutReply{}, err
		}
	}
	written, err := c.Cluster.Apply(ctx, k, &peer.Write{Op: peer.OpPut, Put: *p, Descriptor: d}, false)
	return wire.PutReply{Version: written.Version, Extended: p.Extend, Size: written.Size}, err
}

var errChunkLost = &wire.Error{Code: wire.CodeUnavailable, Reason: wire.ReasonChunkLost, Message: "unavailable: a node failed before it had passed on a chunk of the value, so send the value again"}

// commit tells the owners of d's chunks that a value uses them, and fails unless each chunk is on
// some owner. d may be an excerpt.
func (c *Coordinator) commit(ctx context.Context, pool *store.Pool, d *wire.Descriptor, mode wire.WriteMode) error {
	if len(d.IDs) == 0 {
		return nil
	}
	ctx, cancel := c.stepContext(ctx)
	defer cancel()
	statuses, err := c.Cluster.OnChunks(ctx, peer.ChunksCommit, pool, d.IDs, mode)
	// A chunk that seems lost with a node may still be in this node's queue of pushes. So wait for
	// that queue, and ask once more.
	if err == nil && c.Cluster.LostWithNode(statuses) && c.Cluster.AwaitPushes(ctx) == nil {
		statuses, err = c.Cluster.OnChunks(ctx, peer.ChunksCommit, pool, d.IDs, mode)
	}
	if err != nil {
		return err
	}
	if c.Cluster.LostWithNode(statuses) {
		return errChunkLost
	}
	sizes := make([]int32, len(statuses))
	for i, h := range statuses {
		sizes[i] = int32(h.Size())
	}
	return store.CheckChunks(d, sizes)
}

// Remove deletes a value from every tier, or only moves it out of memory.
func (c *Coordinator) Remove(ctx context.Context, k store.Key, d *wire.Delete) (existed bool, err error) {
	if d.MemoryOnly {
		return c.demote(ctx, k, &d.Extras)
	}
	w := Deletion(d)
	written, err := c.Cluster.Apply(ctx, k, &w, false)
	return written.Existed, err
}

// Deletion returns the write that d asks for.
func Deletion(d *wire.Delete) peer.Write {
	return peer.Write{Op: peer.OpDelete, Put: wire.Put{Key: d.Key, Mode: d.Mode, Extras: d.Extras}}
}

// demote moves a value out of the memory of every node, if x's conditions hold.
func (c *Coordinator) demote(ctx context.Context, k store.Key, x *wire.Extras) (existed bool, err error) {
	ctx, cancel := c.stepContext(ctx)
	defer cancel()
	e, done, err := c.lookupWhole(ctx, func(o store.LookupOptions) (store.Entry, error) { return c.Cluster.Lookup(ctx, k, o) })
	switch {
	case errors.Is(err, wire.CodeNotFound):
		return false, checkConditions(x, nil)
	case err == nil:
		defer done()
		err = checkConditions(x, e.Descriptor)
	}
	if err != nil {
		return false, err
	}
	return true, c.Cluster.Demote(ctx, k, e.Descriptor)
}

func checkConditions(x *wire.Extras, current *wire.Descriptor) error {
	if !x.Allows(replication.PublicVersion(current)) {
		return ErrCondition
	}
	return nil
}

// writeOwn has the key's leader carry out a write that this node makes by itself, and not for a
// client.
func (c *Coordinator) writeOwn(ctx context.Context, k store.Key, w *peer.Write) error {
	_, err := c.Cluster.Apply(ctx, k, w, true)
	return fromPeer(err)
}
