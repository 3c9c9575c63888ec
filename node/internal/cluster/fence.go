package cluster

import (
	"slices"
	"time"

	"github.com/elcache/elcache/wire"
)

type fenceKind uint8

// The numbers are saved on disk.
const (
	// fenceAll: notes were lost, so any descriptor may be outdated.
	fenceAll fenceKind = 1
	// fenceLapsed: under an earlier placement, writes to the keys that this node
	// did not own passed it by.
	fenceLapsed fenceKind = 2
	// fenceLost: a co-owner went for good with notes that were never read.
	fenceLost fenceKind = 3
	// fenceUnheard: a co-owner's notes have not been read yet. It is the one
	// kind that is lifted and not purged.
	fenceUnheard fenceKind = 4
)

// fence marks descriptors that may have missed a write, until a purge has
// dropped them. Later writes pass it by their versions.
type fence struct {
	kind   fenceKind
	before uint64 // it covers versions up to this
	// placement is the earlier one for fenceLapsed. For a co-owner's fence both
	// its rings hold every member known, failed ones too.
	placement
	coOwner wire.NodeID
}

func (f *fence) covers(v *View, point, version uint64) bool {
	switch {
	case version > f.before:
		return false
	case f.kind == fenceAll:
		return true
	case f.kind == fenceLapsed:
		return !f.has(v.self.ID, point, v.replicas)
	}
	// With one replica, the next node on the ring stands in and keeps the notes.
	return f.target.has(f.coOwner, point, max(v.replicas, 2))
}

// maxFences bounds the fences that wait for a purge.
const maxFences = 64

// addFence is called under the lock. A fence without rings gets them when the
// next view is published.
func (c *Cluster) addFence(f *fence) {
	if f.before == 0 {
		f.before = c.store.Clock()
	}
	c.stale = true
	if f.kind != fenceUnheard {
		c.purgeDue, c.residue = true, true
		purgeable := func(f *fence) bool { return f.kind != fenceUnheard }
		if rest := slices.DeleteFunc(slices.Clone(c.fences), purgeable); len(c.fences)-len(rest) >= maxFences {
			c.fences, f = rest, &fence{kind: fenceAll, before: c.store.Clock()}
		}
	}
	c.fences = append(c.fences, f)
}

// raiseFences gives new co-owner fences their ring.
func (c *Cluster) raiseFences(members []wire.Member) {
	var bare []*fence
	ids := idsIn(members, wire.StateJoining, wire.StateActive, wire.StateLeaving, wire.StateFailed)
	for _, f := range c.fences {
		if f.coOwner != 0 && f.target == nil {
			bare, ids = append(bare, f), append(ids, f.coOwner)
		}
	}
	if len(bare) == 0 {
		return
	}
	slices.Sort(ids)
	everyone := c.circleOf(slices.Compact(ids))
	for _, f := range bare {
		f.placement = placement{everyone, everyone}
	}
}

// liftFence removes the fence for an unheard member, and returns it or nil.
func (c *Cluster) liftFence(id wire.NodeID) *fence {
	i := slices.IndexFunc(c.fences, func(f *fence) bool { return f.kind == fenceUnheard && f.coOwner == id })
	if i < 0 {
		return nil
	}
	f := c.fences[i]
	c.fences, c.stale = slices.Delete(c.fences, i, i+1), true
	return f
}

// standing is what a node can say of a descriptor that it holds.
type standing uint8

const (
	current    standing = iota
	unowned             // it was current when the node stopped owning it
	unverified          // an unheard member may know better
	outdated            // or perhaps so, and nobody can tell
)

func (v *View) standing(point, version uint64) standing {
	if v.ledger.outdates(point, version) {
		return outdated
	}
	s, owned := current, v.owns(point)
	if !owned {
		s = unowned
	}
	for _, f := range v.fences {
		switch {
		case !f.covers(v, point, version):
		case f.kind == fenceUnheard:
			s = unverified
		case f.kind != fenceLapsed || owned:
			return outdated
		}
	}
	return s
}

// Serves returns the view if this node may answer for point from its own store,
// else nil. It never waits or allocates.
func (c *Cluster) Serves(now time.Time, point uint64) *View {
	if v := c.leased(now); v != nil && (v.solo || (v.caughtUp && v.owns(point))) {
		return v
	}
	return nil
}

// Trusts reports whether a descriptor that was looked up after Serves returned v
// may be served.
func (c *Cluster) Trusts(v *View, point, version uint64) bool {
	return v.solo || v.standing(point, version) == current
}
