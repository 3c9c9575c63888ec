package cluster

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/elcache/elcache/gossip"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/ring"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// membership is the state behind the views. Cluster.mu guards it.
type membership struct {
	known   map[wire.NodeID]wire.Member // the others, as of the last view
	links   map[wire.NodeID]*peer.Link
	recent  []recentRing
	fences  []*fence
	seeded  bool // there are seeds other than this node
	seeking bool // there are seeds, and no member has ever been met
	stale   bool // the view is to be published again
}

type recentRing struct {
	*circle
	until time.Time
}

// strangers stands, in the notebook, for members that have not been met yet.
const strangers wire.NodeID = 0

// lease returns how long after a gossip tick no other node can have declared
// this one failed for its silence.
func (c *Cluster) lease() time.Duration { return c.opts.FailureTimeout * 2 / 3 }

// update runs change under the lock, and publishes a new view if it matters.
func (c *Cluster) update(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.opts.Stall != nil {
		c.opts.Stall()
	}
	now, old := time.Now(), c.view.Load()
	// Whatever is handled first after a stall notices it, be it the ticker or not.
	stalled := c.since(now) >= c.leaseEnd.Load() && !old.solo && old.self.State.Live()
	if stalled {
		c.log.Warn("this node was stalled, and may have missed writes: rejoining")
		c.backlogEnd.Store(c.since(now.Add(c.opts.GossipInterval)))
		c.rejoin()
	}
	change()
	for events := c.machine.Events(); len(events) > 0; events = c.machine.Events() {
		for _, e := range events {
			c.handleEvent(e)
		}
	}
	if len(c.recent) > 0 && now.After(c.recent[0].until) {
		c.recent, c.stale = slices.DeleteFunc(c.recent, func(r recentRing) bool { return now.After(r.until) }), true
	}
	if c.stale {
		c.publish(old)
	}
	if stalled || old.solo {
		c.renewLease(now)
	}
}

// renewLease never shortens it: a tick that a stall interrupted is an old one.
func (c *Cluster) renewLease(tick time.Time) {
	for end := c.since(tick.Add(c.lease())); ; {
		if old := c.leaseEnd.Load(); old >= end || c.leaseEnd.CompareAndSwap(old, end) {
			return
		}
	}
}

func (c *Cluster) setState(s wire.State) {
	c.machine.SetState(s)
	c.stale = true
}

func (c *Cluster) rejoin() {
	c.machine.Rejoin()
	c.beginCatchUp()
	c.Rejoins.Add(1)
}

func (c *Cluster) handleEvent(e gossip.Event) {
	c.stale = true
	m := e.Member
	if e.Kind == gossip.EventRejoined {
		c.log.Warn("the others declared this node failed: rejoining")
		c.beginCatchUp()
		c.Rejoins.Add(1)
		return
	}
	before, known := c.known[m.ID]
	if e.Kind == gossip.EventForgotten {
		delete(c.known, m.ID)
		c.memberGone(m.ID)
		return
	}
	c.known[m.ID] = m
	if !known {
		c.memberMet(m.ID)
	}
	if before.State != m.State || !known {
		c.log.Info("member changed", "id", m.ID, "address", m.Address, "state", m.State)
	}
	if !m.State.Live() || m.Address != before.Address {
		c.dropLink(m.ID) // ends every wait for it
	}
	if known && before.State.Live() && (m.State == wire.StateFailed || m.Incarnation != before.Incarnation) {
		c.offers.everyChunk() // the second copies that it had yet to send are lost with it
	}
	switch {
	case m.State == wire.StateLeft:
		c.memberGone(m.ID)
	case m.State.Live() && (m.Incarnation != before.Incarnation || !before.State.Live()):
		c.memberReturned(m.ID)
	}
}

func (c *Cluster) dropLink(id wire.NodeID) {
	if l := c.links[id]; l != nil {
		delete(c.links, id)
		c.workers.Go(l.Close)
	}
}

// publish replaces the view.
func (c *Cluster) publish(old *View) {
	members := c.machine.View().Members
	v := &View{self: c.machine.Self(), replicas: c.opts.Replicas, peers: map[wire.NodeID]*member{}, replaced: make(chan struct{})}
	v.digest, v.plan = digests(members)
	v.absent = slices.DeleteFunc(idsIn(members, wire.StateFailed), func(id wire.NodeID) bool { return id == c.id })
	for _, m := range members {
		if m.ID != c.id && m.State.Live() && c.ctx.Err() == nil {
			if c.links[m.ID] == nil {
				c.links[m.ID] = peer.NewLink(m.Address, m.ID, c.opts.Transport)
			}
			v.peers[m.ID] = &member{m, c.links[m.ID]}
		}
	}
	if c.seeking && len(members) > 1 {
		c.seeking = false
		c.notes.drop(strangers)
	}
	if c.seeking {
		v.absent = append(v.absent, strangers)
	}
	c.place(v, old, members)
	c.raiseFences(members)
	v.fences, v.ledger = slices.Clone(c.fences), c.ledger.Load()
	for _, r := range c.recent {
		v.recent = append(v.recent, r.circle)
	}
	v.caughtUp = c.caughtUp
	v.clean = c.caughtUp && !c.purgeDue && !v.anyOf(c.unread)
	v.offered = v.clean && !c.offers.due()
	v.solo = v.Alone() && len(v.absent) == 0 && v.clean && len(v.fences) == 0 && v.self.State == wire.StateActive
	c.store.SetVersionTag(versionTag(c.id, members))
	c.stale = false
	c.view.Store(v)
	if old != nil {
		close(old.replaced)
	}
	select {
	case c.unsaved <- struct{}{}:
	default:
	}
}

func (v *View) anyOf(set map[wire.NodeID]bool) bool {
	for id := range set {
		if v.peers[id] != nil {
			return true
		}
	}
	return false
}

func (v *View) everyPeer() []*member { return slices.Collect(maps.Values(v.peers)) }

// maxRecent bounds the rings that writes still go to. Beyond it the oldest goes.
const maxRecent = 64

// place sets v's rings, and deals with what their change means for this node.
func (c *Cluster) place(v, old *View, members []wire.Member) {
	serving := idsIn(members, wire.StateActive, wire.StateLeaving)
	target := idsIn(members, wire.StateActive, wire.StateJoining)
	if len(serving) == 0 {
		serving = target
	} else if len(target) == 0 {
		target = serving
	}
	if old == nil {
		v.serving = c.circleOf(serving)
		v.target = c.circleOf(target, v.serving)
		return
	}
	if !v.self.State.Live() {
		v.placement = old.placement // what is saved must be what the node held
		return
	}
	v.serving = c.circleOf(serving, old.serving, old.target)
	v.target = c.circleOf(target, v.serving, old.serving, old.target)
	if v.placement == old.placement {
		return
	}
	// An old owner hears of the change within the failure timeout, or has failed.
	until := time.Now().Add(2 * c.opts.FailureTimeout)
	for _, r := range slices.Compact([]*circle{old.serving, old.target}) {
		c.recent = append(c.recent, recentRing{r, until})
	}
	c.recent = c.recent[max(len(c.recent)-maxRecent, 0):]
	if c.residue && v.mayGain(c.id, old.placement) {
		c.addFence(&fence{kind: fenceLapsed, placement: old.placement})
	}
	if !v.within(old.placement) { // it may own less
		c.residue = true
	}
	if v.target != old.target {
		c.offers.ringChanged(old.target)
		c.ledger.Load().ringChanged(v.target)
	}
}

// circleOf returns the ring of ids, which is one of the given ones if it can be.
func (c *Cluster) circleOf(ids []wire.NodeID, built ...*circle) *circle {
	for _, r := range built {
		if slices.Equal(r.ids, ids) {
			return r
		}
	}
	return &circle{ring.New(ids, c.opts.VirtualNodes), ids}
}

// versionTag returns a tag that no other member of the list gets, as long as
// there are tags enough. It mostly follows from the ID alone, so it also differs
// from those of members that are not known yet.
func versionTag(self wire.NodeID, members []wire.Member) int {
	var taken [store.VersionTags]bool
	for _, m := range slices.SortedFunc(slices.Values(members), func(a, b wire.Member) int { return cmp.Compare(a.ID, b.ID) }) {
		tag := int(m.ID % store.VersionTags)
		for i := 0; taken[tag] && i < len(taken); i++ {
			tag = (tag + 1) % len(taken)
		}
		if m.ID == self {
			return tag
		}
		taken[tag] = taken[tag] || m.State != wire.StateLeft
	}
	return 0
}
