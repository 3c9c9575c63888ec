package replication

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/dgryski/go-farm"

	"github.com/elcache/elcache/node/internal/hashmap"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// This file has the View: the immutable snapshot of the cluster that the control plane
// publishes (membership.go), and that requests read without a lock.

// Phase is where a node is in its life. The package's comment has the diagram.
type Phase uint8

// The phases. Others see the first two as joining, and Isolated and Stopped as failed.
const (
	CatchingUp Phase = iota // serves nothing of its own until it has read its hints
	Joining                 // serves what it has, and is being given its share
	Active
	Leaving  // serves, and is handing its share off
	Isolated // cannot dial the others, or be dialled: owns nothing, and passes requests on
	Stopped
	Left
)

func (p Phase) String() string {
	return [...]string{"catching up", "joining", "active", "leaving", "isolated", "stopped", "left"}[p]
}

func (p Phase) state() wire.State {
	return [...]wire.State{wire.StateJoining, wire.StateJoining, wire.StateActive, wire.StateLeaving, wire.StateFailed, wire.StateFailed, wire.StateLeft}[p]
}

// live reports whether the node is a live member.
func (p Phase) live() bool { return p <= Leaving }

// serving reports whether the node may serve its own descriptors, apart from those that a
// hint or a fence covers.
func (p Phase) serving() bool { return p != CatchingUp && p.live() }

// Ended reports whether the node has stopped or left.
func (p Phase) Ended() bool { return p >= Stopped }

// Peer is a live member other than this node.
type Peer struct {
	wire.Member
	link *link
}

// pastPlacement is a placement that was replaced a moment ago. Its owners may not have
// heard of that yet and may still serve reads, so writes go to them too, until the given
// time.
type pastPlacement struct {
	placement
	until time.Time
	ended uint64 // the store's clock when it was replaced
}

// View is the cluster as this node saw it at one moment. It never changes.
type View struct {
	self     wire.Member
	phase    Phase
	replicas int
	peers    []*Peer // sorted by ID
	byID     hashmap.Map[Peer]
	known    int           // members, failed ones included
	absent   []wire.NodeID // the members that hints are kept for
	// withAbsent is the serving ring with the absent members on it too.
	withAbsent *memberRing
	placement
	past   []pastPlacement
	fences []*fence
	latest *latestVersions
	// horizon is the reading of the store's clock up to which this node cannot account for
	// the past: it was away, or has forgotten the placements of that time. Since then it
	// has seen all writes to the keys that it owns in every placement of past.
	horizon uint64

	// digest is a hash of the live members' IDs, incarnations and states. A node takes part
	// in a write only if its digest equals the leader's, so all of them agree on who gets
	// the write and who is owed a hint.
	digest uint64
	// plan is like digest, but does not change when a joining member turns active. It
	// identifies where the data is to end up, so a handoff stays valid while it is
	// unchanged.
	plan uint64

	upgraded   bool   // every live member speaks protocol 1
	upgradedAt uint64 // the store's clock when that last became so
	solo       bool   // there is no other member, live or absent, so no check is needed
	caughtUp   bool   // serving, with every live member's hints read and applied
	handedOff  bool   // this node has finished its handoff for this plan

	replaced chan struct{}
}

// Phase returns this node's phase.
func (v *View) Phase() Phase { return v.phase }

// Replaced is closed when the next view is out.
func (v *View) Replaced() <-chan struct{} { return v.replaced }

// Digest is equal in views that have the same live members in the same states.
func (v *View) Digest() uint64 { return v.digest }

// Upgraded reports whether every live member speaks protocol 1.
func (v *View) Upgraded() bool { return v.upgraded }

// Alone reports whether no other member is live.
func (v *View) Alone() bool { return len(v.peers) == 0 }

// Solo reports whether this node is a cluster of one: it has no live peer, keeps hints for
// no member, and withholds nothing.
func (v *View) Solo() bool { return v.solo }

// Size returns the number of live members.
func (v *View) Size() int { return len(v.peers) + 1 }

// Known returns the number of members, failed ones included.
func (v *View) Known() int { return v.known }

// Peers returns the other live members. The caller must not change the list.
func (v *View) Peers() []*Peer { return v.peers }

// Peer returns a live member other than this node, or nil.
func (v *View) Peer(id wire.NodeID) *Peer { return v.byID.Get(uint64(id)) }

// Shares returns the part of all keys that each member is to own. The caller must
// not change the map.
func (v *View) Shares() map[wire.NodeID]float64 { return v.SharesOf(v.replicas) }

// SharesOf is Shares for data with the given number of replicas, at most the cluster's.
func (v *View) SharesOf(replicas int) map[wire.NodeID]float64 { return v.target.shares[replicas-1]() }

// Owns reports whether this node is an owner of point.
func (v *View) Owns(point uint64) bool { return v.AmongFirst(point, v.replicas) }

// AmongFirst is Owns for data with the given number of replicas.
func (v *View) AmongFirst(point uint64, replicas int) bool {
	return v.phase.live() && (v.Alone() || v.has(v.self.ID, point, replicas))
}

// Leader returns the peer that orders the writes at point, or nil if this node does.
func (v *View) Leader(point uint64) *Peer {
	if v.Alone() {
		return nil
	}
	return v.Peer(v.leader(point))
}

// Owners appends the peers that own point to dst, starting with those that already have its
// data. This node is never among them. If past is true, the peers that owned point a moment
// ago follow.
func (v *View) Owners(dst []*Peer, point uint64, past bool) []*Peer {
	return v.owners(dst, point, v.replicas, past)
}

// FirstOwners is Owners for data with the given number of replicas.
func (v *View) FirstOwners(dst []*Peer, point uint64, replicas int) []*Peer {
	return v.owners(dst, point, replicas, false)
}

func (v *View) owners(dst []*Peer, point uint64, replicas int, past bool) []*Peer {
	if v.Alone() {
		return dst
	}
	var buf [2 * maxReplicas]wire.NodeID
	ids := v.appendOwners(buf[:0], point, replicas)
	for i := 0; past && i < len(v.past); i++ {
		ids = v.past[i].appendOwners(ids, point, replicas)
	}
	for _, id := range ids {
		if p := v.Peer(id); p != nil {
			dst = append(dst, p)
		}
	}
	return dst
}

// absentOwner reports whether an absent member would own point if it came back.
func (v *View) absentOwner(point uint64) bool {
	if v.withAbsent == nil {
		return len(v.absent) > 0
	}
	var buf [maxReplicas]wire.NodeID
	// An owner on this ring that is neither this node nor a live peer is an absent member.
	return slices.ContainsFunc(v.withAbsent.Owners(buf[:0], point, v.replicas), func(id wire.NodeID) bool {
		return id != v.self.ID && v.Peer(id) == nil
	})
}

// rebalancing reports whether a member is joining or leaving, or new weights are taking
// effect.
func (v *View) rebalancing() bool { return v.serving != v.target || v.phase != Active }

// leased reports whether this node's lease holds, which means that no member can have
// declared it failed for its silence. v must not be older than the lease; see leasedView.
func (m *Machine) leased(v *View, now time.Time) bool {
	return v.solo || m.since(now) < m.leaseEnd.Load()
}

// leasedView returns the current view, and whether its lease holds.
func (m *Machine) leasedView(now time.Time) (*View, bool) {
	if v := m.View(); v.solo {
		return v, true
	}
	// The order of these two loads matters. After a stall the control plane publishes a
	// view in which the node is catching up, and only then renews the lease. Loading the
	// view first could pair the view from before the stall with the lease from after it.
	leased := m.since(now) < m.leaseEnd.Load()
	return m.View(), leased
}

// routable reports whether v has a node that can take a request.
func (v *View) routable() bool { return v.phase.serving() || (!v.Alone() && !v.phase.Ended()) }

// Routable returns the current view, and whether requests can be routed by it.
func (m *Machine) Routable(now time.Time) (*View, bool) {
	v, leased := m.leasedView(now)
	return v, leased && v.routable()
}

// digests returns View.digest and View.plan for members sorted by ID.
func digests(members []wire.Member, p placement) (digest, plan uint64) {
	var exact, coarse []byte
	for i := range members {
		if m := &members[i]; m.State.Live() {
			var buf [16]byte
			who := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(buf[:0], uint64(m.ID)), m.Incarnation)
			exact = append(append(exact, who...), uint8(m.State))
			coarse = append(append(coarse, who...), peer.Flag(m.State == wire.StateLeaving))
		}
	}
	// Weights add to the digests only when they are uneven, so that otherwise a member of
	// protocol 0 computes the same ones.
	if p.serving.uneven() {
		exact = append(exact, 's')
	}
	if p.target.uneven() {
		exact, coarse = append(exact, 't'), append(coarse, 't')
	}
	return farm.Fingerprint64(exact), farm.Fingerprint64(coarse)
}
