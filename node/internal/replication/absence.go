package replication

import (
	"maps"
	"slices"
	"time"

	"github.com/elcache/elcache/wire"
)

// This file decides what a returning node may serve when some members are down, so that it
// cannot read their hints. The table under "Catching up" in docs/design/consistency.md
// describes the cases of resolveAbsence.
//
// A member is unheard if it may have hints for this node that have not been read. A witness
// is a member that was live, in one incarnation, through all of the absence, and whose
// hints have been read.

// absence is a time in which this node may have missed writes. It begins with a stop, a
// stall or a verdict that the node has failed, and ends when resolveAbsence has decided
// what can be served. If the node goes away again before that, the same absence continues.
type absence struct {
	// roster is the other members as they were when it began. A member that was not
	// live then has no hints from the absence, unless it has run again since.
	roster map[wire.NodeID]lastSeen
	empty  bool   // the node had no descriptors, so it can have missed nothing
	before uint64 // what the node held is at most this version

	heard     map[wire.NodeID]bool // the members whose hints have been read
	witnesses []wire.NodeID        // those of heard that were live throughout
	// clusterRan says that a heard member has caught up and withholds nothing. So the
	// cluster has kept running, and can give back whatever this node drops.
	clusterRan bool
	fence      *fence    // withholds what is undecided, or nil
	deadline   time.Time // until which the others are waited for
}

type lastSeen struct {
	incarnation uint64 // 0 if it is not known
	live        bool
}

// openAbsence begins an absence, unless one is open already.
func (m *Machine) openAbsence() {
	if m.absence != nil {
		m.absentFrom = placement{} // it has had other placements since
		return
	}
	m.absence, m.absentFrom = &absence{roster: m.roster()}, m.livePlacement
	// While this node is away, a joining member may receive its copies from members that
	// have missed writes. So it is owed the hints for those members too.
	for id, member := range m.known {
		if member.State == wire.StateJoining {
			m.hints.addMember(id, true)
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

// restart forgets who was heard, because a new incarnation must read all hints again.
func (a *absence) restart(before uint64) {
	*a = absence{roster: a.roster, empty: a.empty, before: before, heard: map[wire.NodeID]bool{}}
}

// recordHeard records that p's hints have been read. doubtful says that p is itself
// catching up or withholding keys.
func (a *absence) recordHeard(p *Peer, doubtful bool) {
	// A roster that was saved by protocol 0 has no incarnations to go by.
	was := a.roster[p.ID]
	throughout := was.incarnation == p.Incarnation || (was.incarnation == 0 && p.State == wire.StateActive)
	if was.live && throughout && !a.heard[p.ID] {
		a.witnesses = append(a.witnesses, p.ID)
	}
	a.heard[p.ID] = true
	a.clusterRan = a.clusterRan || (p.State != wire.StateJoining && !doubtful)
}

// unheard sorts the members whose hints have not been read into two lists, each ordered by
// ID. Those in goneBefore were down before the absence began and are not known to have run
// since, so they can have no hints from it. Those in unheard may have some.
func (m *Machine) unheard() (unheard, goneBefore []wire.NodeID) {
	a := m.absence
	ids := slices.AppendSeq(slices.Collect(maps.Keys(m.known)), maps.Keys(a.roster))
	slices.Sort(ids)
	for _, id := range slices.Compact(ids) {
		was, listed := a.roster[id]
		switch {
		case a.heard[id]:
		case listed && !was.live && m.known[id].Incarnation <= was.incarnation:
			goneBefore = append(goneBefore, id)
		default:
			unheard = append(unheard, id)
		}
	}
	return unheard, goneBefore
}

func (m *Machine) expectedBack(id wire.NodeID) bool {
	member, known := m.known[id]
	return known && member.State != wire.StateLeft
}

// hintWaitTimeouts is how many failure timeouts a node waits for unheard members before it
// drops the descriptors that only they could confirm.
const hintWaitTimeouts = 4

// resolveAbsence decides what can be served without the hints of the members that are down.
// It is called once every live member's hints have been read, and again until it ends the
// absence.
//
// A write leaves its hint on all of its key's live owners. So the node has read a hint for
// the write if one of those owners is a witness. While fewer than replicas members are
// unheard, no key can have had only unheard owners.
func (m *Machine) resolveAbsence() {
	a := m.absence
	unheard, goneBefore := m.unheard()
	switch {
	case a.empty: // there is nothing that could be stale
	case len(a.heard) == 0 && slices.ContainsFunc(slices.Concat(unheard, goneBefore), m.expectedBack):
		// No member is heard, so nobody can confirm that the others have not run meanwhile.
		if a.fence == nil {
			m.log.Warn("no other member is heard: this node withholds what it held until one is, or they are forgotten")
			a.fence, m.changed = &fence{kind: fenceAll, before: a.before, provisional: true}, true
		}
		return
	case len(unheard) == 0 || (len(unheard) < m.cfg.Replicas && len(a.witnesses) > 0):
		// A copy of every hint has been read, so everything else can be served.
	case a.clusterRan && m.cfg.Replicas > 1:
		if !m.dropUnwitnessed(unheard) {
			return
		}
	default:
		m.fenceCoOwners(unheard, goneBefore)
	}
	m.fenceDisplaced(goneBefore)
	if a.fence != nil {
		m.handoff.everything() // what was withheld has not been handed off
	}
	m.absence, m.changed = nil, true
}

// fenceDisplaced deals with members that joined and went again during the absence. While
// such a member had taken this node's place as a key's owner, writes to the key did not
// wait for their hints to reach the disk, so a crash may have lost those hints. The node
// fences those keys.
func (m *Machine) fenceDisplaced(goneBefore []wire.NodeID) {
	a, ids, passed := m.absence, []wire.NodeID{m.id}, false
	for id, member := range m.known {
		if !slices.Contains(goneBefore, id) {
			_, listed := a.roster[id]
			ids, passed = append(ids, id), passed || (!listed && !member.State.Live())
		}
	}
	if passed && !a.empty {
		r := m.ringOf(m.ringMembersOf(ids))
		m.absentFrom = placement{}
		m.addFence(&fence{kind: fenceUnowned, before: a.before, placement: placement{r, r}})
	}
}

// dropUnwitnessed withholds the keys that have no witness among their owners. If the
// unheard members are not back in time, it has those descriptors purged, and the others
// hand them off again. It reports whether the wait is over.
func (m *Machine) dropUnwitnessed(unheard []wire.NodeID) bool {
	a := m.absence
	ids := slices.Concat(unheard, a.witnesses)
	var built *memberRing
	if a.fence != nil {
		built = a.fence.target
	}
	r := m.ringOf(m.ringMembersOf(ids), built)
	if r != built {
		a.fence = &fence{kind: fenceUnwitnessed, before: a.before, provisional: true, placement: placement{r, r}, witnesses: slices.Clone(a.witnesses)}
		m.changed = true
	}
	if a.deadline.IsZero() {
		a.deadline = m.now.Add(hintWaitTimeouts * m.cfg.FailureTimeout)
	}
	if m.now.Before(a.deadline) && slices.ContainsFunc(unheard, m.expectedBack) {
		return false
	}
	m.log.Warn("members that may have hints for this node are down: dropping the descriptors that no live member can confirm, to copy them again", "members", unheard)
	m.latest.Load().markIncomplete()
	m.addFence(a.fence.final())
	return true
}

// fenceCoOwners is for a node that could not get back what it dropped, because its peers
// have been away too or replicas is 1. It withholds the keys that it shares with each
// unheard member, until that member is back or has left for good.
func (m *Machine) fenceCoOwners(unheard, goneBefore []wire.NodeID) {
	ids := append(slices.Collect(maps.Keys(m.known)), m.id)
	ids = slices.DeleteFunc(append(ids, unheard...), func(id wire.NodeID) bool { return slices.Contains(goneBefore, id) })
	r := m.ringOf(m.ringMembersOf(ids))
	for _, id := range unheard {
		f := &fence{kind: fenceCoOwner, before: m.absence.before, provisional: m.expectedBack(id), placement: placement{r, r}, coOwner: id}
		if !f.provisional {
			m.latest.Load().markIncomplete()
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
