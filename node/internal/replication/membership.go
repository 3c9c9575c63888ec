package replication

import (
	"cmp"
	"slices"
	"time"

	"github.com/elcache/elcache/gossip"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// This file turns gossip's events into views. Control-plane code changes its state and sets
// changed, and publishChanges then builds one new View and gives it to every shard.

// membership is the state behind the views.
type membership struct {
	phase         Phase
	known         map[wire.NodeID]wire.Member // the other members, as of the last event
	livePlacement placement                   // the last placement in which this node was live
	placed        time.Time                   // when that last changed
	past          []pastPlacement
	returned      []wire.Member // the members that have come back since the last view
	horizon       uint64
	fences        []*fence
	changed       bool // the view is to be published again
}

// unmetMembers is the ID under which a node that has seeds, but has not reached its cluster
// yet, keeps hints for the members that it has yet to meet.
const unmetMembers wire.NodeID = 0

// renewLease lets the node serve for two thirds of the failure timeout. The others declare
// it failed, and write without it, only after a whole timeout of silence. So a node that is
// paused stops serving before it can miss a write. The last third allows for a heartbeat's
// delay.
func (m *Machine) renewLease() {
	m.leaseEnd.Store(m.since(m.now.Add(m.cfg.FailureTimeout * 2 / 3)))
}

// wakeFromStall deals with a lease that has run out. The others may have written without
// this node, so it catches up as it does after a restart. For one gossip interval it also
// refuses clients' writes that may have lain in its sockets.
func (m *Machine) wakeFromStall() {
	m.log.Warn("this node was stalled, and may have missed writes: rejoining")
	m.backlogEnd.Store(m.since(m.now.Add(m.cfg.GossipInterval)))
	m.eachLink(func(l *link) { l.resetSilence(m.now) })
	m.rejoin()
}

func (m *Machine) setPhase(p Phase) {
	m.phase, m.changed = p, true
	m.gossip.SetState(p.state())
}

// rejoin starts the node's next incarnation.
func (m *Machine) rejoin() {
	m.gossip.Rejoin()
	m.Rejoins.Add(1)
	m.beginCatchUp()
}

// publishChanges handles gossip's events, and publishes a new view if anything has changed.
func (m *Machine) publishChanges() {
	for events := m.gossip.Events(); len(events) > 0; events = m.gossip.Events() {
		for _, e := range events {
			m.handleEvent(e)
		}
	}
	if m.changed && m.phase == Isolated && !m.knowsLiveMember() {
		m.log.Warn("no other member is heard any more: rejoining")
		m.rejoin()
	}
	for len(m.past) > 0 && m.now.After(m.past[0].until) {
		m.forgetOldestPlacement()
	}
	if m.changed {
		m.publish()
	}
}

func (m *Machine) knowsLiveMember() bool {
	for _, member := range m.known {
		if member.State.Live() {
			return true
		}
	}
	return false
}

func (m *Machine) handleEvent(e gossip.Event) {
	m.changed = true
	member := e.Member
	before, known := m.known[member.ID]
	switch e.Kind {
	case gossip.EventRejoined:
		m.log.Warn("the others declared this node failed: rejoining")
		m.Rejoins.Add(1)
		m.beginCatchUp()
		return
	case gossip.EventForgotten:
		delete(m.known, member.ID)
		m.hints.giveUp(member.ID)
		m.memberGone(member.ID)
		return
	}
	m.known[member.ID] = member
	if !known {
		m.hints.addMember(member.ID, member.State != wire.StateJoining || !m.phase.serving())
	}
	if !known || before.State != member.State {
		m.log.Info("member changed", "id", member.ID, "address", member.Address, "state", member.State)
	}
	wasLive := known && before.State.Live()
	restarted := member.Incarnation != before.Incarnation
	if wasLive && (member.State == wire.StateFailed || restarted) {
		m.handoff.everyChunk() // it may not have sent its new chunks to their other owners
		m.lastLoss.Store(max(m.since(m.now), 1))
	}
	switch {
	case member.State == wire.StateLeft:
		m.memberGone(member.ID)
	case member.State.Live() && (restarted || !wasLive):
		m.memberReturned(member.ID)
		if known && m.phase.serving() {
			m.returned = append(m.returned, member)
		}
	}
}

// LostMemberSince reports whether a member has failed or restarted since t.
func (m *Machine) LostMemberSince(t time.Time) bool {
	last := m.lastLoss.Load()
	return last != 0 && last >= m.since(t)
}

// publish builds the next view from the control plane's state, and gives it to every shard.
// When it returns, no write can start under the old view.
func (m *Machine) publish() {
	old := m.View()
	members := m.publishMembers()
	if m.seeking && len(members) > 1 {
		m.stopSeeking()
	}
	v := &View{
		self: m.gossip.Self(), phase: m.phase, replicas: m.cfg.Replicas, known: len(members),
		upgraded: allUpgraded(members), replaced: make(chan struct{}),
	}
	v.upgradedAt = old.upgradedAt
	if v.upgraded && !old.upgraded {
		v.upgradedAt = m.clockMark()
	}
	unused := m.linkPeers(v, members)
	v.placement = m.place(members, old.placement)
	if m.phase.live() {
		m.adoptPlacement(v.placement)
	}
	for _, member := range m.returned {
		m.latest.Load().sawReturn(member)
	}
	m.returned = nil
	m.listAbsent(v, old, members)
	v.digest, v.plan = digests(members, v.placement)
	v.past, v.horizon, v.latest = slices.Clone(m.past), m.horizon, m.latest.Load()
	v.fences = slices.Clone(m.fences)
	if a := m.absence; a != nil && a.fence != nil {
		v.fences = append(v.fences, a.fence)
	}
	unread := slices.ContainsFunc(v.peers, func(p *Peer) bool { return m.unread[p.ID] })
	v.caughtUp = m.phase.serving() && !m.purgeDue() && !unread && (m.absence == nil || v.Alone())
	v.handedOff = v.caughtUp && !m.handoff.due()
	v.solo = v.Alone() && len(v.absent) == 0 && v.caughtUp && len(v.fences) == 0 && m.phase == Active
	m.store.SetVersionTag(versionTag(m.id, members))
	m.changed, m.identityChanged = false, true

	m.view.Store(v)
	for _, s := range m.shards {
		s.setView(v, m.now)
	}
	close(old.replaced)
	for _, l := range unused {
		l.close() // fails its calls, whose operations now see the new view
	}
}

// publishMembers makes gossip's member list and the store's clock visible to other
// goroutines. It returns the list, which must not be changed.
func (m *Machine) publishMembers() []wire.Member {
	members := m.gossip.View()
	members.Clock = m.store.Clock()
	m.clock.Store(members.Clock)
	m.members.Store(&members)
	return members.Members
}

// Members returns the member list for clients. It has the weights that are in force on the
// serving ring, so that a client computes the same owners as the nodes.
func (m *Machine) Members() wire.Cluster {
	list, v := *m.members.Load(), m.View()
	list.Clock, list.Members = m.store.Clock(), slices.Clone(list.Members)
	for i := range list.Members {
		member := &list.Members[i]
		if weight := v.serving.weight(member.ID); weight != 0 {
			member.Traits.Weight = weight
		}
		if !member.State.Live() {
			member.PendingRepair = 0 // it will never say that it has finished
		}
	}
	return list
}

// listAbsent sets v.absent to the members that hints are kept for, and gives up the hints
// for those that have left for good.
func (m *Machine) listAbsent(v, old *View, members []wire.Member) {
	membersAt := map[string]int{}
	for i := range members {
		membersAt[members[i].Address]++
	}
	for i := range members {
		switch member := &members[i]; {
		case member.ID == m.id || member.State.Live():
		case member.State == wire.StateFailed:
			v.absent = append(v.absent, member.ID)
		case membersAt[member.Address] > 1 && !m.hints.lostFor(member.ID):
			// It has left because a new node took its address, and may be back at another.
			v.absent = append(v.absent, member.ID)
		default:
			m.hints.giveUp(member.ID)
		}
	}
	if m.seeking {
		v.absent = append(v.absent, unmetMembers)
	} else if len(v.absent) > 0 {
		onRing := ringMembers(members, v.serving.uneven(), func(member *wire.Member) bool {
			_, absent := slices.BinarySearch(v.absent, member.ID)
			return absent || v.serving.weight(member.ID) > 0
		})
		v.withAbsent = m.ringOf(onRing, old.withAbsent, old.serving)
	}
}

// maxPast bounds the placements that writes still go to. Beyond it the oldest goes.
const maxPast = 64

// adoptPlacement makes p the node's placement. The old one stays in past for a while. If
// the node gains keys, it fences the copies that it may still have from owning them
// earlier. If the target ring has changed, a handoff is due.
func (m *Machine) adoptPlacement(p placement) {
	old := m.livePlacement
	m.livePlacement = p
	if p == old || old.serving == nil {
		return
	}
	m.placed = m.now
	// An old owner hears of the change within the failure timeout, or has failed.
	m.past = append(m.past, pastPlacement{old, m.now.Add(2 * m.cfg.FailureTimeout), m.clockMark()})
	if len(m.past) > maxPast {
		m.forgetOldestPlacement()
	}
	if m.holdsUnowned && p.mayExceed(m.id, old) {
		m.addFence(&fence{kind: fenceUnowned, placement: old})
	}
	if old.mayExceed(m.id, p) {
		m.holdsUnowned = true
	}
	if p.target != old.target {
		m.handoff.ringChanged(old.target)
		m.latest.Load().ringChanged(p.target)
	}
}

func (m *Machine) forgetOldestPlacement() {
	m.horizon = max(m.horizon, m.past[0].ended)
	m.past, m.changed = slices.Delete(m.past, 0, 1), true
}

// clockMark returns a version that separates the past from the future: all earlier versions
// are at most the mark, and all later ones are above it, even if the wall clock is behind.
func (m *Machine) clockMark() uint64 {
	mark := m.store.Clock()
	m.store.Observe(mark + 1)
	m.clock.Store(mark + 1)
	return mark
}

// versionTag returns the number that this node puts in its versions, so that two leaders
// never make the same version. No other member of the sorted list gets that tag, as long as
// there are tags enough. It mostly follows from the ID alone, so it usually differs from
// the tags of unknown members too.
func versionTag(self wire.NodeID, members []wire.Member) int {
	var taken [store.VersionTags]bool
	for i := range members {
		tag := int(members[i].ID % store.VersionTags)
		for tries := 0; taken[tag] && tries < len(taken); tries++ {
			tag = (tag + 1) % len(taken)
		}
		if members[i].ID == self {
			return tag
		}
		taken[tag] = taken[tag] || members[i].State != wire.StateLeft
	}
	return 0
}

// Forget declares that a failed member will not be back. done runs on the control plane.
func (m *Machine) Forget(id wire.NodeID, done func(error)) {
	m.post(func() {
		member, known := m.known[id]
		switch {
		case id == m.id || (known && member.State.Live()):
			done(wire.Errorf(wire.CodeConflict, "the member %v is running: drain it, or stop it first", id))
		case !known:
			done(wire.Errorf(wire.CodeNotFound, "not found: there is no member %v", id))
		default:
			member.State, member.Heartbeat = wire.StateLeft, 0
			m.recordMembers(member)
			m.broadcastMembers(func() { done(nil) })
		}
	})
}

// recordMembers merges records of other members that come from the saved identity or from
// an operator, as if gossip had brought them.
func (m *Machine) recordMembers(members ...wire.Member) {
	slices.SortFunc(members, func(a, b wire.Member) int { return cmp.Compare(a.ID, b.ID) })
	v := m.gossip.View()
	v.Members = members
	if err := m.gossip.Receive(&v); err != nil {
		m.log.Error("cannot record members", "error", err)
	}
}

// Stop ends the node's serving and tells the others, so that their writes need not wait for
// the failure timeout. done runs on the control plane.
func (m *Machine) Stop(done func()) {
	m.post(func() {
		m.stopServing()
		m.broadcastMembers(done)
	})
}

func (m *Machine) stopServing() {
	if !m.phase.Ended() {
		m.openAbsence()
		m.setPhase(Stopped)
	}
}
