package cluster

import (
	"context"
	"errors"

	"golang.org/x/sync/errgroup"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// handleOffer copies what this node lacks of an offer.
func (c *Cluster) handleOffer(ctx context.Context, payload []byte) error {
	asked, rest, err := c.agree(payload)
	if err != nil {
		return err
	}
	var offer peer.Offer
	if err := offer.Parse(rest); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, c.offerTimeout(asked, &offer))
	defer cancel()
	// A fence that is still up would cover the copies too.
	v, err := c.await(ctx, func(v *View) bool { return v.clean || v.digest != asked.digest })
	if err != nil {
		return err
	}
	from := v.peers[offer.From]
	if v.digest != asked.digest || from == nil {
		return errRetry
	}
	if err := c.copyDescriptors(ctx, v, from, offer.Keys); err != nil {
		return err
	}
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(2)
	for _, chunk := range offer.Chunks {
		g.Go(func() error { return c.copyChunk(ctx, from, chunk) })
	}
	return g.Wait()
}

// copyDescriptors must not bring back what a concurrent write has replaced or
// deleted. A write that reaches this node after the watch has begun trips it.
// One that reached it earlier has, after the barrier, reached the source too.
func (c *Cluster) copyDescriptors(ctx context.Context, v *View, from *member, offered []peer.OfferedKey) error {
	var keys peer.Copy
	var watches []*store.Watch
	for _, o := range offered {
		k := c.store.Key(o.Key)
		if e, err := c.store.Lookup(ctx, k, headOnly); (err == nil && e.Version >= o.Version) || v.ledger.outdates(k.Point(), o.Version) {
			continue
		}
		w := c.store.Watch(k)
		defer w.Close() // every watch lasts for the batch
		keys, watches = append(keys, o.Key), append(watches, w)
	}
	if len(keys) == 0 {
		return nil
	}
	if err := c.barrier(ctx, v); err != nil {
		return err
	}
	for len(keys) > 0 {
		reply, err := c.call(ctx, from, peer.LaneFetch, peer.TypeCopy, keys.Append(nil))
		if err != nil {
			return err
		}
		copies, err := peer.ParseCopied(reply, len(keys))
		if err != nil {
			return err
		}
		for i, copied := range copies {
			if err := c.install(ctx, v, c.store.Key(keys[i]), copied, watches[i]); err != nil {
				return err
			}
		}
		keys, watches = keys[len(copies):], watches[len(copies):]
		c.RepairedBytes.Add(uint64(len(reply)))
		if err := c.limiter.WaitN(ctx, len(reply)); err != nil {
			return err
		}
	}
	return nil
}

// barrier returns when every write under way anywhere has ended.
func (c *Cluster) barrier(ctx context.Context, v *View) error {
	errs := each(v.everyPeer(), func(_ int, m *member) error {
		_, err := c.agreed(ctx, v, m, peer.LaneBarrier, peer.TypeBarrier, nil)
		return err
	})
	return errors.Join(append(errs, c.writes.wait(ctx))...)
}

func (c *Cluster) install(ctx context.Context, v *View, k store.Key, copied peer.Copied, w *store.Watch) error {
	d := copied.Descriptor
	if d == nil || !v.owns(k.Point()) || v.ledger.outdates(k.Point(), d.Version) ||
		(!copied.Current && !c.ledger.Load().vouches(c.id, v.replicas, k.Point(), d.Version)) {
		return nil
	}
	permit, err := c.permit(ctx, v, k, d.Version)
	if err != nil {
		return err
	}
	defer permit.end()
	// The store compares versions only in memory.
	switch e, err := c.store.Lookup(ctx, k, headOnly); {
	case err == nil && e.Version >= d.Version:
		return nil
	case err != nil && !errors.Is(err, wire.CodeNotFound):
		return err
	}
	_, err = c.store.Apply(ctx, k, store.Change{Descriptor: d, Version: d.Version, Mode: repairMode(k.Pool()), Unless: w, KeepChunks: true})
	switch {
	case err == nil:
		c.RepairedKeys.Add(1)
	case errors.Is(err, wire.CodeConflict), errors.Is(err, wire.CodeTooLarge):
		return nil
	}
	return err
}

// repairMode spares each copy a sync of its own.
func repairMode(p *store.Pool) wire.WriteMode { return min(p.Mode(wire.WriteDefault), wire.WriteBack) }

func (c *Cluster) copyChunk(ctx context.Context, from *member, chunk peer.OfferedChunk) error {
	pool := c.store.Pool(chunk.Pool)
	ids := wire.IDs(chunk.ID[:])
	// Every holder offers the chunk, and one copy is enough.
	if err := c.repairing.Lock(ctx, chunk.ID.Point()); err != nil {
		return err
	}
	defer c.repairing.Unlock(chunk.ID.Point())
	if pool.Chunk(chunk.ID).Covers(0, int(chunk.Size)) {
		_, err := pool.Commit(ctx, ids, repairMode(pool)) // it may be in memory only, as a reader's copy
		return err
	}
	if err := c.limiter.WaitN(ctx, int(chunk.Size)); err != nil {
		return err
	}
	st, err := c.fetchFrom(ctx, from, pool, store.Need{ID: chunk.ID, Size: int(chunk.Size), Count: wire.Blocks(int(chunk.Size))}, true)
	if err == nil {
		c.RepairedBytes.Add(uint64(st.Len()))
		err = st.Store(ctx, repairMode(pool))
		st.Close()
	}
	if err == nil {
		_, err = pool.Commit(ctx, ids, repairMode(pool))
	}
	if errors.Is(err, wire.CodeNotFound) || errors.Is(err, wire.CodeTooLarge) {
		return nil // evicted since it was offered, or never to fit here
	}
	return err
}
