package replication

import (
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// catchUp is the reading of other members' hints.
type catchUp struct {
	catchUpBegan time.Time
	absence      *absence // nil once the last one has been judged
	// leftWith is the placement in which the last absence began, if all that the node
	// owned in it was current then.
	leftWith    placement
	unread      map[wire.NodeID]bool   // whose hints are to be read, once they are live
	unconfirmed map[wire.NodeID]uint64 // whose hints were read, in which incarnation of this node
	talking     map[wire.NodeID]bool   // who is being asked for hints, or told that they are applied
	prefixDrops
	deletedPrefixes recentPrefixes
}

// beginCatchUp is called when this node's incarnation has risen.
func (m *Machine) beginCatchUp() {
	m.openAbsence()
	m.absence.restart(m.clockMark())
	m.phase, m.catchUpBegan, m.changed = CatchingUp, m.now, true
	m.offers.everything()
	m.openLatest()
	for id, member := range m.known {
		m.unread[id] = member.State != wire.StateLeft
	}
}

func (m *Machine) openLatest() {
	if m.latest.Load() != nil {
		return
	}
	l := newLatestVersions(m.cfg.HintLimit)
	if m.held.target != nil {
		l.ringChanged(m.held.target)
	}
	// A write is hinted and then recorded here, so in this order none is left out.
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
	m.offers.everythingTo(id)
}

// memberGone deals with a member that is not expected back with its hints.
func (m *Machine) memberGone(id wire.NodeID) {
	delete(m.unread, id)
	delete(m.unconfirmed, id)
	lifted := m.liftFences(id)
	if len(lifted) == 0 {
		return
	}
	m.log.Warn("a member has gone with hints that were never read: dropping the descriptors that this node shared with it", "member", id)
	m.latest.Load().doubt()
	for _, f := range lifted {
		m.addFence(f.final())
	}
	if m.phase.serving() {
		m.rejoin() // so that the others offer what is about to be dropped
	}
}

// readHints asks the live members that may have hints for them, and lets those that
// have been applied go.
func (m *Machine) readHints(v *View) {
	for _, p := range v.peers {
		_, unconfirmed := m.unconfirmed[p.ID]
		switch {
		case m.talking[p.ID]:
		case m.unread[p.ID]:
			m.askForHints(v, p)
		case unconfirmed && v.phase.serving() && !m.purgeDue():
			m.confirmHints(p)
		}
	}
}

// endTalk lets the next request about hints go to a member, after a delay if this one failed.
func (m *Machine) endTalk(id wire.NodeID, err error) {
	if err == nil {
		delete(m.talking, id)
		return
	}
	m.after(m.cfg.GossipInterval/4, func() { delete(m.talking, id) })
}

func (m *Machine) askForHints(v *View, p *Peer) {
	m.talking[p.ID] = true
	if m.absence != nil { // judging it takes all that the member knows of failed ones
		m.exchange(p.link, nil)
	}
	request := append(peer.Numbers(uint64(m.id)), peer.Protocol)
	m.agreed(v, p, peer.TypeHints, request, m.cfg.RequestTimeout, func(reply []byte, err error) {
		var hints peer.Hints
		if err == nil {
			err = hints.Parse(reply)
		}
		if err != nil {
			m.endTalk(p.ID, err)
			return
		}
		m.dropPrefixes(hints.List, func(err error) {
			if err == nil {
				m.takeHints(v, p, hints)
			}
			m.endTalk(p.ID, err)
		})
	})
}

// takeHints applies what p had for this node when v was the view.
func (m *Machine) takeHints(v *View, p *Peer, hints peer.Hints) {
	kept := len(hints.List) > 0 || hints.Lost
	// The member was down when this node came back from the absence in question, and the
	// node has done without it.
	awaited := slices.ContainsFunc(m.fences, func(f *fence) bool { return f.provisional && f.coOwner == p.ID })
	if hints.LostEarlier && m.absence == nil && !awaited {
		hints.Lost = false
	}
	m.openLatest()
	if !m.latest.Load().read(hints) {
		m.log.Warn("more was written in this node's absence than hints could record: dropping its descriptors", "peer", p.Address)
		m.addFence(&fence{kind: fenceAll})
		if m.phase.serving() {
			m.rejoin() // so that the others offer what is about to be dropped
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
	// If either has started anew meanwhile, there may be more.
	if !m.phase.live() || m.gossip.Self().Incarnation != v.self.Incarnation || m.known[p.ID].Incarnation != p.Incarnation {
		return
	}
	delete(m.unread, p.ID)
	if len(m.liftFences(p.ID)) > 0 {
		m.offers.everything()
	}
	if m.absence != nil {
		m.absence.hear(p, hints.Doubtful)
	}
}

func (m *Machine) confirmHints(p *Peer) {
	m.talking[p.ID] = true
	incarnation := m.unconfirmed[p.ID]
	m.call(p.link, peer.TypeHintsApplied, peer.Numbers(uint64(m.id), incarnation), m.cfg.RequestTimeout, func(_ []byte, err error) {
		if err == nil {
			delete(m.unconfirmed, p.ID)
		}
		m.endTalk(p.ID, err)
	})
}

// finishCatchUp lets the node serve once it has every live member's hints.
func (m *Machine) finishCatchUp(v *View) {
	if m.absence == nil {
		return
	}
	searching := m.absence.empty && !m.absence.covered && m.askSeeds()
	if slices.ContainsFunc(v.peers, func(p *Peer) bool { return m.unread[p.ID] }) {
		return
	}
	if m.phase == CatchingUp && (searching || m.cutOff(v)) && m.now.Sub(m.catchUpBegan) <= m.patience() {
		return
	}
	m.judgeAbsence()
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
	return !a.empty && !a.covered && len(a.vouchers) == 0 && slices.ContainsFunc(unheard, m.expectedBack)
}

// patience is how long a node that is cut off waits before it serves without the others.
// That makes a partition if they are up, so an address that may only be slow gets longer
// than one that refuses, though less than a request may wait.
func (m *Machine) patience() time.Duration {
	if slices.ContainsFunc(m.inUse, func(l *link) bool { return !l.conclusive }) {
		return max(m.cfg.FailureTimeout, m.cfg.RequestTimeout/2)
	}
	return m.cfg.FailureTimeout
}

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
	// If the member has failed again, there may be newer hints among them.
	if member, known := m.known[wire.NodeID(id)]; known && member.State.Live() && member.Incarnation == incarnation {
		m.hints.drop(member.ID)
	}
	m.whenSaved(func(err error) { reply(nil, err) })
}
