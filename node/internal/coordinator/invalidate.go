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

// A write to an origin is acknowledged only after the origin has committed it and the key has then
// been deleted from the cache. The write itself caches nothing, so two writes need no order between
// them. What a read has learnt before the commit exists in four forms, and none of them outlives
// that delete:
//
//   - A descriptor. The key's leader asks the origin and stores the answer within one write, so the
//     delete queues behind it. If the leader has lost the key meanwhile, the answer is discarded.
//   - Chunks that are still arriving. They belong to a validator, and readers get that only from a
//     descriptor.
//   - A remembered miss. The delete makes the leader forget it, along with any miss that is on its
//     way from the origin. It is also valid only under the view in which it was learnt: see
//     failures.
//   - A miss that is on its way to the readers of a flight. A reader that joined the flight after
//     it began asks again: see singleFlight.

const (
	// expiryWait bounds the wait for an expiry, which no promise depends on.
	expiryWait = time.Second
	// maxWritesInDoubt bounds the writes in doubt that expireLater follows up.
	maxWritesInDoubt = 1024
)

// purge deletes keys on every node, whether or not the writer is still there.
func (c *Coordinator) purge(keys []store.Key) error {
	for _, k := range keys {
		err := c.writeOwn(c.ctx, k, &peer.Write{Op: peer.OpDelete, Put: wire.Put{Key: k.Bytes()}})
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
		if err := c.writeOwn(ctx, k, &peer.Write{Op: peer.OpExpire, Put: wire.Put{Key: k.Bytes()}}); err != nil {
			c.Logger.Debug("could not make a key due for revalidation", "key", string(k.Bytes()), "error", err)
		}
	}
}

// expireCached expires those of the keys that are cached and fresh. It runs just before the origin
// commits a write, in case this node dies before it can purge them. Purging them at that point
// would lose the cached object even if the write then failed.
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
	if c.writesInDoubt.Add(1) > maxWritesInDoubt {
		c.writesInDoubt.Add(-1)
		c.changeLog.Do(func() { c.Logger.Warn("too many writes to origins are in doubt, so some are left to their pools' ttl") })
		return
	}
	c.spawn(func(ctx context.Context) error {
		for _, delay := range []time.Duration{time.Second, 4 * time.Second, 15 * time.Second} {
			select {
			case <-time.After(delay):
				c.expire(ctx, keys)
			case <-ctx.Done():
				return nil
			}
		}
		return nil
	}, func(error) { c.writesInDoubt.Add(-1) })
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
