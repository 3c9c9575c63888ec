package replication

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// This file drives the gossip state machine (package gossip): it sends member lists on each
// tick, merges those that arrive, and reacts when one says that this node has failed. A
// push is one list with no reply, and an exchange is a list each way.

// SetUsage sets the load that heartbeats report.
func (m *Machine) SetUsage(u wire.Usage) { m.post(func() { m.gossip.SetUsage(u) }) }

// tickIfDue runs once in each gossip interval. It maintains the links, sends a heartbeat
// and renews the lease.
func (m *Machine) tickIfDue() {
	if m.nextTick.IsZero() || m.now.Before(m.nextTick) {
		return
	}
	m.nextTick = m.now.Add(m.cfg.GossipInterval)
	m.saveDue = true
	// A node that has left hears from nobody. If it went on ticking, it would declare the
	// others failed.
	if m.phase.Ended() {
		return
	}
	m.maintainLinks()
	targets := m.gossip.Tick()
	m.publishChanges()
	m.publishMembers()
	m.renewLease()
	if len(targets) == 0 {
		return
	}
	payload := m.members.Load().Append(nil)
	for _, address := range targets {
		// A push has no reply, and writes to a dead connection succeed for minutes. An
		// occasional exchange detects that, and also brings back the reason if the node
		// refuses this one.
		switch l := m.linkTo(address); {
		case l.exchanging:
		case m.now.Sub(l.exchanged) > m.cfg.FailureTimeout/4:
			m.exchange(l, nil)
		default:
			l.push(payload, m.now)
		}
	}
}

func (m *Machine) encodeMembers() []byte {
	members := m.gossip.View()
	members.Clock = m.store.Clock()
	return members.Append(nil)
}

// exchange swaps member lists with a node. then may be nil.
func (m *Machine) exchange(l *link, then func(error)) {
	l.exchanging, l.exchanged = true, m.now
	m.call(l, peer.TypeExchange, m.encodeMembers(), m.cfg.FailureTimeout, func(reply []byte, err error) {
		l.exchanging = false
		finish := func(err error) {
			l.conclusive = l.conclusive || err == nil || peer.Answered(err)
			if peer.Answered(err) || errors.Is(err, errIncompatible) {
				m.warnAboutNode(l.address, err)
			}
			if then != nil {
				then(err)
			}
		}
		theirs := new(wire.Cluster)
		if err == nil {
			err = theirs.Parse(reply)
		}
		if err != nil {
			finish(err)
			return
		}
		m.merge(theirs, false, finish)
	})
}

// resync exchanges member lists with a peer that has refused a request because the digests
// differ. Any goroutine may call it.
func (m *Machine) resync(l *link) {
	if !l.resyncing.Swap(true) {
		m.post(func() { m.exchange(l, func(error) { l.resyncing.Store(false) }) })
	}
}

// broadcastMembers exchanges member lists with every live member now, and calls then when
// all have answered or a short time has passed. Gossip reaches the others later.
func (m *Machine) broadcastMembers(then func()) {
	m.publishChanges()
	left := len(m.View().peers)
	for _, p := range m.View().peers {
		m.exchange(p.link, func(error) { left-- })
	}
	m.when(func() bool { return left == 0 }, min(m.suspectAfter(), 2*time.Second), func(bool) { then() })
}

// maxPushes bounds the pushes that wait for the control plane.
const maxPushes = 32

func (m *Machine) receivePush(payload []byte) error {
	theirs := new(wire.Cluster)
	if err := theirs.Parse(payload); err != nil {
		return err
	}
	if m.pushes.Add(1) > maxPushes {
		m.pushes.Add(-1)
		m.GossipDropped.Add(1)
		return nil
	}
	m.post(func() {
		m.merge(theirs, true, func(err error) {
			m.pushes.Add(-1)
			if err != nil {
				m.warnAboutNode(senderOf(theirs), err)
			}
		})
	})
	return nil
}

func (m *Machine) answerExchange(payload []byte, reply func([]byte, error)) {
	theirs := new(wire.Cluster)
	if err := theirs.Parse(payload); err != nil {
		reply(nil, err)
		return
	}
	m.merge(theirs, true, func(err error) {
		if err != nil {
			m.warnAboutNode(senderOf(theirs), err)
			reply(nil, wire.Errorf(wire.CodeConflict, "%v", err))
			return
		}
		reply(m.encodeMembers(), nil)
	})
}

func senderOf(v *wire.Cluster) string {
	if i := slices.IndexFunc(v.Members, func(m wire.Member) bool { return m.ID == v.From }); i >= 0 {
		return v.Members[i].Address
	}
	return v.From.String()
}

var errIncompatible = errors.New("the settings differ")

// merge takes in another node's member list. dialled says that it came on a
// connection that the other node made.
func (m *Machine) merge(theirs *wire.Cluster, dialled bool, then func(error)) {
	if theirs.From == m.id || m.phase.Ended() {
		then(nil)
		return
	}
	if err := m.gossip.Compatible(theirs); err != nil {
		then(fmt.Errorf("%w: %w", errIncompatible, err))
		return
	}
	if dialled {
		m.lastDialled = m.now
	}
	take := func(err error) {
		if err == nil && !m.phase.Ended() {
			m.store.Observe(theirs.Clock)
			m.checkReplacedMember(theirs)
			m.checkVerdict(theirs, dialled)
			err = m.gossip.Receive(theirs)
			m.publishChanges()
		}
		then(err)
	}
	if len(m.known) > 0 {
		take(nil)
		return
	}
	// The first members are saved before this node acts on them. After a crash it
	// would otherwise take itself for a cluster of one.
	m.firstMembers, m.identityChanged = theirs.Members, true
	m.whenSaved(take)
}

// checkReplacedMember deals with a node that had neither seeds nor a saved identity, and so
// started as a cluster of one, and now learns that a member used to have its address. It
// rejoins, and is not ready until it has received its share.
func (m *Machine) checkReplacedMember(theirs *wire.Cluster) {
	predecessor := func(member wire.Member) bool { return member.Address == m.cfg.Address && member.ID != m.id }
	if len(m.known) == 0 && m.phase == Active && slices.ContainsFunc(theirs.Members, predecessor) {
		m.log.Warn("this node has served alone in the place of a member, and what it took meanwhile may be undone: give it seeds")
		m.ready.Store(false)
		m.rejoin()
	}
}

// checkVerdict deals with a member list that says that this node has failed. The node
// rejoins only if connections work both ways, since otherwise it would be failed again and
// again. Until then it is isolated.
//
// A member closes its link to a node that fails. So if the list came on a connection that
// the member dialled, that connection is new, and proves that this node can be reached.
func (m *Machine) checkVerdict(theirs *wire.Cluster, dialled bool) {
	incarnation := m.gossip.Self().Incarnation
	verdict := func(member wire.Member) bool {
		return member.ID == m.id && member.Incarnation >= incarnation && !member.State.Live()
	}
	if !slices.ContainsFunc(theirs.Members, verdict) {
		return
	}
	switch {
	case dialled && m.answeredSince(m.now.Add(-m.cfg.FailureTimeout), nil):
		m.log.Warn("the others declared this node failed: rejoining")
		m.rejoin()
	case m.phase != Isolated:
		m.isolate("the others declared this node failed")
	}
}

// isolate gives up the node's share. It keeps passing its clients' requests on.
func (m *Machine) isolate(why string) {
	m.log.Warn("this node gives up its share until connections to and from it work", "reason", why)
	m.openAbsence()
	m.setPhase(Isolated)
}

// Refused logs that a would-be peer has failed to prove the cluster secret.
func (m *Machine) Refused(err error) {
	if m.pushes.Add(1) > maxPushes { // anybody can cause this
		m.pushes.Add(-1)
		return
	}
	m.post(func() {
		m.pushes.Add(-1)
		m.warnAboutNode("unknown", err)
	})
}

// Unresolved logs that a seed's name could not be resolved.
func (m *Machine) Unresolved(seed string, err error) { m.post(func() { m.warnAboutNode(seed, err) }) }

// warnAboutNode logs why this node cannot work with another, at most once a minute for each
// address.
func (m *Machine) warnAboutNode(address string, err error) {
	if last, ok := m.lastWarned[address]; ok && m.now.Sub(last) < time.Minute {
		return
	}
	if len(m.lastWarned) > wire.MaxMembers {
		clear(m.lastWarned)
	}
	m.lastWarned[address] = m.now
	m.log.Warn("cannot form a cluster with a node", "address", address, "reason", err)
}
