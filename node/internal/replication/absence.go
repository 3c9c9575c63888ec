package replication

import (
	"maps"
	"slices"
	"time"

	"github.com/elcache/elcache/wire"
)

// absence is a time in which this node may have missed writes: from a stop, a stall or
// a verdict until it knows whose hints it can do without. If the node goes away again
// before that, the absence goes on.
type absence struct {
	// roster is the other members as they were when it began. A member that was not
	// live then has no hints from the absence, unless it has run again since.
	roster map[wire.NodeID]lastSeen
	empty  bool   // the node had no descriptors, so it can have missed nothing
	before uint64 // what the node held is at most this version

	heard    map[wire.NodeID]bool
	vouchers []wire.NodeID // of those, the ones that were live throughout
	// covered says that one of them is active and withholds nothing. So the cluster has
	// kept running, and can give back whatever this node drops.
	covered  bool
	fence    *fence    // for as long as the outcome is open
	deadline time.Time // until which the others are waited for
}

type lastSeen struct {
	incarnation uint64 // 0 if it is not known
	live        bool
}

func (m *Machine) openAbsence() {
	if m.absence != nil {
		m.leftWith = placement{} // it has had other placements since
		return
	}
	m.absence, m.leftWith = &absence{roster: m.roster()}, m.held
	// A joining member may now be given its copies by those that this node has hints for.
	for id, member := range m.known {
		if member.State == wire.StateJoining {
			m.hints.introduce(id, true)
		}
	}
}

// roster returns the roster that an absence would have if it began now.
func (m *Machine) roster() map[wire.NodeID]lastSeen {
	if m.absence != nil {
		return m.absence.roster
	}
	roster := make(map[wire.NodeID]lastSeen, len(m.known))
	for id, member := range m.known {
		roster[id] = lastSeen{member.Incarnation, member.State.Live()}
	}
	return roster
}

func (a *absence) restart(before uint64) {
	*a = absence{roster: a.roster, empty: a.empty, before: before, heard: map[wire.NodeID]bool{}}
}

func (a *absence) hear(p *Peer, doubtful bool) {
	// A roster that was saved by protocol 0 has no incarnations to go by.
	was := a.roster[p.ID]
	throughout := was.incarnation == p.Incarnation || (was.incarnation == 0 && p.State == wire.StateActive)
	if was.live && throughout && !a.heard[p.ID] {
		a.vouchers = append(a.vouchers, p.ID)
	}
	a.heard[p.ID] = true
	a.covered = a.covered || (p.State != wire.StateJoining && !doubtful)
}

// unheard returns, in order, the members that may have hints which were not read.
// settled are the ones that were gone before the absence, and are not known to have run since.
func (m *Machine) unheard() (unheard, settled []wire.NodeID) {
	a := m.absence
	ids := slices.AppendSeq(slices.Collect(maps.Keys(m.known)), maps.Keys(a.roster))
	slices.Sort(ids)
	for _, id := range slices.Compact(ids) {
		was, listed := a.roster[id]
		switch {
		case a.heard[id]:
		case listed && !was.live && m.known[id].Incarnation <= was.incarnation:
			settled = append(settled, id)
		default:
			unheard = append(unheard, id)
		}
	}
	return unheard, settled
}

func (m *Machine) expectedBack(id wire.NodeID) bool {
	member, known := m.known[id]
	return known && member.State != wire.StateLeft
}

// hintPatience is how many failure timeouts a node waits for members that are down
// before it drops what only they could confirm.
const hintPatience = 4

// judgeAbsence decides what can be served without the hints of the members that are
// down. Every live member's have been read.
//
// A write leaves its hint on all of the key's live owners. So it cannot have been
// missed if a member that ran throughout was one of them, which is so for every key
// while fewer than replicas members are unheard.
func (m *Machine) judgeAbsence() {
	a := m.absence
	unheard, settled := m.unheard()
	switch {
	case a.empty:
	case len(a.heard) == 0 && slices.ContainsFunc(slices.Concat(unheard, settled), m.expectedBack):
		// There is nobody to say that they have not run meanwhile.
		if a.fence == nil {
			m.log.Warn("no other member is heard: this node withholds what it held until one is, or they are forgotten")
			a.fence, m.changed = &fence{kind: fenceAll, before: a.before, provisional: true}, true
		}
		return
	case len(unheard) == 0 || (len(unheard) < m.cfg.Replicas && len(a.vouchers) > 0):
	case a.covered && m.cfg.Replicas > 1:
		if !m.dropUnvouched(unheard) {
			return
		}
	default:
		m.fenceCoOwners(unheard, settled)
	}
	m.fenceDisplaced(settled)
	if a.fence != nil {
		m.offers.everything()
	}
	m.absence, m.changed = nil, true
}

// fenceDisplaced deals with members that have come and gone during the absence. While one
// had taken this node's place for a key, no write waited for its hint to reach the disk,
// so a crash may have lost it.
func (m *Machine) fenceDisplaced(settled []wire.NodeID) {
	a, ids, passed := m.absence, []wire.NodeID{m.id}, false
	for id, member := range m.known {
		if !slices.Contains(settled, id) {
			_, listed := a.roster[id]
			ids, passed = append(ids, id), passed || (!listed && !member.State.Live())
		}
	}
	if passed && !a.empty {
		r := m.ringOf(m.ringMembersOf(ids))
		m.leftWith = placement{}
		m.addFence(&fence{kind: fenceUnowned, before: a.before, placement: placement{r, r}})
	}
}

// dropUnvouched gives the unheard members a while, and then drops every descriptor that
// may have missed a write, for the others to offer again. It reports whether it has.
func (m *Machine) dropUnvouched(unheard []wire.NodeID) bool {
	a := m.absence
	ids := slices.Concat(unheard, a.vouchers)
	var built *memberRing
	if a.fence != nil {
		built = a.fence.target
	}
	r := m.ringOf(m.ringMembersOf(ids), built)
	if r != built {
		a.fence = &fence{kind: fenceUnvouched, before: a.before, provisional: true, placement: placement{r, r}, vouchers: slices.Clone(a.vouchers)}
		m.changed = true
	}
	if a.deadline.IsZero() {
		a.deadline = m.now.Add(hintPatience * m.cfg.FailureTimeout)
	}
	if m.now.Before(a.deadline) && slices.ContainsFunc(unheard, m.expectedBack) {
		return false
	}
	m.log.Warn("members that may have hints for this node are down: dropping the descriptors that no other vouches for, to copy them again", "members", unheard)
	m.latest.Load().doubt()
	m.addFence(a.fence.final())
	return true
}

// fenceCoOwners is for a node whose peers have been away too, or have no copies of its
// keys. It withholds what it shares with each unheard member until that is back or gone.
func (m *Machine) fenceCoOwners(unheard, settled []wire.NodeID) {
	ids := append(slices.Collect(maps.Keys(m.known)), m.id)
	ids = slices.DeleteFunc(append(ids, unheard...), func(id wire.NodeID) bool { return slices.Contains(settled, id) })
	r := m.ringOf(m.ringMembersOf(ids))
	for _, id := range unheard {
		f := &fence{kind: fenceCoOwner, before: m.absence.before, provisional: m.expectedBack(id), placement: placement{r, r}, coOwner: id}
		if !f.provisional {
			m.latest.Load().doubt()
		}
		m.addFence(f)
	}
	m.log.Warn("members that may have hints for this node are down: it does not serve the keys that it shares with them", "members", unheard)
}

// ringMembersOf returns the given nodes with the weights that they last had.
func (m *Machine) ringMembersOf(ids []wire.NodeID) []ringMember {
	var members []wire.Member
	for _, id := range slices.Compact(slices.Sorted(slices.Values(ids))) {
		member := m.known[id]
		if id == m.id {
			member = m.gossip.Self()
		}
		member.ID = id
		members = append(members, member)
	}
	return ringMembers(members, m.View().upgraded, func(*wire.Member) bool { return true })
}
