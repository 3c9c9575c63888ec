package cluster

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// offersDue says who may lack something that this node holds. Repair is driven by
// the holders: each walks its store once, and offers an entry to those owners.
type offersDue struct {
	all     bool                 // anyone
	chunks  bool                 // anyone, of chunks
	members map[wire.NodeID]bool // these, whatever they own
	rings   []*circle            // whoever was not an owner on one of these
	serial  uint64               // rises with each change
}

func (o *offersDue) due() bool { return o.all || o.chunks || len(o.members)+len(o.rings) > 0 }

func (o *offersDue) everything() { *o = offersDue{all: true, serial: o.serial + 1} }

func (o *offersDue) everyChunk() {
	o.chunks = true
	o.serial++
}

func (o *offersDue) everythingTo(id wire.NodeID) {
	if o.members == nil {
		o.members = map[wire.NodeID]bool{}
	}
	o.members[id] = true
	o.serial++
}

func (o *offersDue) ringChanged(old *circle) {
	o.serial++
	if o.rings = append(o.rings, old); len(o.rings) > maxRecent {
		o.everything()
	}
}

func (o *offersDue) mayLack(id wire.NodeID, point uint64, replicas int) bool {
	return o.all || o.members[id] || slices.ContainsFunc(o.rings, func(r *circle) bool { return !r.has(id, point, replicas) })
}

// A batch is sent when it names this much.
const (
	batchKeyBytes   = 256 << 10
	batchChunkBytes = 32 << 20
)

// offering is one walk of the store.
type offering struct {
	*Cluster
	v       *View
	due     offersDue
	batches map[*member]*batch
}

type batch struct {
	peer.Offer
	keyBytes, chunkBytes int
}

func (c *Cluster) offerAll(ctx context.Context, v *View) error {
	c.mu.Lock()
	o := &offering{Cluster: c, v: v, due: c.offers, batches: map[*member]*batch{}}
	o.due.members = maps.Clone(o.due.members)
	c.mu.Unlock()
	if !v.Alone() {
		stats := c.store.Stats()
		c.pending.Store(stats.MemoryEntries + stats.DiskEntries)
		if err := o.run(ctx); err != nil {
			return err
		}
	}
	c.update(func() {
		if c.stale = true; c.offers.serial == o.due.serial {
			c.offers = offersDue{serial: o.due.serial}
		}
	})
	return nil
}

func (o *offering) run(ctx context.Context) error {
	if !o.v.inFlux() && !o.due.all && len(o.due.members) == 0 {
		// Only a failure is to be made good, and most failed nodes are just restarting.
		select {
		case <-time.After(o.opts.FailureTimeout):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	// Writes that began before the plan did may not reach its owners.
	if err := o.writes.wait(ctx); err != nil {
		return err
	}
	err := o.store.Scan(ctx, func(key []byte, head *wire.Descriptor) error {
		return o.offer(ctx, wire.KeyPoint(key), func(b *batch) {
			b.Keys = append(b.Keys, peer.OfferedKey{Key: bytes.Clone(key), Version: head.Version})
			b.keyBytes += len(key)
		})
	})
	if err = errors.Join(err, o.flush(ctx)); err != nil {
		return err
	}
	o.due.all = o.due.all || o.due.chunks
	err = o.store.ScanChunks(ctx, func(p *store.Pool, id wire.ChunkID, size int) error {
		return o.offer(ctx, id.Point(), func(b *batch) {
			b.Chunks = append(b.Chunks, peer.OfferedChunk{Pool: []byte(p.Prefix()), ID: id, Size: uint32(size)})
			b.keyBytes += len(p.Prefix())
			b.chunkBytes += size
		})
	})
	return errors.Join(err, o.flush(ctx))
}

func (o *offering) offer(ctx context.Context, point uint64, add func(*batch)) error {
	o.pending.Add(-1)
	var buf [maxReplicas]wire.NodeID
	for _, id := range o.v.target.Owners(buf[:0], point, o.v.replicas) {
		m := o.v.peers[id]
		if m == nil || !o.due.mayLack(id, point, o.v.replicas) {
			continue
		}
		b := o.batches[m]
		if b == nil {
			b = &batch{Offer: peer.Offer{From: o.id}}
			o.batches[m] = b
		}
		// With many members the batches are smaller, to bound their sum.
		share := max(o.v.Size()/8, 1)
		if add(b); len(b.Keys)+len(b.Chunks) >= peer.MaxOffered/share || b.keyBytes >= batchKeyBytes/share || b.chunkBytes >= batchChunkBytes {
			if err := o.send(ctx, m); err != nil {
				return err
			}
		}
	}
	return nil
}

func (o *offering) flush(ctx context.Context) error {
	for m := range o.batches {
		if err := o.send(ctx, m); err != nil {
			return err
		}
	}
	return nil
}

func (o *offering) send(ctx context.Context, m *member) error {
	offer := o.batches[m].Offer
	delete(o.batches, m)
	ctx, cancel := context.WithTimeout(ctx, o.offerTimeout(o.v, &offer))
	defer cancel()
	for payload := offer.Append(nil); ; {
		// A member that turns active changes the digest, but not the plan.
		v := o.view.Load()
		if _, err := o.agreed(ctx, v, m, peer.LaneOffer, peer.TypeOffer, payload); !errors.Is(err, peer.CodeViewsDiffer) {
			return err
		}
		if err := o.pause(ctx, v, retryDelay); err != nil {
			return err
		}
	}
}

// offerTimeout allows for the repair rate, shared among all members.
func (c *Cluster) offerTimeout(v *View, o *peer.Offer) time.Duration {
	bytes := len(o.Keys) * wire.BlockSize
	for _, chunk := range o.Chunks {
		bytes += int(chunk.Size)
	}
	return 2*c.opts.RequestTimeout + time.Duration(float64(bytes*v.Size())/float64(c.opts.RepairRate)*float64(time.Second))
}

// copyBytes is the size at which the answer to a Copy is cut short.
const copyBytes = 512 << 10

func (c *Cluster) handleCopy(ctx context.Context, payload []byte) (reply []byte, err error) {
	var keys peer.Copy
	if err := keys.Parse(payload); err != nil {
		return nil, err
	}
	v := c.leased(time.Now())
	if v == nil || !v.caughtUp {
		return nil, errRetry
	}
	for _, key := range keys {
		k, copied := c.store.Key(key), peer.Copied{}
		switch e, err := c.store.Lookup(ctx, k, store.LookupOptions{Whole: true, NoPromote: true}); {
		case errors.Is(err, wire.CodeNotFound):
		case err != nil:
			return nil, err
		default:
			if s := v.standing(k.Point(), e.Version); s <= unowned {
				copied = peer.Copied{Current: s == current, Descriptor: e.Descriptor}
			}
		}
		before := len(reply)
		if reply = copied.Append(reply); len(reply) > copyBytes && before > 0 {
			return reply[:before], nil
		}
	}
	return reply, nil
}
