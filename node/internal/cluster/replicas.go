package cluster

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// poolReplicas is how many copies each pool's chunks get. With n copies, a chunk's owners are the
// first n owners that a key at its point would have. Reads look at all of the key's owners, so
// nothing is lost while the members disagree on n, or when it changes.
type poolReplicas struct {
	pools   []*store.Pool
	inForce atomic.Pointer[[]int] // by store.Pool.Index
	applied atomic.Pointer[appliedSettings]
	// completeFor is the last view that was found to have no member with unapplied settings.
	completeFor atomic.Pointer[replication.View]
}

// appliedSettings says which members' settings inForce takes into account.
type appliedSettings struct {
	hashes   []uint64      // sorted
	replaced chan struct{} // closed when there is a newer list
}

// setApplied publishes a list of hashes, and wakes awaitSettings if it differs from the last.
// Only one goroutine calls it at a time.
func (r *poolReplicas) setApplied(hashes []uint64) {
	slices.Sort(hashes)
	hashes = slices.Compact(hashes)
	old := r.applied.Load()
	if old != nil && slices.Equal(old.hashes, hashes) {
		return
	}
	r.applied.Store(&appliedSettings{hashes, make(chan struct{})})
	if old != nil {
		close(old.replaced)
	}
}

func (r *poolReplicas) init(o *Options) {
	r.pools = o.Store.Pools()
	counts := r.wanted(o.Pools, o.Replicas)
	r.inForce.Store(&counts)
	r.setApplied([]uint64{o.Pools.Hash()})
}

// wanted returns the numbers that a member with the given settings asks for.
func (r *poolReplicas) wanted(settings peer.Pools, most int) []int {
	counts := make([]int, len(r.pools))
	for i, p := range r.pools {
		counts[i] = min(cmp.Or(settings[p.Prefix()].Replicas, most), most)
	}
	return counts
}

func (r *poolReplicas) of(pool *store.Pool) int { return (*r.inForce.Load())[pool.Index()] }

// around returns the fewest and the most copies that may be due to a chunk which the store has
// found in a pool. They can differ, because the chunk may belong to any pool that shares the room.
func (r *poolReplicas) around(pool *store.Pool) (fewest, most int) {
	fewest, most = r.of(pool), r.of(pool)
	for _, other := range r.pools {
		if pool.SharesChunks(other) {
			fewest, most = min(fewest, r.of(other)), max(most, r.of(other))
		}
	}
	return fewest, most
}

// agreeOnReplicas puts in force, for each pool, the highest number that a live member asks
// for. known has the settings that differ from this node's, by their hashes.
func (c *Cluster) agreeOnReplicas(peers []*replication.Peer, known map[uint64]peer.Pools) {
	r, own := &c.replicas, c.opts.Pools.Hash()
	before, counts := *r.inForce.Load(), r.wanted(c.opts.Pools, c.opts.Replicas)
	applied := []uint64{own}
	for _, p := range peers {
		hash, theirs := p.Traits.Pools, before // keep the present numbers until its settings are known
		if hash == own {
			continue
		}
		// A member of protocol 0 has no hash, and gives every pool the cluster's number.
		if settings, told := known[hash]; told || hash == 0 {
			theirs = r.wanted(settings, c.opts.Replicas)
			applied = append(applied, hash)
		}
		for i := range counts {
			counts[i] = max(counts[i], theirs[i])
		}
	}
	// This comes last, so that a put never goes ahead before the new numbers are in force.
	defer r.setApplied(applied)
	if slices.Equal(counts, before) {
		return // a new list would count as a change of owners
	}
	r.inForce.Store(&counts)
	for i, pool := range r.pools {
		if counts[i] != before[i] {
			c.log.Info("a pool's chunks get another number of copies: the highest that a live member asks for",
				"pool", pool.Prefix(), "replicas", counts[i], "before", before[i])
		}
	}
	c.HandOffAll()
}

// owners returns the other members that own a chunk of a pool.
func (c *Cluster) owners(v *replication.View, pool *store.Pool, id wire.ChunkID) []*replication.Peer {
	return v.FirstOwners(nil, id.Point(), c.replicas.of(pool))
}

// awaitSettings waits until the live members' settings are in force here, but at most for the
// failure timeout. A new member may ask for more copies, and the handoff to it may be over
// already. A chunk that was placed under the old number would then stay short of a copy.
func (c *Cluster) awaitSettings(ctx context.Context) {
	r := &c.replicas
	var timeout <-chan time.Time
	for v := c.View(); r.completeFor.Load() != v; v = c.View() {
		applied := r.applied.Load()
		pending := func(p *replication.Peer) bool { return !slices.Contains(applied.hashes, p.Traits.Pools) }
		if !slices.ContainsFunc(v.Peers(), pending) {
			r.completeFor.Store(v)
			return
		}
		if timeout == nil {
			timeout = time.After(c.opts.FailureTimeout)
		}
		select {
		case <-applied.replaced:
		case <-v.Replaced():
		case <-timeout:
			return
		case <-ctx.Done():
			return
		}
	}
}

// owns reports whether this node is an owner of a chunk of a pool.
func (c *Cluster) owns(v *replication.View, pool *store.Pool, id wire.ChunkID) bool {
	return v.AmongFirst(id.Point(), c.replicas.of(pool))
}

// holders returns the other members that may have a chunk: its owners, and after them
// those that would own it with more replicas, or did a moment ago.
func (c *Cluster) holders(v *replication.View, pool *store.Pool, id wire.ChunkID) (list []*replication.Peer, owners int) {
	list = c.owners(v, pool, id)
	owners = len(list)
	for _, p := range v.Owners(nil, id.Point(), true) {
		if !slices.Contains(list, p) {
			list = append(list, p)
		}
	}
	return list, owners
}
