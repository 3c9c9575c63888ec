package cluster

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// A read goes to only one owner, so the other owners would consider a hot value idle and evict it.
// Each node therefore reports its hits to them. A report is only advice: one that fails is not
// repeated, and a member that has yet to answer the last report does not get the next.

const (
	// hitsInterval is the time between batches. With the size of the store's log it bounds their cost.
	hitsInterval = 200 * time.Millisecond
	// hitsFanOut is how many members get a batch in that time. A larger cluster waits longer.
	hitsFanOut = 16
)

func (c *Cluster) hitsLoop() {
	var busy sync.Map // the members that have yet to answer
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		v := c.View()
		c.store.LogHits(!v.Alone())
		select {
		case <-timer.C:
		case <-v.Replaced():
			continue
		case <-c.ctx.Done():
			return
		}
		hits := c.store.TakeHits()
		c.store.CountHits(store.Hits{Ranges: hits.Ranges}) // renew them here in the same order as on the others
		batches := c.batchHits(v, hits)
		for p, batch := range batches {
			if _, slow := busy.LoadOrStore(p.ID, nil); slow {
				continue
			}
			c.workers.Go(func() {
				defer busy.Delete(p.ID)
				c.sendHits(p, batch)
			})
		}
		timer.Reset(hitsInterval * time.Duration(1+len(batches)/hitsFanOut))
	}
}

// batchHits groups hits by their other owners. It leaves out members of protocol 0, which lack the
// frame.
func (c *Cluster) batchHits(v *replication.View, hits store.Hits) map[*replication.Peer]*peer.Hits {
	batches := map[*replication.Peer]*peer.Hits{}
	var owners []*replication.Peer
	add := func(point uint64, replicas int, to func(*peer.Hits)) {
		owners = v.FirstOwners(owners[:0], point, replicas)
		for _, p := range owners {
			if p.Traits.Protocol == 0 {
				continue
			}
			if batches[p] == nil {
				batches[p] = &peer.Hits{Chunks: map[string]wire.IDs{}, Ranges: map[string]wire.IDs{}}
			}
			to(batches[p])
		}
	}
	for _, point := range hits.Keys {
		add(point, c.opts.Replicas, func(b *peer.Hits) { b.Keys = append(b.Keys, point) })
	}
	addChunks := func(pools map[*store.Pool]wire.IDs, list func(*peer.Hits) map[string]wire.IDs) {
		for pool, ids := range pools {
			for i := range ids.Len() {
				id, prefix := ids.At(i), pool.Prefix()
				add(id.Point(), c.replicas.of(pool), func(b *peer.Hits) { list(b)[prefix] = list(b)[prefix].Add(id) })
			}
		}
	}
	addChunks(hits.Chunks, func(b *peer.Hits) map[string]wire.IDs { return b.Chunks })
	addChunks(hits.Ranges, func(b *peer.Hits) map[string]wire.IDs { return b.Ranges })
	return batches
}

func (c *Cluster) sendHits(to *replication.Peer, batch *peer.Hits) {
	ctx, cancel := context.WithTimeout(c.ctx, c.opts.FailureTimeout)
	defer cancel()
	if _, err := c.call(ctx, to, peer.TrafficQuick, peer.TypeHits, batch.Append(nil)); err != nil {
		c.log.Debug("could not tell a member of hits", "address", to.Address, "error", err)
	}
}

func (c *Cluster) handleHits(payload []byte) error {
	var batch peer.Hits
	if err := batch.Parse(payload); err != nil {
		return err
	}
	count := len(batch.Keys)
	byPool := func(byPrefix map[string]wire.IDs) map[*store.Pool]wire.IDs {
		pools := map[*store.Pool]wire.IDs{}
		for prefix, ids := range byPrefix {
			pool := c.store.Pool([]byte(prefix))
			pools[pool], count = slices.Concat(pools[pool], ids), count+ids.Len()
		}
		return pools
	}
	c.store.CountHits(store.Hits{Keys: batch.Keys, Chunks: byPool(batch.Chunks), Ranges: byPool(batch.Ranges)})
	c.HitsReceived.Add(uint64(count))
	return nil
}
