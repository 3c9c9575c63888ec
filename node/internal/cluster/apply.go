package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

func (c *Cluster) handleReplicate(ctx context.Context, payload []byte) ([]byte, error) {
	v, rest, err := c.agree(payload)
	if err != nil {
		return nil, err
	}
	var r peer.Replicate
	if err := r.Parse(rest); err != nil {
		return nil, err
	}
	k := c.store.Key(r.Key)
	changed, err := c.apply(ctx, v, k, &r, nil)
	if errors.Is(err, wire.CodeTooLarge) { // as if it had been evicted at once
		r.Descriptor = nil
		changed, err = c.apply(ctx, v, k, &r, nil)
	}
	return peer.Written{Version: changed.Version, Existed: changed.Existed}.Append(nil), err
}

// permit is the right to change a key in this node's store. Barriers and purges
// wait for its end.
type permit struct {
	c          *Cluster
	point      uint64
	generation *generation
}

func (p permit) end() {
	p.c.writes.exit(p.generation)
	p.c.applying.Unlock(p.point)
}

// permit waits for one, and fails unless v is still the view.
func (c *Cluster) permit(ctx context.Context, v *View, k store.Key, version uint64) (permit, error) {
	if err := c.applying.Lock(ctx, k.Point()); err != nil {
		return permit{}, unavailable("waiting for earlier writes to the key", err)
	}
	return c.permitLocked(v, k, version)
}

// permitLocked takes over the caller's hold of k in c.applying.
func (c *Cluster) permitLocked(v *View, k store.Key, version uint64) (permit, error) {
	p := permit{c, k.Point(), c.writes.enter()}
	c.store.Observe(version)
	if now := c.leased(time.Now()); now == nil || now.digest != v.digest {
		p.end()
		return permit{}, errRetry
	}
	return p, nil
}

// apply makes a write on this node.
func (c *Cluster) apply(ctx context.Context, v *View, k store.Key, r *peer.Replicate, unless *store.Watch) (store.Changed, error) {
	permit, err := c.permit(ctx, v, k, r.Version)
	if err != nil {
		return store.Changed{}, err
	}
	defer permit.end()
	change := changeFor(v, k, r)
	change.Unless = unless
	changed, err := c.store.Apply(ctx, k, change)
	if err != nil {
		return changed, err
	}
	err = c.notes.add(ctx, v.absent, k.Point(), r.Version)
	c.ledger.Load().record(k.Point(), r.Version)
	if err == nil && r.Mode == wire.WriteThrough {
		err = c.saveAfterWipe(ctx)
	}
	return changed, err
}

// changeFor returns what a write does to this node's store.
func changeFor(v *View, k store.Key, r *peer.Replicate) store.Change {
	if !v.owns(k.Point()) { // a recent owner: later writes will pass it by
		return store.Change{Version: r.Version, Mode: r.Mode, KeepChunks: true}
	}
	return store.Change{Descriptor: r.Descriptor, Version: r.Version, Mode: r.Mode}
}

// TryReplicate is apply for a leader's write that needs no wait: a small one, with
// no member owed a note. The answer may leave once the receipt is settled. If ok is
// false, nothing was done and Handle must answer.
func (c *Cluster) TryReplicate(payload []byte, now time.Time) (_ peer.Written, _ store.Receipt, ok bool) {
	var r peer.Replicate
	v, rest, err := c.agree(payload)
	if err != nil || len(v.absent) > 0 || r.Parse(rest) != nil {
		return peer.Written{}, store.Receipt{}, false
	}
	k := c.store.Key(r.Key)
	if !v.owns(k.Point()) || !c.applying.TryLock(k.Point()) {
		return peer.Written{}, store.Receipt{}, false
	}
	permit, err := c.permitLocked(v, k, r.Version)
	if err != nil {
		return peer.Written{}, store.Receipt{}, false
	}
	defer permit.end()
	changed, receipt, ok := c.store.TryApply(k, changeFor(v, k, &r), now)
	if ok {
		c.ledger.Load().record(k.Point(), r.Version)
	}
	return peer.Written{Version: changed.Version, Existed: changed.Existed}, receipt, ok
}
