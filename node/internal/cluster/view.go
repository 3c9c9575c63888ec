package cluster

import (
	"encoding/binary"
	"slices"

	"github.com/dgryski/go-farm"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/ring"
	"github.com/elcache/elcache/wire"
)

// circle is a ring with the sorted IDs that it was made from.
type circle struct {
	*ring.Ring[wire.NodeID]
	ids []wire.NodeID
}

// maxReplicas sizes the buffers for owners, which then stay on the stack.
const maxReplicas = 16

func (r *circle) has(id wire.NodeID, point uint64, replicas int) bool {
	var buf [maxReplicas]wire.NodeID
	return slices.Contains(r.Owners(buf[:0], point, replicas), id)
}

// within reports whether every member of r is in other.
func (r *circle) within(other *circle) bool {
	return !slices.ContainsFunc(r.ids, func(id wire.NodeID) bool {
		_, found := slices.BinarySearch(other.ids, id)
		return !found
	})
}

// placement is who owns what. While no member is joining or leaving, its two
// rings are one.
type placement struct {
	serving *circle // active and leaving members: these have the data
	target  *circle // active and joining members: these are to have it
}

func (p placement) has(id wire.NodeID, point uint64, replicas int) bool {
	return p.serving.has(id, point, replicas) || (p.target != p.serving && p.target.has(id, point, replicas))
}

func (p placement) within(other placement) bool {
	return p.serving.within(other.serving) && p.target.within(other.target)
}

// mayGain reports whether id may own a point in p that it did not in old: a ring
// has lost a member, or id has entered one that differs from the other. A joiner
// that turns active thus serves what a later joiner is to take over.
func (p placement) mayGain(id wire.NodeID, old placement) bool {
	entered := func(now, before *circle) bool {
		return slices.Contains(now.ids, id) && !slices.Contains(before.ids, id)
	}
	return !old.within(p) || (p.serving != p.target && (entered(p.serving, old.serving) || entered(p.target, old.target)))
}

// member is a live member other than this node.
type member struct {
	wire.Member
	link *peer.Link
}

// View is the cluster as this node saw it at one moment. It never changes.
type View struct {
	self     wire.Member
	replicas int
	peers    map[wire.NodeID]*member
	absent   []wire.NodeID // those that writes are noted for
	placement
	recent []*circle // rings whose owners may not know yet that they were replaced
	fences []*fence
	ledger *ledger

	// digest covers the live members' IDs, incarnations and states. All nodes
	// that take part in a write have the same.
	digest uint64
	// plan is like digest, but the same before and after a member turns active.
	plan uint64

	solo     bool // there is no other member, and none is sought
	caughtUp bool // what this node holds and does not fence off is current
	clean    bool // also: every live member's notes are in, and carried out
	offered  bool // this node has made its offers for this plan

	replaced chan struct{} // closed when the next view is out
}

// Alone reports whether no other member is live.
func (v *View) Alone() bool { return len(v.peers) == 0 }

// Size returns the number of live members.
func (v *View) Size() int { return len(v.peers) + 1 }

func (v *View) owns(point uint64) bool {
	return v.Alone() || v.has(v.self.ID, point, v.replicas)
}

// leader returns the member that orders the writes at point.
func (v *View) leader(point uint64) wire.NodeID {
	var buf [1]wire.NodeID
	if first := v.serving.Owners(buf[:0], point, 1); len(first) > 0 {
		return first[0]
	}
	return v.self.ID
}

// owners returns the other live members that own point, those that have its data
// first. With recent set, those that owned it a moment ago follow.
func (v *View) owners(point uint64, recent bool) (list []*member) {
	if v.Alone() {
		return nil
	}
	add := func(r *circle) {
		var buf [maxReplicas]wire.NodeID
		for _, id := range r.Owners(buf[:0], point, v.replicas) {
			if m := v.peers[id]; m != nil && !slices.Contains(list, m) {
				list = append(list, m)
			}
		}
	}
	if add(v.serving); v.target != v.serving {
		add(v.target)
	}
	if recent {
		for _, r := range v.recent {
			add(r)
		}
	}
	return list
}

// inFlux reports whether a member is joining or leaving.
func (v *View) inFlux() bool { return v.serving != v.target || v.self.State != wire.StateActive }

// digests returns View.digest and View.plan for members sorted by ID.
func digests(members []wire.Member) (digest, plan uint64) {
	var exact, coarse []byte
	for _, m := range members {
		if m.State.Live() {
			who := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, uint64(m.ID)), m.Incarnation)
			exact = append(append(exact, who...), uint8(m.State))
			coarse = append(append(coarse, who...), peer.Flag(m.State == wire.StateLeaving))
		}
	}
	return farm.Fingerprint64(exact), farm.Fingerprint64(coarse)
}

func idsIn(members []wire.Member, states ...wire.State) (ids []wire.NodeID) {
	for _, m := range members {
		if slices.Contains(states, m.State) {
			ids = append(ids, m.ID)
		}
	}
	return ids
}
