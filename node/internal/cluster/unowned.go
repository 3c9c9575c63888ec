package cluster

import (
	"errors"
	"time"

	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// IsUnowned reports whether this node is not an owner of a chunk, so that its copy would be
// unowned.
func (c *Cluster) IsUnowned(pool *store.Pool, id wire.ChunkID) bool {
	return !c.owns(c.View(), pool, id)
}

// ownership is all that decides which chunks this node owns.
type ownership struct {
	digest   uint64
	replicas *[]int
}

func (c *Cluster) ownership(v *replication.View) ownership {
	return ownership{v.Digest(), c.replicas.inForce.Load()}
}

// UnownedMarked reports whether the store has been told of the present owners.
func (c *Cluster) UnownedMarked() bool {
	marked := c.marked.Load()
	return marked != nil && *marked == c.ownership(c.View())
}

// markUnownedLoop tells the store which of its chunks are unowned copies, after a start and
// whenever the owners change. A node still owns a chunk while it is handing it off.
func (c *Cluster) markUnownedLoop() {
	tick := time.NewTicker(c.opts.GossipInterval)
	defer tick.Stop()
	for anyUnowned := false; ; {
		select {
		case <-tick.C:
		case <-c.ctx.Done():
			return
		}
		v := c.View()
		now := c.ownership(v)
		if c.UnownedMarked() || v.Phase() != replication.Active || (v.Alone() && !anyUnowned) {
			continue
		}
		anyUnowned = true
		switch err := c.markUnowned(v, now); {
		case err == nil:
			c.marked.Store(&now)
		case errors.Is(err, errOwnersChanged):
			c.marked.Store(nil)
		case c.ctx.Err() == nil:
			c.log.Warn("cannot tell the store which chunks this node owns", "error", err)
		}
	}
}

var errOwnersChanged = errors.New("the chunks' owners have changed")

func (c *Cluster) markUnowned(v *replication.View, under ownership) error {
	return c.store.ScanChunks(c.ctx, func(pool *store.Pool, id wire.ChunkID, _ int) error {
		if c.ownership(c.View()) != under {
			return errOwnersChanged
		}
		// The store does not know which of the pools that share this room the chunk belongs to. So
		// the chunk is marked only if the answer is the same for all of them.
		fewest, most := c.replicas.around(pool)
		unowned := !v.AmongFirst(id.Point(), most)
		if unowned || v.AmongFirst(id.Point(), fewest) {
			pool.SetUnowned(id, unowned)
		}
		return nil
	})
}
