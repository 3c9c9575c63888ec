package cluster

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// gossipView returns the view to send. The caller holds the lock.
func (c *Cluster) gossipView() wire.Cluster {
	v := c.machine.View()
	v.Clock = c.store.Clock()
	return v
}

func (c *Cluster) usage() wire.Usage {
	s := c.store.Stats()
	u := wire.Usage{
		MemoryUsed: uint64(s.MemoryUsed), MemorySize: uint64(s.MemorySize), DiskUsed: uint64(s.DiskUsed), DiskSize: uint64(s.DiskSize),
		PendingRepair: uint64(c.pushes.count.Load()),
	}
	if v := c.view.Load(); !v.offered && !v.Alone() {
		u.PendingRepair += uint64(max(c.pending.Load(), 1))
	}
	return u
}

// usageLoop is apart from the heartbeats, which must never wait for the store.
func (c *Cluster) usageLoop() {
	tick := time.NewTicker(c.opts.GossipInterval)
	defer tick.Stop()
	for {
		if !c.Solo() {
			usage := c.usage()
			c.mu.Lock()
			c.machine.SetUsage(usage)
			c.mu.Unlock()
		}
		select {
		case <-tick.C:
		case <-c.ctx.Done():
			return
		}
	}
}

func (c *Cluster) gossipLoop() {
	defer c.senders.closeAll()
	tick := time.NewTicker(c.opts.GossipInterval)
	defer tick.Stop()
	c.tick()
	for {
		select {
		case <-tick.C:
			c.tick()
		case v := <-c.inbox:
			if err := c.merge(v); err != nil {
				c.senders.complain(c, senderOf(v), err)
			}
		case <-c.ctx.Done():
			return
		}
	}
}

func (c *Cluster) failureTicks() int {
	return int((c.opts.FailureTimeout + c.opts.GossipInterval - 1) / c.opts.GossipInterval)
}

func (c *Cluster) tick() {
	// A node that has left hears from nobody, and would spread false verdicts.
	if !c.view.Load().self.State.Live() {
		return
	}
	now := time.Now()
	var targets []string
	var view wire.Cluster
	c.update(func() {
		owing := c.checkReach()
		targets = append(c.machine.Tick(), owing...)
		slices.Sort(targets)
		if targets = slices.Compact(targets); len(targets) > 0 {
			view = c.gossipView()
		}
	})
	c.renewLease(now)
	if len(targets) > 0 {
		payload := view.Append(nil)
		for _, address := range targets {
			c.senders.send(c, address, payload)
		}
	}
	c.senders.prune(now)
}

// checkReach deals, under the lock, with members that are heard but cannot be
// reached. They never fall silent, and would hold up writes for as long as that
// lasted. It returns the addresses that have yet to answer.
func (c *Cluster) checkReach() []string {
	// Twice the timeout, so that a member that wakes from a stall has time left to answer.
	v := c.view.Load()
	owing, cutOff := c.senders.overdue(v, 2*c.failureTicks())
	for _, m := range cutOff {
		c.senders.complain(c, m.Address, errors.New("it is heard from, but does not answer at its address"))
	}
	if len(owing) == 1 || len(owing) < len(v.peers) {
		for _, m := range cutOff {
			c.machine.MarkFailed(m.ID, m.Incarnation)
		}
	} else if len(cutOff) == len(v.peers) && !v.Alone() && v.self.State != wire.StateJoining {
		// The fault is likely this node's. While it is joining, it leads no key.
		c.rejoin()
	}
	return owing
}

// Receive takes the payload of a GossipPush. It never waits.
func (c *Cluster) Receive(payload []byte) error {
	v := new(wire.Cluster)
	if err := v.Parse(payload); err != nil {
		return err
	}
	select {
	case c.inbox <- v:
	default:
		c.GossipDropped.Add(1)
	}
	return nil
}

func senderOf(v *wire.Cluster) string {
	if i := slices.IndexFunc(v.Members, func(m wire.Member) bool { return m.ID == v.From }); i >= 0 {
		return v.Members[i].Address
	}
	return v.From.String()
}

func (c *Cluster) merge(v *wire.Cluster) (err error) {
	if v.From == c.id || !c.view.Load().self.State.Live() {
		return nil
	}
	if err := c.rememberFirstContact(v); err != nil {
		return err
	}
	c.update(func() {
		if err = c.machine.Compatible(v); err == nil {
			c.store.Observe(v.Clock)
			c.checkSuccession(v)
			err = c.machine.Receive(v)
		}
	})
	return err
}

// checkSuccession is called under the lock before v is merged. A node without
// seeds or a saved identity starts as a cluster of one. If it then hears that it
// has taken a member's place, it is not ready until it has that member's share.
func (c *Cluster) checkSuccession(v *wire.Cluster) {
	predecessor := func(m wire.Member) bool { return m.Address == c.opts.Address && m.ID != c.id }
	if len(c.known) == 0 && c.machine.Self().State == wire.StateActive && slices.ContainsFunc(v.Members, predecessor) {
		c.log.Warn("this node has served alone in the place of a member, and what it took meanwhile may be undone: give it seeds")
		c.ready.Store(false)
		c.rejoin()
	}
}

// exchange swaps views with a member.
func (c *Cluster) exchange(ctx context.Context, m *member) error {
	c.mu.Lock()
	mine := c.gossipView()
	c.mu.Unlock()
	reply, err := c.call(ctx, m, peer.LaneLeaf, peer.TypeExchange, mine.Append(nil))
	if err != nil {
		return err
	}
	return c.mergeReply(reply)
}

func (c *Cluster) mergeReply(reply []byte) error {
	var theirs wire.Cluster
	if err := theirs.Parse(reply); err != nil {
		return err
	}
	return c.merge(&theirs)
}

func (c *Cluster) handleExchange(payload []byte) ([]byte, error) {
	var theirs wire.Cluster
	if err := theirs.Parse(payload); err != nil {
		return nil, err
	}
	if err := c.merge(&theirs); err != nil {
		c.senders.complain(c, senderOf(&theirs), err)
		return nil, wire.Errorf(wire.CodeConflict, "%v", err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	mine := c.gossipView()
	return mine.Append(nil), nil
}

// announce tells every live member this node's state now. Gossip reaches those
// that do not answer at once.
func (c *Cluster) announce() {
	ctx, cancel := context.WithTimeout(c.ctx, c.opts.FailureTimeout/3)
	defer cancel()
	each(c.view.Load().everyPeer(), func(_ int, m *member) error { return c.exchange(ctx, m) })
}
