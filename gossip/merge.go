package gossip

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/elcache/elcache/wire"
)

const (
	// maxPushBackQueue bounds the senders that wait for a push back. One that is left out
	// will push again.
	maxPushBackQueue = 8 * pushBacks
	// maxReplacements is how often a live member at this node's address is marked as left.
	// Once is not enough, because news of its last incarnation may arrive late. But a
	// member that keeps coming back is really running, so there is a limit.
	maxReplacements = 3
)

// Compatible returns an error that names the first setting in which v differs
// from this node, if there is one.
func (m *Machine) Compatible(v *wire.Cluster) error {
	switch own := &m.settings; {
	case v.Name != own.Name:
		return fmt.Errorf("cluster name differs: %.100q on node %v, %.100q on node %v", v.Name, v.From, own.Name, own.From)
	case v.Replicas != own.Replicas:
		return fmt.Errorf("replicas differs: %d on node %v, %d on node %v", v.Replicas, v.From, own.Replicas, own.From)
	case v.VirtualNodes != own.VirtualNodes:
		return fmt.Errorf("virtual_nodes differs: %d on node %v, %d on node %v", v.VirtualNodes, v.From, own.VirtualNodes, own.From)
	case v.Hash != own.Hash:
		return fmt.Errorf("chunk_hash differs: %v on node %v, %v on node %v", v.Hash, v.From, own.Hash, own.From)
	}
	return nil
}

// Receive merges another node's view. The caller may reuse v afterwards. A view that is not
// Compatible changes nothing. If live members do not fit within wire.MaxMembers, Receive
// merges the rest and returns an error.
func (m *Machine) Receive(v *wire.Cluster) error {
	if err := m.Compatible(v); err != nil {
		return err
	}
	next, refused := 0, 0
	for _, heard := range v.Members {
		if heard.ID == m.self.ID {
			m.refute(&heard)
			continue
		}
		// Views are sorted, so the next peer is usually the one.
		i, known := next, true
		if i >= len(m.peers) || m.peers[i].ID != heard.ID {
			i, known = m.find(heard.ID)
		}
		next = i + 1

		switch sender := heard.ID == v.From; {
		case heard.State.Live():
			// A sender that is new, was taken for failed, or is behind on its own state
			// gets this node's view with the next tick.
			if sender && (!known || !m.peers[i].State.Live() || rank(&heard, &m.peers[i].Member) < 0) {
				m.queuePushBack(heard.Address)
			}
		case sender:
			heard.Heartbeat = 0 // it reports its own stop, so the verdict's age is 0
			// The sender may instead be isolated, and waiting to be dialled before it
			// rejoins. Tick never picks a member that is listed as left, so it needs a push
			// back.
			if known && m.peers[i].State == wire.StateLeft && heard.State == wire.StateFailed {
				m.queuePushBack(heard.Address)
			}
		default:
			heard.Heartbeat = min(heard.Heartbeat, m.forgetTicks)
		}
		if known {
			m.merge(&m.peers[i], &heard)
		} else if !m.learn(&heard) && heard.State.Live() {
			refused++
		}
	}
	if refused > 0 {
		return fmt.Errorf("the member list is full at %d: %d members known to node %v were left out", wire.MaxMembers, refused, v.From)
	}
	return nil
}

// rank compares two records of one member. The higher one wins a merge.
func rank(a, b *wire.Member) int {
	if a.Incarnation != b.Incarnation {
		return cmp.Compare(a.Incarnation, b.Incarnation)
	}
	return cmp.Compare(a.State, b.State)
}

// refute starts a new incarnation if another node's record of this one would win over its
// own, for example because it says that this node has failed.
func (m *Machine) refute(heard *wire.Member) {
	self := &m.self
	if !self.State.Live() || heard.Incarnation < self.Incarnation {
		return
	}
	// A later heartbeat or another address comes from an earlier run that had
	// the same incarnation.
	outranked := rank(heard, self) > 0 || heard.Heartbeat > self.Heartbeat || heard.Address != self.Address
	if outranked && m.rejoinAbove(heard.Incarnation) {
		m.emit(EventRejoined, *self)
	}
}

// merge updates p with another node's record of the same member.
func (m *Machine) merge(p *peer, heard *wire.Member) {
	order, before := rank(heard, &p.Member), p.Traits
	traits := before
	if heard.Incarnation > p.Incarnation {
		traits = heard.Traits
	} else if heard.Incarnation == p.Incarnation && heard.Traits.Protocol != 0 { // a node of protocol 0 drops traits
		traits = heard.Traits
		traits.Weighted = traits.Weighted || before.Weighted
	}
	switch {
	case heard.Incarnation == p.Incarnation && heard.State.Live() && p.State.Live():
		if heard.Heartbeat > p.Heartbeat {
			p.Heartbeat, p.Usage, p.silence = heard.Heartbeat, heard.Usage, 0
		}
		p.State = max(p.State, heard.State)
	case order > 0:
		p.Member, p.silence = *heard, 0
	case order == 0 && heard.Heartbeat > p.Heartbeat+m.skew():
		p.Heartbeat = heard.Heartbeat // the verdict is older than it seemed
	}
	p.Traits = traits
	if order > 0 || traits != before {
		m.changed(p)
	}
}

// skew returns by how many ticks the nodes may differ on the age of a verdict. Smaller
// differences are ignored, since adopting every higher age would add a tick with each hop.
func (m *Machine) skew() uint64 { return max(min(m.failureTicks, m.forgetTicks/4), 1) }

// learn adds a member, and reports whether it did.
func (m *Machine) learn(heard *wire.Member) bool {
	if !heard.State.Live() && (m.full() || heard.Heartbeat+2*m.skew() > m.forgetTicks) {
		return false // there is no room, or this node may have just forgotten it
	}
	if m.full() && !m.forgetOldest() {
		return false
	}
	i, _ := m.find(heard.ID)
	m.peers = slices.Insert(m.peers, i, peer{Member: *heard})
	m.changed(&m.peers[i])
	return true
}

// forgetOldest drops the member that left longest ago, or else the one that
// failed longest ago, and reports whether there was any.
func (m *Machine) forgetOldest() bool {
	oldest := slices.MaxFunc(m.peers, func(a, b peer) int {
		return cmp.Or(cmp.Compare(a.State, b.State), cmp.Compare(a.Heartbeat, b.Heartbeat))
	})
	if oldest.State.Live() {
		return false
	}
	i, _ := m.find(oldest.ID)
	m.peers = slices.Delete(m.peers, i, i+1)
	m.emit(EventForgotten, oldest.Member)
	return true
}

func (m *Machine) changed(p *peer) {
	m.replaceAtOwnAddress(p)
	m.emit(EventChanged, p.Member)
}

// replaceAtOwnAddress marks p as left if this node is new and has taken over its address.
func (m *Machine) replaceAtOwnAddress(p *peer) {
	if m.returning || p.Address != m.self.Address || p.State == wire.StateLeft || !m.self.State.Live() {
		return
	}
	if p.State.Live() {
		if p.replaced == maxReplacements {
			return
		}
		p.replaced++
	}
	p.State, p.Heartbeat = wire.StateLeft, 0
}

// queuePushBack queues a push to a sender that has something to learn from this node.
func (m *Machine) queuePushBack(address string) {
	if len(m.pushBackTo) < maxPushBackQueue && address != m.self.Address && !slices.Contains(m.pushBackTo, address) {
		m.pushBackTo = append(m.pushBackTo, address)
	}
}
