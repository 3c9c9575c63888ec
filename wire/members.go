package wire

import (
	"encoding/binary"
	"fmt"
	"slices"
)

// NodeID names a node for as long as it keeps its directory. It is never 0.
type NodeID uint64

func (id NodeID) String() string { return fmt.Sprintf("%016x", uint64(id)) }

// State is a member's part in the cluster. Within one incarnation it only rises.
type State uint8

// The states of a member.
const (
	StateJoining State = iota // takes writes, and is fetching its share
	StateActive
	StateLeaving // serves, and is handing off its share
	StateFailed  // silent or stopped; expected back
	StateLeft    // drained, forgotten, or replaced by a new node at its address
)

func (s State) String() string {
	return [...]string{"joining", "active", "leaving", "failed", "left", "unknown"}[min(s, StateLeft+1)]
}

// Live reports whether a member in state s takes requests.
func (s State) Live() bool { return s < StateFailed }

// Usage is what a member reports of its load.
type Usage struct {
	MemoryUsed, MemorySize uint64 // bytes
	DiskUsed, DiskSize     uint64
	PendingRepair          uint64 // descriptors and chunks still to be copied
}

// Member is one node as the cluster sees it.
//
//	u64 ID | str address | u8 state | uvarints: incarnation, heartbeat, and Usage's five
type Member struct {
	ID      NodeID
	Address string
	State   State
	// Incarnation rises when the node starts, wakes from a stall, or hears
	// that it was declared failed.
	Incarnation uint64
	Heartbeat   uint64
	Usage
	Traits Traits
}

// Traits is what a member says of its software and settings. Nodes of protocol 0
// neither send it nor pass it on, so the zero value also stands for "not known".
//
//	u8 protocol | u8 weighted | uvarint weight | u64 pools
type Traits struct {
	// Protocol is the revision of the protocol between nodes that it speaks.
	Protocol uint8
	// Weighted says that the member has its data for the ring with weights. It
	// is the one trait that changes within an incarnation, and only to true.
	Weighted bool
	// Weight is cluster.weight in thousandths, where 0 stands for 1,000. In the
	// reply to Members it is the weight that the ring has now.
	Weight uint32
	// Pools is a hash of the settings of its pools that must be equal on all members.
	Pools uint64
}

// traitsFollow marks the section of a Cluster that has the traits.
const traitsFollow = 1

// Limits on a Cluster.
const (
	MaxMembers      = 4096
	maxAddress      = 300
	maxVirtualNodes = 4096
	maxWeight       = 100_000
)

// Cluster is one node's view of its cluster: the payload of a GossipPush, and
// the reply to Members.
//
//	str name | u16 replicas | u16 virtual nodes | u8 chunk hash | u64 from |
//	u64 clock | u16 count | members | unless all traits are zero: u8 1, the members' traits
type Cluster struct {
	Name         string
	Replicas     int
	VirtualNodes int
	Hash         Hash
	From         NodeID
	Clock        uint64 // the highest version that the sender has seen
	Members      []Member
}

// Append encodes v.
func (v *Cluster) Append(b []byte) []byte {
	b = slices.Grow(b, 32+len(v.Name)+64*len(v.Members)) // about enough
	b = binary.BigEndian.AppendUint16(appendStr(b, v.Name), uint16(v.Replicas))
	b = append(binary.BigEndian.AppendUint16(b, uint16(v.VirtualNodes)), uint8(v.Hash))
	b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, uint64(v.From)), v.Clock)
	b = binary.BigEndian.AppendUint16(b, uint16(len(v.Members)))
	for i := range v.Members {
		m := &v.Members[i]
		b = append(appendStr(binary.BigEndian.AppendUint64(b, uint64(m.ID)), m.Address), uint8(m.State))
		for _, n := range [...]uint64{m.Incarnation, m.Heartbeat, m.MemoryUsed, m.MemorySize, m.DiskUsed, m.DiskSize, m.PendingRepair} {
			b = binary.AppendUvarint(b, n)
		}
	}
	if !slices.ContainsFunc(v.Members, func(m Member) bool { return m.Traits != Traits{} }) {
		return b
	}
	b = append(b, traitsFollow)
	for i := range v.Members {
		t := &v.Members[i].Traits
		b = binary.AppendUvarint(append(b, t.Protocol, bit(t.Weighted, 1)), uint64(t.Weight))
		b = binary.BigEndian.AppendUint64(b, t.Pools)
	}
	return b
}

// Parse decodes v. Nothing in v points into the payload afterwards.
func (v *Cluster) Parse(payload []byte) (err error) {
	c := cursor{rest: payload}
	*v = Cluster{Name: string(c.str()), Replicas: int(c.u16()), VirtualNodes: int(c.u16())}
	v.Hash, err = parseHash(c.u8())
	if err != nil {
		return err
	}
	v.From, v.Clock = NodeID(c.u64()), c.u64()
	count := int(c.u16())
	if c.short || count > len(c.rest) {
		return malformed("member list")
	}
	if count > MaxMembers || v.Replicas == 0 || v.VirtualNodes == 0 || v.VirtualNodes > maxVirtualNodes {
		return Errorf(CodeBadRequest, "member list out of bounds: %d members, %d replicas, %d virtual nodes", count, v.Replicas, v.VirtualNodes)
	}
	v.Members = make([]Member, count)
	for i := range v.Members {
		m := Member{ID: NodeID(c.u64()), Address: string(c.str()), State: State(c.u8()), Incarnation: c.uvarint(), Heartbeat: c.uvarint()}
		m.Usage = Usage{c.uvarint(), c.uvarint(), c.uvarint(), c.uvarint(), c.uvarint()}
		if c.short {
			return malformed("member list")
		}
		if m.ID == 0 || m.State > StateLeft || m.Address == "" || len(m.Address) > maxAddress {
			return Errorf(CodeBadRequest, "member %d of the list has a bad ID, state or address", i)
		}
		v.Members[i] = m
	}
	if c.u8() != traitsFollow {
		return nil
	}
	for i := range v.Members {
		protocol, weighted, weight := c.u8(), c.u8() != 0, c.uvarint()
		if weight > maxWeight {
			return Errorf(CodeBadRequest, "member %d of the list has a weight over the limit", i)
		}
		v.Members[i].Traits = Traits{Protocol: protocol, Weighted: weighted, Weight: uint32(weight), Pools: c.u64()}
	}
	return c.check("member list")
}
