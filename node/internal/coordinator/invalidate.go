package coordinator

import (
	"context"
	"errors"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// A write to an origin is acknowledged only after the origin has committed it and the key has
// then been deleted from the cache. The write itself caches nothing, so two of them need no
// order. What a read learnt before the commit can outlive that delete in none of its forms:
//
//   - A descriptor. The key's leader asks the origin and writes the answer as one write, and the
//     delete queues behind it. The answer to a leader that has been deposed is discarded.
//   - Chunks that are still arriving. They belong to a validator, which only a descriptor leads to.
//   - A remembered miss. The delete makes the leader forget it, along with any that is on its way,
//     and it counts only under the view that it was learnt in: see failures.
//   - A miss that is on its way to readers. One who has joined them asks again: see share.

const (
	// expiryWait bounds the wait for an expiry, which no promise depends on.
	expiryWait = time.Second
	// maxUnsettled bounds the writes in doubt that expireLater follows up.
	maxUnsettled = 1024
)

// purge deletes keys on every node, whether or not the writer is still there.
func (c *Coordinator) purge(keys []store.Key) error {
	for _, k := range keys {
		err := c.route(c.ctx, k, &peer.Write{Op: peer.OpDelete, Put: wire.Put{Key: k.Bytes()}})
		if err != nil {
			c.Logger.Warn("could not purge a key after a write to its origin", "key", string(k.Bytes()), "error", err)
			return &wire.Error{
				Code: wire.CodeUnavailable, Reason: wire.ReasonInDoubt,
				Message: "unavailable: the origin may have taken the write, but the older object could not be purged from the cache: " + err.Error(),
			}
		}
	}
	return nil
}

// expire has the next read of each key ask the origin. The chunks stay.
func (c *Coordinator) expire(ctx context.Context, keys []store.Key) {
	ctx, cancel := context.WithTimeout(ctx, expiryWait)
	defer cancel()
	for _, k := range keys {
		if err := c.route(ctx, k, &peer.Write{Op: peer.OpExpire, Put: wire.Put{Key: k.Bytes()}}); err != nil {
			c.Logger.Debug("could not make a key due for revalidation", "key", string(k.Bytes()), "error", err)
		}
	}
}

// expireCached comes just before a write commits, in case this node dies before its purge.
// A purge in its place would lose the object to a write that fails.
func (c *Coordinator) expireCached(ctx context.Context, keys []store.Key) {
	ctx, cancel := context.WithTimeout(ctx, expiryWait)
	defer cancel()
	for i, k := range keys {
		e, err := c.Cluster.Lookup(ctx, k, replication.HeadOnly)
		if !errors.Is(err, wire.CodeNotFound) && (err != nil || e.Fresh > time.Now().UnixMilli()) {
			c.expire(ctx, keys[i:i+1])
		}
	}
}

// expireLater follows up a write in doubt. The origin may yet commit it, after a read has
// cached the older object again.
func (c *Coordinator) expireLater(keys []store.Key) {
	if len(keys) == 0 {
		return
	}
	if c.unsettled.Add(1) > maxUnsettled {
		c.unsettled.Add(-1)
		c.changes.Do(func() { c.Logger.Warn("too many writes to origins are in doubt, so some are left to their pools' ttl") })
		return
	}
	c.spawn(func(ctx context.Context) error {
		for _, pause := range []time.Duration{time.Second, 4 * time.Second, 15 * time.Second} {
			select {
			case <-time.After(pause):
				c.expire(ctx, keys)
			case <-ctx.Done():
				return nil
			}
		}
		return nil
	}, func(error) { c.unsettled.Add(-1) })
}

// refresh is the leader's side of OpExpire and OpRenew.
func (c *Coordinator) refresh(k store.Key, w *peer.Write, current *wire.Descriptor) replication.Decision {
	now := time.Now()
	if w.Op == peer.OpExpire {
		c.failures.forget(k.Bytes())
	}
	switch {
	case current == nil || current.Fresh == 0:
		return replication.Decision{}
	case w.Op == peer.OpExpire && current.Fresh > now.UnixMilli():
		current.Fresh = 1 // in the past by any node's clock
	case w.Op == peer.OpRenew && w.Allows(current.Version):
		current.Fresh = c.freshUntil(k.Pool(), now)
	default:
		return replication.Decision{}
	}
	current.Version = 0
	return replication.Decision{Write: true, Descriptor: current}
}
