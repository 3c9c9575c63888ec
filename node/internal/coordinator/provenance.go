package coordinator

import (
	"context"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// All pools share their chunks. These two checks keep a client who may not read some
// pool from reaching its bytes by naming a chunk.

// CheckChunkOf returns a miss unless the key's value has the chunk.
func (c *Coordinator) CheckChunkOf(ctx context.Context, key []byte, id wire.ChunkID) error {
	miss := wire.Errorf(wire.CodeNotFound, "not found: chunk %v is not part of the value that the request names", id)
	if wire.CheckKey(key) != nil {
		return miss
	}
	k := c.Store.Key(key)
	e, done, err := c.lookupWhole(ctx, func(o store.LookupOptions) (store.Entry, error) { return c.lookup(ctx, k, o, 0) })
	if err != nil {
		return err
	}
	defer done()
	for i := range e.IDs.Len() {
		if e.IDs.At(i) == id {
			return nil
		}
	}
	return miss
}

var errNotUploaded = &wire.Error{
	Code: wire.CodeUnavailable, Reason: wire.ReasonChunkLost,
	Message: "unavailable: no node has lately received one of the value's chunks for this pool, so send them all again",
}

// CheckUploaded returns an error unless clients have sent the bytes of all the chunks for the pool.
func (c *Coordinator) CheckUploaded(ctx context.Context, pool *store.Pool, ids wire.IDs) error {
	ctx, cancel := c.stepContext(ctx)
	defer cancel()
	sent, err := c.Cluster.Uploaded(ctx, pool, ids)
	if err == nil && !sent {
		return errNotUploaded
	}
	return err
}
