package cluster

import (
	"context"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
)

// call lets a goroutine wait for one of the machine's operations.
type call struct {
	key    store.Key
	read   replication.Read
	inline replication.Result // for the call that starts it
	parked replication.Result
	done   chan struct{}
}

func (c *call) Park() replication.Waiter { return c }

func (c *call) Done(r *replication.Result) {
	c.parked = *r
	c.parked.Entry = replication.CloneEntry(r.Entry)
	c.done <- struct{}{}
}

// result waits for the outcome of k's operation. If ctx ends, the caller still stays for as
// long as the operation has to go on, and so goes on paying for its memory.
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

// Lookup waits for a Read.
func (c *Cluster) Lookup(ctx context.Context, key store.Key, o store.LookupOptions) (store.Entry, error) {
	k := c.calls.Get().(*call)
	k.key = key
	k.read = replication.Read{Key: &k.key, Options: o}
	r := c.result(ctx, k, c.Read(&k.read, time.Now(), k, &k.inline))
	return r.Entry, r.Err
}

// Apply waits for a client's write, or for one of this node's own.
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
