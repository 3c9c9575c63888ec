package replication

import (
	"cmp"
	"slices"
	"sync"

	"github.com/elcache/elcache/ring"
	"github.com/elcache/elcache/wire"
)

// This file turns a member list into rings, and so decides who owns and who leads each
// point.

// evenWeight is the weight of a member that has set none.
const evenWeight = 1000

// ringMember is a member as far as a ring is concerned.
type ringMember struct {
	id     wire.NodeID
	weight uint32
}

// memberRing is a ring with the members that it was made from, sorted by ID.
type memberRing struct {
	*ring.Ring[wire.NodeID]
	members []ringMember
	shares  []func() map[wire.NodeID]float64 // for 1, 2, ... replicas
}

// ringOf returns the ring of members. It reuses one of built if that has the same members,
// which saves the work and lets callers compare rings by their pointers.
func (m *Machine) ringOf(members []ringMember, built ...*memberRing) *memberRing {
	for _, r := range built {
		if r != nil && slices.Equal(r.members, members) {
			return r
		}
	}
	r := &memberRing{members: members}
	ids := make([]wire.NodeID, len(members))
	for i, member := range members {
		ids[i] = member.id
	}
	r.Ring = ring.NewWeighted(ids, m.cfg.VirtualNodes, r.weight)
	for i := range m.cfg.Replicas {
		r.shares = append(r.shares, sync.OnceValue(func() map[wire.NodeID]float64 { return r.Shares(i + 1) }))
	}
	return r
}

// ringMembers returns those of members for which keep is true.
func ringMembers(members []wire.Member, weighted bool, keep func(*wire.Member) bool) (list []ringMember) {
	for i := range members {
		if member := &members[i]; keep(member) {
			weight := uint32(evenWeight)
			if weighted {
				weight = cmp.Or(member.Traits.Weight, weight)
			}
			list = append(list, ringMember{member.ID, weight})
		}
	}
	return list
}

// weight returns 0 for a node that is not on the ring.
func (r *memberRing) weight(id wire.NodeID) uint32 {
	i, found := slices.BinarySearchFunc(r.members, id, func(m ringMember, id wire.NodeID) int { return cmp.Compare(m.id, id) })
	if !found {
		return 0
	}
	return r.members[i].weight
}

func (r *memberRing) uneven() bool {
	return slices.ContainsFunc(r.members, func(m ringMember) bool { return m.weight != evenWeight })
}

// maxReplicas sizes the buffers for owners, which then stay on the stack.
const maxReplicas = 16

func (r *memberRing) has(id wire.NodeID, point uint64, replicas int) bool {
	var buf [maxReplicas]wire.NodeID
	return slices.Contains(r.Owners(buf[:0], point, replicas), id)
}

// givesNoMore reports whether id is sure to own on other every point that it owns on r.
// That is so if id has no more positions on r than on other, and no member has fewer.
func (r *memberRing) givesNoMore(id wire.NodeID, other *memberRing) bool {
	if r == other || r.weight(id) == 0 {
		return true
	}
	fewer := func(m ringMember) bool { return r.weight(m.id) < m.weight }
	return r.weight(id) <= other.weight(id) && !slices.ContainsFunc(other.members, fewer)
}

// placement says who owns each point. A point's owners are those of both rings, so a write
// reaches the members that have the key and those that are about to get it. When no member
// is joining or leaving, the two rings are the same.
type placement struct {
	serving *memberRing // active and leaving members: these have the data
	target  *memberRing // active and joining members: these are to have it
}

func (p placement) has(id wire.NodeID, point uint64, replicas int) bool {
	return p.serving.has(id, point, replicas) || (p.target != p.serving && p.target.has(id, point, replicas))
}

// mayExceed reports whether id may own a point in p that it does not own in other. It can
// err towards true, which only costs a needless walk of the store.
func (p placement) mayExceed(id wire.NodeID, other placement) bool {
	exceeds := func(r *memberRing) bool { return !r.givesNoMore(id, other.serving) && !r.givesNoMore(id, other.target) }
	return exceeds(p.serving) || exceeds(p.target)
}

// leader returns the member that orders the writes at point, or 0 if there is none. It
// comes from the serving ring, so a joining member does not lead keys that it has yet to
// receive.
func (p placement) leader(point uint64) wire.NodeID {
	if len(p.serving.members) == 1 {
		return p.serving.members[0].id
	}
	var buf [1]wire.NodeID
	if first := p.serving.Owners(buf[:0], point, 1); len(first) > 0 {
		return first[0]
	}
	return 0
}

// appendOwners adds the owners of point that list lacks, those that have its data first.
func (p placement) appendOwners(list []wire.NodeID, point uint64, replicas int) []wire.NodeID {
	var buf [2 * maxReplicas]wire.NodeID
	owners := p.serving.Owners(buf[:0], point, replicas)
	if p.target != p.serving {
		owners = p.target.Owners(owners, point, replicas)
	}
	for _, id := range owners {
		if !slices.Contains(list, id) {
			list = append(list, id)
		}
	}
	return list
}

// place returns the placement for members, and reuses the rings of old where it can.
//
// Weights count only once every live member speaks a protocol that has them. They then take
// effect as a join does: first in the target ring, and in the serving ring once every
// member reports, by Traits.Weighted, that it has received its data for them.
func (m *Machine) place(members []wire.Member, old placement) placement {
	serves := func(member *wire.Member) bool {
		return member.State == wire.StateActive || member.State == wire.StateLeaving
	}
	weighted := allUpgraded(members)
	moved := weighted && !slices.ContainsFunc(members, func(member wire.Member) bool { return serves(&member) && !member.Traits.Weighted })
	serving := ringMembers(members, moved, serves)
	target := ringMembers(members, weighted, func(member *wire.Member) bool { return member.State <= wire.StateActive })
	if len(serving) == 0 {
		serving = target
	} else if len(target) == 0 {
		target = serving
	}
	p := placement{serving: m.ringOf(serving, old.serving, old.target)}
	p.target = m.ringOf(target, p.serving, old.serving, old.target)
	return p
}

// allUpgraded reports whether no live member speaks only protocol 0.
func allUpgraded(members []wire.Member) bool {
	return !slices.ContainsFunc(members, func(m wire.Member) bool { return m.State.Live() && m.Traits.Protocol == 0 })
}
