package cluster

import (
	"sync"
	"time"

	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/wire"
)

// losses follows which failed members may have the only copies of keys. A listing
// cannot be complete while as many have failed as there are replicas.
type losses struct {
	mu sync.Mutex
	// holders has the members that this node has seen live, until their share is repaired.
	holders map[wire.NodeID]bool
}

// Unrepaired returns the failed members whose share is not known to be repaired.
func (c *Cluster) Unrepaired() (failed []wire.NodeID) {
	members := c.Machine.Members().Members
	l := &c.losses
	l.mu.Lock()
	defer l.mu.Unlock()
	holders := make(map[wire.NodeID]bool, len(members))
	for i := range members {
		m := &members[i]
		// A lone copy is never repaired.
		lost := m.State == wire.StateFailed && m.ID != c.ID() && (l.holders[m.ID] || c.opts.Replicas == 1)
		if lost {
			failed = append(failed, m.ID)
		}
		holders[m.ID] = lost || m.State.Live()
	}
	l.holders = holders
	return failed
}

func (c *Cluster) lossLoop() {
	for {
		v := c.View()
		failed := c.Unrepaired()
		var again <-chan time.Time
		if len(failed) > 0 && len(failed) < c.opts.Replicas {
			if await(c.ctx, func(done func(error)) { c.AskRepaired(v, done) }) == nil {
				c.losses.repaired(failed, v)
			}
			again = time.After(c.opts.GossipInterval)
		}
		select {
		case <-v.Replaced():
		case <-again:
		case <-c.ctx.Done():
			return
		}
	}
}

// repaired takes note of a repair under v.
func (l *losses) repaired(failed []wire.NodeID, v *replication.View) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, id := range failed {
		if v.Peer(id) == nil { // else it has failed since
			delete(l.holders, id)
		}
	}
}
