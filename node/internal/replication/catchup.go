package replication

import (
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// This file has the catch-up, which is why a node that was away serves nothing stale:
//
//  1. beginCatchUp enters the phase CatchingUp, in which the node serves none of its
//     descriptors.
//  2. askForHints asks each live member for its hints. The member answers only if its view
//     has this node's new incarnation, and only after its writes under way have ended. So
//     every write has either left a hint, or is sent to this node too.
//  3. takeHints puts the hints in latestVersions, which withholds the outdated descriptors.
//  4. finishCatchUp fences what members that are down may know more about (absence.go), and
//     lets the node serve.
//  5. A purge drops the outdated descriptors from the store (reconcile.go). Only then does
//     confirmHints let the members forget the hints, so a crash before that loses none.
//
// The members that stayed up read the returning node's hints in the same way, without
// leaving their phase, since it may have been writing on the other side of a partition.

// catchUp is the state of reading other members' hints.
type catchUp struct {
	catchUpBegan time.Time
	absence      *absence // nil once the last one has been resolved
	// absentFrom is the placement in which the last absence began, if all that the node
	// owned in it was current then.
	absentFrom   placement
	unread       map[wire.NodeID]bool // members whose hints are to be read once they are live
	hintCallOpen map[wire.NodeID]bool // members to which a request about hints is under way
	// unconfirmed has the members whose hints have been read, and that have yet to be told so.
	// Its values are the incarnations of this node in which it read them.
	unconfirmed map[wire.NodeID]uint64
	prefixDrops
	deletedPrefixes recentPrefixes
}

// beginCatchUp is called when this node's incarnation has risen.
func (m *Machine) beginCatchUp() {
	m.openAbsence()
	m.absence.restart(m.clockMark())
	m.phase, m.catchUpBegan, m.changed = CatchingUp, m.now, true
	m.handoff.everything()
	m.openLatest()
	for id, member := range m.known {
		m.unread[id] = member.State != wire.StateLeft
	}
}

// openLatest creates the table of latest versions, unless there is one.
func (m *Machine) openLatest() {
	if m.latest.Load() != nil {
		return
	}
	l := newLatestVersions(m.cfg.HintLimit)
	if m.livePlacement.target != nil {
		l.ringChanged(m.livePlacement.target)
	}
	// The table is published before the hints are copied into it. A concurrent write adds
	// its hint first and then records itself in the table, so one of the two steps catches
	// it.
	m.latest.Store(l)
	l.begin(m.hints.all(func(id wire.NodeID) bool {
		member, known := m.known[id]
		return known && member.State != wire.StateLeft
	}))
}

// memberReturned deals with a member that is live in a new incarnation. It may have
// kept writing on the other side of a partition, so its hints are read too.
func (m *Machine) memberReturned(id wire.NodeID) {
	m.openLatest()
	m.unread[id] = true
	m.handoff.everythingTo(id)
}

// memberGone deals with a member that has left or been forgotten. Its hints will never be
// read, so the fences that waited for them become final.
func (m *Machine) memberGone(id wire.NodeID) {
	delete(m.unread, id)
	delete(m.unconfirmed, id)
	lifted := m.liftFences(id)
	if len(lifted) == 0 {
		return
	}
	m.log.Warn("a member has gone with hints that were never read: dropping the descriptors that this node shared with it", "member", id)
	m.latest.Load().markIncomplete()
	for _, f := range lifted {
		m.addFence(f.final())
	}
	if m.phase.serving() {
		m.rejoin() // so that the others hand off what is about to be dropped
	}
}

// readHints asks each live member for hints that are unread, and confirms those that the
// purge has applied.
func (m *Machine) readHints(v *View) {
	for _, p := range v.peers {
		_, unconfirmed := m.unconfirmed[p.ID]
		switch {
		case m.hintCallOpen[p.ID]:
		case m.unread[p.ID]:
			m.askForHints(v, p)
		case unconfirmed && v.phase.serving() && !m.purgeDue():
			m.confirmHints(p)
		}
	}
}

// endHintCall allows the next request about hints to a member, after a delay if this one
// failed.
func (m *Machine) endHintCall(id wire.NodeID, err error) {
	if err == nil {
		delete(m.hintCallOpen, id)
		return
	}
	m.after(m.cfg.GossipInterval/4, func() { delete(m.hintCallOpen, id) })
}

func (m *Machine) askForHints(v *View, p *Peer) {
	m.hintCallOpen[p.ID] = true
	if m.absence != nil { // resolving it needs the member's news of failed members
		m.exchange(p.link, nil)
	}
	request := append(peer.Numbers(uint64(m.id)), peer.Protocol)
	m.callAgreed(v, p, peer.TypeHints, request, m.cfg.RequestTimeout, func(reply []byte, err error) {
		var hints peer.Hints
		if err == nil {
			err = hints.Parse(reply)
		}
		if err != nil {
			m.endHintCall(p.ID, err)
			return
		}
		m.dropPrefixes(hints.List, func(err error) {
			if err == nil {
				m.takeHints(v, p, hints)
			}
			m.endHintCall(p.ID, err)
		})
	})
}

// takeHints applies the hints that p returned under the view v.
func (m *Machine) takeHints(v *View, p *Peer, hints peer.Hints) {
	kept := len(hints.List) > 0 || hints.Lost
	// A loss from before p's last start is ignored if this node has already resolved that
	// absence without p. It would otherwise drop all descriptors for no reason.
	awaited := slices.ContainsFunc(m.fences, func(f *fence) bool { return f.provisional && f.coOwner == p.ID })
	if hints.LostEarlier && m.absence == nil && !awaited {
		hints.Lost = false
	}
	m.openLatest()
	if !m.latest.Load().read(hints) {
		m.log.Warn("more was written in this node's absence than hints could record: dropping its descriptors", "peer", p.Address)
		m.addFence(&fence{kind: fenceAll})
		if m.phase.serving() {
			m.rejoin() // so that the others hand off what is about to be dropped
		}
	}
	for _, h := range hints.List {
		m.store.Observe(h.Version)
	}
	if kept {
		m.purgeWanted++
		m.unconfirmed[p.ID] = v.self.Incarnation
	}
	m.changed = true
	// If either node has a new incarnation by now, there may be more hints, so they stay
	// unread.
	if !m.phase.live() || m.gossip.Self().Incarnation != v.self.Incarnation || m.known[p.ID].Incarnation != p.Incarnation {
		return
	}
	delete(m.unread, p.ID)
	if len(m.liftFences(p.ID)) > 0 {
		m.handoff.everything()
	}
	if m.absence != nil {
		m.absence.recordHeard(p, hints.Doubtful)
	}
}

// confirmHints tells p that its hints have been applied, so that it can forget them.
func (m *Machine) confirmHints(p *Peer) {
	m.hintCallOpen[p.ID] = true
	incarnation := m.unconfirmed[p.ID]
	m.call(p.link, peer.TypeHintsApplied, peer.Numbers(uint64(m.id), incarnation), m.cfg.RequestTimeout, func(_ []byte, err error) {
		if err == nil {
			delete(m.unconfirmed, p.ID)
		}
		m.endHintCall(p.ID, err)
	})
}

// finishCatchUp lets the node serve once it has every live member's hints.
func (m *Machine) finishCatchUp(v *View) {
	if m.absence == nil {
		return
	}
	searching := m.absence.empty && !m.absence.clusterRan && m.askSeeds()
	if slices.ContainsFunc(v.peers, func(p *Peer) bool { return m.unread[p.ID] }) {
		return
	}
	if m.phase == CatchingUp && (searching || m.cutOff(v)) && m.now.Sub(m.catchUpBegan) <= m.cutOffTimeout() {
		return
	}
	m.resolveAbsence()
	if m.phase == CatchingUp {
		m.horizon, m.past = m.clockMark(), nil // every live member has had this view
		m.setPhase(Joining)
	}
}

// cutOff reports whether members are missing, and the node has reached none that kept
// running. Most likely all are starting, and the rest are about to be heard.
func (m *Machine) cutOff(v *View) bool {
	if v.Alone() {
		return len(v.absent) > 0
	}
	unheard, _ := m.unheard()
	a := m.absence
	return !a.empty && !a.clusterRan && len(a.witnesses) == 0 && slices.ContainsFunc(unheard, m.expectedBack)
}

// cutOffTimeout returns how long a node that is cut off waits before it serves without the
// others. If they are in fact up, that makes a partition. So an address that is silent, and
// may only be slow, gets longer than one that refuses connections, though less than a
// request may wait.
func (m *Machine) cutOffTimeout() time.Duration {
	if slices.ContainsFunc(m.inUse, func(l *link) bool { return !l.conclusive }) {
		return max(m.cfg.FailureTimeout, m.cfg.RequestTimeout/2)
	}
	return m.cfg.FailureTimeout
}

// answerHints returns the hints that this node keeps for the member that asks.
func (m *Machine) answerHints(payload []byte) ([]byte, error) {
	var id uint64
	rest, err := peer.ParseNumbers(payload, &id)
	if err != nil {
		return nil, err
	}
	var asker wire.Traits
	if len(rest) > 0 {
		asker.Protocol = rest[0]
	}
	hints := m.hints.owedTo(wire.NodeID(id))
	hints.Doubtful = m.phase < Active || m.absence != nil || len(provisionalOf(m.fences)) > 0
	hints = hints.For(asker)
	return hints.Append(nil), nil
}

func (m *Machine) answerHintsApplied(payload []byte, reply func([]byte, error)) {
	var id, incarnation uint64
	if _, err := peer.ParseNumbers(payload, &id, &incarnation); err != nil {
		reply(nil, err)
		return
	}
	// If the member has failed again since it read the hints, newer ones may be among them,
	// so all are kept.
	if member, known := m.known[wire.NodeID(id)]; known && member.State.Live() && member.Incarnation == incarnation {
		m.hints.drop(member.ID)
	}
	m.whenSaved(func(err error) { reply(nil, err) })
}
