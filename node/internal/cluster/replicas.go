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

// poolReplicas is how many copies each pool's chunks get. A chunk's owners are the first
// so many of those that a descriptor at its point would have. Reads look at all of the
// latter, so nothing is lost while the members disagree, or when the number changes.
type poolReplicas struct {
	pools   []*store.Pool
	inForce atomic.Pointer[[]int] // by store.Pool.Index
	// heeded has the hashes of the settings that inForce takes into account.
	heeded atomic.Pointer[[]uint64]
}

func (r *poolReplicas) init(o *Options) {
	r.pools = o.Store.Pools()
	counts := r.wanted(o.Pools, o.Replicas)
	r.inForce.Store(&counts)
	r.heeded.Store(&[]uint64{o.Pools.Hash()})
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

// around returns the fewest and the most copies that a chunk may be due which the
// store has found in a pool. It may belong to any pool that shares the room.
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
	heeded := []uint64{own}
	for _, p := range peers {
		hash, theirs := p.Traits.Pools, before // until it has told its settings
		if hash == own {
			continue
		}
		// A member of protocol 0 has no hash, and gives every pool the cluster's number.
		if settings, told := known[hash]; told || hash == 0 {
			theirs = r.wanted(settings, c.opts.Replicas)
			heeded = append(heeded, hash)
		}
		for i := range counts {
			counts[i] = max(counts[i], theirs[i])
		}
	}
	slices.Sort(heeded)
	// This comes last, so that a put never finds a member heeded before its wish is in force.
	defer r.heeded.Store(new(slices.Compact(heeded)))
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

// awaitSettings waits until the live members' settings are in force here, or for the failure
// timeout. One of them may ask for more copies, and the others may have made their offers already.
func (c *Cluster) awaitSettings(ctx context.Context) {
	unheeded := func(p *replication.Peer) bool { return !slices.Contains(*c.replicas.heeded.Load(), p.Traits.Pools) }
	for began := time.Now(); slices.ContainsFunc(c.View().Peers(), unheeded) && time.Since(began) < c.opts.FailureTimeout; {
		select {
		case <-time.After(c.opts.GossipInterval / 10):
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
