package replication

import (
	"slices"

	"github.com/elcache/elcache/wire"
)

// Cause is why a node withholds or discards a descriptor that it holds.
type Cause uint8

// The causes.
const (
	CauseOutdated  Cause = iota // a hint shows a later write
	CauseHintsLost              // too much was written in its absence, or its saved state is damaged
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
	// fenceUnowned covers the keys that this node did not own in an earlier
	// placement, when their writes passed it by.
	fenceUnowned fenceKind = 2
	// fenceCoOwner covers the keys that this node shares with one member, whose hints
	// it has not read.
	fenceCoOwner fenceKind = 3
	// fenceUnvouched has a ring of the members whose hints were not read, and of those
	// that vouch: they ran through all of this node's absence. It covers the keys that
	// have none of the latter among their owners there.
	fenceUnvouched fenceKind = 4
)

// fence marks descriptors that may have missed a write. Later writes pass it by their
// versions. It never changes.
type fence struct {
	kind   fenceKind
	before uint64 // it covers versions up to this
	// provisional says that it may yet be lifted. Any other fence stands until a purge
	// has dropped what it covers.
	provisional bool
	placement
	coOwner  wire.NodeID
	vouchers []wire.NodeID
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
		return slices.Contains(f.vouchers, id)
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
		lifted, m.changed = append(lifted, f), true
		return true
	})
	return lifted
}

// final returns f as a fence that ends in a purge.
func (f fence) final() *fence {
	f.provisional = false
	return &f
}

// standing is what a node can say of a descriptor that it holds.
type standing uint8

const (
	current    standing = iota
	unowned             // it was current when the node stopped owning it
	unverified          // a member that has not been heard may know better
	outdated            // or perhaps so, and nobody can tell
)

func (v *View) standing(point, version uint64) (standing, Cause) {
	return v.standingBeside(v.latest.of(point), point, version)
}

// standingBeside is standing for a caller that has looked the key's newest version up.
func (v *View) standingBeside(newest, point, version uint64) (standing, Cause) {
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
		case f.kind != fenceUnowned || owned:
			return outdated, f.cause()
		}
	}
	return s, cause
}
