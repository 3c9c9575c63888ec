package cluster

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/wire"
)

// settingsCheck is the state of settingsLoop, which warns of members whose settings are compatible
// with this node's but probably a mistake.
type settingsCheck struct {
	poolsDiffer atomic.Pointer[map[wire.NodeID][]string]
	known       map[uint64]peer.Pools // by the hash in a member's traits
	unbalanced  bool                  // has been logged
}

// PoolsDiffer returns, for each live member whose pools are not this node's, the
// prefixes of those that differ. The caller must not change the map.
func (c *Cluster) PoolsDiffer() map[wire.NodeID][]string {
	if differ := c.settings.poolsDiffer.Load(); differ != nil {
		return *differ
	}
	return nil
}

func (c *Cluster) settingsLoop() {
	c.settings.known = map[uint64]peer.Pools{}
	tick := time.NewTicker(c.opts.GossipInterval)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			c.comparePools()
			if !c.View().Alone() {
				c.compareSizes(c.Machine.Members().Members)
			}
		case <-c.ctx.Done():
			return
		}
	}
}

func (c *Cluster) comparePools() {
	s, own, before := &c.settings, c.opts.Pools.Hash(), c.PoolsDiffer()
	peers, differ, known := c.View().Peers(), map[wire.NodeID][]string{}, map[uint64]peer.Pools{}
	for _, p := range peers {
		hash := p.Traits.Pools
		if hash == own || hash == 0 {
			continue
		}
		theirs := s.known[hash]
		if theirs == nil {
			theirs = c.askPools(p, hash)
		}
		if theirs == nil {
			continue
		}
		s.known[hash], known[hash] = theirs, theirs
		prefixes := c.opts.Pools.Differences(theirs)
		differ[p.ID] = prefixes
		if !slices.Equal(before[p.ID], prefixes) {
			c.log.Warn("a member's pools differ from this node's: their values' ttl, origin and write mode depend on which node has the key, and the highest replicas holds",
				"member", p.ID, "address", p.Address, "pools", prefixes)
		}
	}
	if len(before) > 0 && len(differ) == 0 {
		c.log.Info("all live members have the same pools again")
	}
	s.known = known
	c.agreeOnReplicas(peers, known)
	s.poolsDiffer.Store(&differ)
}

// askPools returns nil if the member cannot say now.
func (c *Cluster) askPools(p *replication.Peer, hash uint64) peer.Pools {
	ctx, cancel := context.WithTimeout(c.ctx, c.opts.FailureTimeout)
	defer cancel()
	var theirs peer.Pools
	reply, err := c.call(ctx, p, peer.TrafficQuick, peer.TypePools)
	if err == nil {
		err = theirs.Parse(reply)
	}
	if err != nil || theirs.Hash() != hash { // it has restarted meanwhile
		c.log.Debug("cannot learn a member's pools", "address", p.Address, "error", err)
		return nil
	}
	return theirs
}

// maxImbalance is how much more room for its weight one member may have than another.
const maxImbalance = 2

func (c *Cluster) compareSizes(members []wire.Member) {
	members = slices.DeleteFunc(members, func(m wire.Member) bool { return m.State != wire.StateActive || m.MemorySize == 0 })
	if len(members) <= c.opts.Replicas { // each has everything, whatever the weights
		return
	}
	room := func(m wire.Member) float64 {
		return float64(max(m.DiskSize, m.MemorySize)) / float64(cmp.Or(m.Traits.Weight, 1000))
	}
	byRoom := func(a, b wire.Member) int { return cmp.Compare(room(a), room(b)) }
	least, most := slices.MinFunc(members, byRoom), slices.MaxFunc(members, byRoom)
	// While weights are coming into force, the list does not show the final ones.
	final := !slices.ContainsFunc(members, func(m wire.Member) bool { return !m.Traits.Weighted })
	unbalanced := final && room(most) >= maxImbalance*room(least)
	if unbalanced && !c.settings.unbalanced {
		c.log.Warn("the members' sizes are out of proportion to their weights, so some evict while others have room: set cluster.weight by size",
			"fullest", least.Address, "its_bytes", max(least.DiskSize, least.MemorySize), "its_weight", float64(least.Traits.Weight)/1000,
			"emptiest", most.Address, "bytes", max(most.DiskSize, most.MemorySize), "weight", float64(most.Traits.Weight)/1000)
	}
	c.settings.unbalanced = unbalanced
}
