package cluster

import (
	"cmp"
	"context"
	"slices"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/wire"
)

// Capacity returns the size of the largest value that can be expected to fit in a pool
// of the cluster, if it is written in the given mode and all else is evicted for it.
func (c *Cluster) Capacity(ctx context.Context, pool *store.Pool, mode wire.WriteMode) (int64, error) {
	v, err := c.Current(ctx)
	if err != nil {
		return 0, err
	}
	own := pool.Capacity(mode)
	if v.Alone() {
		return min(own, wire.MaxValue), nil
	}
	size := func(u wire.Usage) int64 {
		if pool.Mode(mode) == wire.WriteMemory {
			return int64(u.MemorySize)
		}
		return int64(max(u.MemorySize, u.DiskSize))
	}
	replicas := c.replicas.of(pool)
	shares, ownSize := v.SharesOf(replicas), size(c.sizes)
	var owners []ownerRoom
	for _, m := range c.Machine.Members().Members {
		if share := shares[m.ID]; share > 0 {
			owners = append(owners, ownerRoom{estimateRoom(own, ownSize, cmp.Or(size(m.Usage), ownSize)), share})
		}
	}
	if len(owners) == 0 { // the members have changed since v
		return min(own, wire.MaxValue), nil
	}
	return capacityOf(owners, replicas), nil
}

// estimateRoom returns a pool's capacity on a member of the given size. Members gossip only their
// total sizes. Operators give a pool either the same budget on every node or the same fraction of
// each, and the estimate is the larger of the two.
func estimateRoom(ownRoom, ownSize, size int64) int64 {
	return min(size, max(ownRoom, int64(float64(ownRoom)*float64(size)/float64(ownSize))))
}

// ownerRoom is a member's room, and the share of all chunks that it has a copy of.
type ownerRoom struct {
	bytes int64
	share float64
}

// capacityOf returns the size at which so many owners overflow that a chunk can lose
// all of its copies.
func capacityOf(owners []ownerRoom, replicas int) int64 {
	replicas = min(replicas, len(owners))
	limits := make([]int64, len(owners))
	for i, o := range owners {
		limits[i] = budget.SpreadCapacity(o.bytes, o.share, (len(owners)+replicas-1)/replicas)
	}
	slices.Sort(limits)
	return min(limits[replicas-1], wire.MaxValue)
}
