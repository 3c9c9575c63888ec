package cluster

import (
	"sync"
	"time"

	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/wire"
)

// failedMembers tracks the failed members that may have the only copies of keys. A listing cannot be
// complete while there are as many of them as there are replicas.
type failedMembers struct {
	mu sync.Mutex
	// holders has the members that this node has seen live, until their share is repaired.
	holders map[wire.NodeID]bool
}

// Unrepaired returns the failed members whose share is not known to be repaired.
func (c *Cluster) Unrepaired() (failed []wire.NodeID) {
	members := c.Machine.Members().Members
	l := &c.failedMembers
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

// watchRepairLoop asks the live members whether they have repaired the failed members' share, until they
// have.
func (c *Cluster) watchRepairLoop() {
	for {
		v := c.View()
		failed := c.Unrepaired()
		var again <-chan time.Time
		if len(failed) > 0 && len(failed) < c.opts.Replicas {
			if await(c.ctx, func(done func(error)) { c.AskRepaired(v, done) }) == nil {
				c.failedMembers.repaired(failed, v)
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

// repaired records that the share of the failed members has been repaired under v.
func (l *failedMembers) repaired(failed []wire.NodeID, v *replication.View) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, id := range failed {
		if v.Peer(id) == nil { // else it has failed since
			delete(l.holders, id)
		}
	}
}
