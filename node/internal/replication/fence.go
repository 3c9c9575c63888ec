package replication

import (
	"slices"

	"github.com/elcache/elcache/wire"
)

// This file decides whether a descriptor in the store may be served. A hint outdates one
// key. A fence is for when the node cannot know which keys were written: it covers a whole
// set of keys up to some version. It takes effect with the next view, however large the
// store is, and a purge (reconcile.go) drops the descriptors later.

// Cause is why a node withholds or discards a descriptor that it holds.
type Cause uint8

// The causes.
const (
	CauseOutdated  Cause = iota // a hint shows a later write
	CauseHintsLost              // the hints for it overflowed, or its saved state is damaged
	CauseUnowned                // it has not owned the key throughout
	CauseUnheard                // members that may have hints for it have not been heard
	Causes
)

func (c Cause) String() string { return [...]string{"outdated", "hints_lost", "unowned", "unheard"}[c] }

type fenceKind uint8

// The numbers are saved on disk.
const (
	// fenceAll covers every key.
	fenceAll fenceKind = 1
	// fenceUnowned covers the keys that this node did not own in an earlier placement,
	// since it was not sent their writes then.
	fenceUnowned fenceKind = 2
	// fenceCoOwner covers the keys that this node shares with one member, whose hints
	// it has not read.
	fenceCoOwner fenceKind = 3
	// fenceUnwitnessed covers the keys whose hints may all be on members that were not
	// heard. Its ring has those members and the witnesses (absence.go), and it covers each
	// key that has no witness among its owners there.
	fenceUnwitnessed fenceKind = 4
)

// fence marks descriptors that may have missed a write. What is written after the fence was
// made has a higher version, and is not covered. A fence never changes.
type fence struct {
	kind   fenceKind
	before uint64 // it covers versions up to this
	// A provisional fence only withholds descriptors, and is lifted if the missing hints
	// arrive. Any other is final: it stays until a purge has dropped what it covers.
	provisional bool
	placement
	coOwner   wire.NodeID   // for fenceCoOwner
	witnesses []wire.NodeID // for fenceUnwitnessed
}

func (f *fence) covers(v *View, point, version uint64) bool {
	switch {
	case version > f.before:
		return false
	case f.kind == fenceAll:
		return true
	case f.kind == fenceUnowned:
		return !f.has(v.self.ID, point, v.replicas)
	case f.kind == fenceCoOwner:
		// With one replica, the next node on the ring stands in and keeps the hints.
		return f.target.has(f.coOwner, point, max(v.replicas, 2))
	}
	var buf [maxReplicas]wire.NodeID
	return !slices.ContainsFunc(f.target.Owners(buf[:0], point, v.replicas), func(id wire.NodeID) bool {
		return slices.Contains(f.witnesses, id)
	})
}

func (f *fence) cause() Cause {
	switch {
	case f.kind == fenceUnowned:
		return CauseUnowned
	case f.kind == fenceAll && !f.provisional:
		return CauseHintsLost
	}
	return CauseUnheard
}

// maxFences bounds the fences that wait for a purge.
const maxFences = 64

// addFence adds f to the next view. If f.before is 0, it covers all versions so far. When
// too many final fences wait for a purge, one that covers everything replaces them.
func (m *Machine) addFence(f *fence) {
	if f.before == 0 {
		f.before = m.clockMark()
	}
	m.changed = true
	if !f.provisional {
		m.purgeWanted++
		m.holdsUnowned = true
		if rest := provisionalOf(m.fences); len(m.fences)-len(rest) >= maxFences {
			m.log.Warn("the members change faster than this node can follow: dropping its descriptors")
			m.fences, f = rest, &fence{kind: fenceAll, before: m.clockMark()}
		}
	}
	m.fences = append(m.fences, f)
}

func provisionalOf(fences []*fence) []*fence {
	return slices.DeleteFunc(slices.Clone(fences), func(f *fence) bool { return !f.provisional })
}

// liftFences removes the provisional fences for a member, and returns them.
func (m *Machine) liftFences(id wire.NodeID) (lifted []*fence) {
	m.fences = slices.DeleteFunc(m.fences, func(f *fence) bool {
		if !f.provisional || f.coOwner != id {
			return false
		}
		lifted = append(lifted, f)
		m.changed = true
		return true
	})
	return lifted
}

// final returns f as a fence that ends in a purge.
func (f fence) final() *fence {
	f.provisional = false
	return &f
}

// freshness is what a node knows of a descriptor in its store. The order of the values
// matters.
type freshness uint8

const (
	current    freshness = iota // it may be served
	unowned                     // it was current when the node stopped owning it
	unverified                  // it is withheld until an unheard member's hints are read
	outdated                    // it has missed a write, or nobody can ever rule that out
)

// freshness judges the given version of the key at point. The cause is meaningless if the
// version is current.
func (v *View) freshness(point, version uint64) (freshness, Cause) {
	return v.freshnessGiven(v.latest.of(point), point, version)
}

// freshnessGiven is freshness for a caller that has already read the key's newest version
// from v.latest.
func (v *View) freshnessGiven(newest, point, version uint64) (freshness, Cause) {
	if newest > version {
		return outdated, CauseOutdated
	}
	s, cause, owned := current, CauseUnowned, v.Owns(point)
	if !owned {
		s = unowned
	}
	for _, f := range v.fences {
		switch {
		case !f.covers(v, point, version):
		case f.provisional:
			s, cause = unverified, CauseUnheard
		// A fenceUnowned spares a key that the node still does not own. The node will not
		// serve it anyway, and the key's new owner may need the copy.
		case f.kind != fenceUnowned || owned:
			return outdated, f.cause()
		}
	}
	return s, cause
}
