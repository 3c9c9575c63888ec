package cluster

import (
	"context"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
)

// call lets a goroutine wait for one of the machine's operations. An operation either completes at
// once and leaves its result in inline, or parks and calls Done later. Calls are pooled, so that a
// lookup does not allocate one.
type call struct {
	key    store.Key
	read   replication.Read
	inline replication.Result
	parked replication.Result
	done   chan struct{}
}

func (c *call) Park() replication.Waiter { return c }

func (c *call) Done(r *replication.Result) {
	c.parked = *r
	c.parked.Entry = replication.CloneEntry(r.Entry)
	c.done <- struct{}{}
}

// result waits for the outcome of k's operation, and recycles k. If ctx ends, it abandons the
// operation but still waits until the machine has let go of it. So the caller's reservation covers
// the operation's memory to the end.
func (c *Cluster) result(ctx context.Context, k *call, completed bool) replication.Result {
	r := k.inline
	if !completed {
		select {
		case <-k.done:
		case <-ctx.Done():
			c.Abandon(&k.key, k, context.Cause(ctx))
			<-k.done
		}
		r = k.parked
	}
	*k = call{done: k.done}
	c.calls.Put(k)
	return r
}

// Lookup returns a key's current descriptor, from this node or from an owner.
func (c *Cluster) Lookup(ctx context.Context, key store.Key, o store.LookupOptions) (store.Entry, error) {
	k := c.calls.Get().(*call)
	k.key = key
	k.read = replication.Read{Key: &k.key, Options: o}
	r := c.result(ctx, k, c.Read(&k.read, time.Now(), k, &k.inline))
	return r.Entry, r.Err
}

// Apply has the key's leader carry out a write, and waits for the outcome. own says that the write
// comes from this node itself, and not from a client.
func (c *Cluster) Apply(ctx context.Context, key store.Key, w *peer.Write, own bool) (peer.Written, error) {
	k := c.calls.Get().(*call)
	k.key = key
	write := c.Write
	if own {
		write = c.WriteOwn
	}
	r := c.result(ctx, k, write(&k.key, w, time.Now(), k, &k.inline))
	if r.Err != nil {
		return peer.Written{}, r.Err
	}
	return r.Written, r.Receipt.Wait(ctx)
}
