package replication

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/elcache/elcache/gossip"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// This file has the identity, which is what a node saves about itself and the cluster, and
// the restoring of a machine from it. save.go writes it. Released nodes have written these
// files, so their names and JSON fields must not change.

// The names of the state files.
const (
	IdentityFile = "identity"
	HintsFile    = "notes"
)

const (
	identityFormat = 1
	// forgetAfter is how long a failed member stays listed.
	forgetAfter = 24 * time.Hour
)

// Saved is what a node finds on its disk when it starts.
type Saved struct {
	Identity, Hints []byte // nil if the file is missing
	Err             error  // from reading them
	// HoldsValues says that the store has descriptors, or cannot tell. It only matters
	// if both files are missing.
	HoldsValues bool
}

// identity is what a node keeps of the cluster across a restart, as JSON.
type identity struct {
	Format      int         `json:"format"`
	ID          wire.NodeID `json:"id"`
	Incarnation uint64      `json:"incarnation"`
	// Clock keeps versions rising after all nodes have restarted, even if the first to
	// start has a wall clock that is behind.
	Clock   uint64        `json:"clock,omitempty"`
	Drained bool          `json:"drained,omitempty"`
	Members []savedMember `json:"members,omitempty"`
	Fences  []savedFence  `json:"fences,omitempty"`
	// Provisional is a list of its own, because every entry of Fences ends in a purge.
	Provisional []savedFence `json:"provisional,omitempty"`
}

type savedMember struct {
	ID      wire.NodeID `json:"id"`
	Address string      `json:"address"`
	Weight  uint32      `json:"weight,omitempty"`
	// Left and Failed are the incarnation in which the member left or failed, or 0.
	Left   uint64 `json:"left,omitempty"`
	Failed uint64 `json:"failed,omitempty"`
	// WasLive and WasGone are the member's entry in absence.roster: the incarnation in
	// which it was live, or else the one in which it had failed or left.
	WasLive uint64  `json:"was_live,omitempty"`
	WasGone *uint64 `json:"was_gone,omitempty"`
}

type savedFence struct {
	Kind           fenceKind     `json:"kind"`
	Before         uint64        `json:"before,omitempty"` // 0: up to the next start
	Serving        []wire.NodeID `json:"serving,omitempty"`
	Target         []wire.NodeID `json:"target,omitempty"`
	ServingWeights []uint32      `json:"serving_weights,omitempty"`
	TargetWeights  []uint32      `json:"target_weights,omitempty"`
	CoOwner        wire.NodeID   `json:"co_owner,omitempty"`
	Witnesses      []wire.NodeID `json:"vouchers,omitempty"`
}

func decodeIdentity(data []byte) (saved identity, err error) {
	if err := json.Unmarshal(data, &saved); err != nil {
		return identity{}, err
	}
	if saved.Format != identityFormat || saved.ID == 0 || slices.ContainsFunc(slices.Concat(saved.Fences, saved.Provisional), savedFence.invalid) {
		return identity{}, errors.New("its format, ID or fences are not valid")
	}
	// Each member must survive the gossip codec, or the others would refuse all of this
	// node's gossip.
	for _, m := range saved.Members {
		member := wire.Member{ID: m.ID, Address: m.Address, Traits: wire.Traits{Weight: m.Weight}}
		view := wire.Cluster{Replicas: 1, VirtualNodes: 1, Members: []wire.Member{member}}
		if err := view.Parse(view.Append(nil)); err != nil || view.Members[0].Address != m.Address || m.ID == saved.ID {
			return identity{}, fmt.Errorf("the ID, address or weight of its member %v is not valid", m.ID)
		}
	}
	return saved, nil
}

func (f savedFence) invalid() bool {
	const maxWeight = 100 * evenWeight
	fit := func(ids []wire.NodeID, weights []uint32) bool {
		return slices.IsSorted(ids) && (len(weights) == 0 || (len(weights) == len(ids) && slices.Max(weights) <= maxWeight))
	}
	return f.Kind < fenceAll || f.Kind > fenceUnwitnessed || !fit(f.Serving, f.ServingWeights) || !fit(f.Target, f.TargetWeights)
}

// load returns the saved identity, or a new one and true. If the old one is damaged or the
// node was drained, nothing says which writes its descriptors have missed, so the new
// identity has a fence over all of them.
func (m *Machine) load() (_ identity, fresh bool) {
	s := m.cfg.Saved
	m.hints = newHints(m.cfg.HintLimit, m.store.StateLimit())
	next := identity{ID: wire.NodeID(m.cfg.Rand.Uint64() | 1<<63)}
	if s.Identity == nil && s.Hints == nil && s.Err == nil && !s.HoldsValues {
		m.hints.requestRewrite()
		return next, true
	}
	saved, err := decodeIdentity(s.Identity)
	switch {
	case s.Err != nil:
		err = s.Err
	case s.Identity == nil:
		err = errors.New("its file is missing")
	case s.Hints == nil && len(saved.Members) > 0:
		err = errors.New("the file of its hints is missing")
	}
	err = errors.Join(err, m.hints.decode(s.Hints))
	if err == nil && !saved.Drained {
		return saved, false
	}
	if err != nil {
		m.log.Error("the node's saved identity is damaged: starting as a new node, and dropping its values", "error", err)
	}
	m.hints = newHints(m.cfg.HintLimit, m.store.StateLimit())
	m.hints.requestRewrite()
	next.Fences = []savedFence{{Kind: fenceAll}}
	if !saved.Drained {
		next.Members = saved.Members
	}
	return next, true
}

// restore sets the machine up from its saved state, and publishes the first view. The node
// starts by catching up, unless it has no seeds and expects no member back.
func (m *Machine) restore() {
	saved, fresh := m.load()
	m.id, m.cfg.Saved = saved.ID, Saved{}
	m.store.Observe(saved.Clock)
	m.known, m.sessions.latest = map[wire.NodeID]wire.Member{}, map[wire.NodeID]*Session{}
	m.toMember, m.toAddress = map[wire.NodeID]*link{}, map[string]*link{}
	m.ownAddresses, m.lastWarned = map[string]bool{}, map[string]time.Time{}
	m.unread, m.unconfirmed, m.hintCallOpen = map[wire.NodeID]bool{}, map[wire.NodeID]uint64{}, map[wire.NodeID]bool{}
	m.view.Store(&View{replaced: make(chan struct{})})
	m.absence = &absence{roster: map[wire.NodeID]lastSeen{}, empty: fresh}
	m.restoreMembers(saved, fresh)
	for _, f := range saved.Fences {
		m.addFence(m.restoreFence(f, false))
	}
	for _, f := range saved.Provisional {
		m.addFence(m.restoreFence(f, true))
	}
	expected := slices.ContainsFunc(saved.Members, func(s savedMember) bool { return m.expectedBack(s.ID) })
	m.seeded = m.cfg.Seeded
	m.seeking = m.seeded && !expected
	m.beginCatchUp()
	// encodeIdentity saves the node's last placement as the last fence.
	if n := len(saved.Fences); n > 0 && saved.Fences[n-1].Kind == fenceUnowned && saved.Fences[n-1].Before == 0 {
		m.absentFrom = m.fences[n-1].placement
	}
	if !expected && !m.seeking {
		m.resolveAbsence()
		m.handoff, m.horizon = handoffDue{}, m.clockMark()
		m.latest.Store(nil)
		m.gossip.SetWeighted()
		m.setPhase(Active)
		m.ready.Store(true)
	}
	m.publish()
	m.renewLease()
	// A lone node whose identity is unchanged does not save it, because a save that fails
	// on a full volume would cost it all descriptors. No other node knows its incarnation,
	// so that need not be saved.
	if !fresh && len(saved.Members)+len(saved.Fences) == 0 && !m.seeded {
		m.savedIdentity = m.encodeIdentity()
	}
}

// restoreMembers creates the gossip machine and the roster from the saved members. None of
// them counts as live until it is heard.
func (m *Machine) restoreMembers(saved identity, fresh bool) {
	cfg := &m.cfg
	var remembered, verdicts []wire.Member
	for _, s := range saved.Members {
		member := wire.Member{ID: s.ID, Address: s.Address, State: wire.StateFailed, Incarnation: s.Failed}
		member.Traits.Weight = s.Weight
		if s.Left != 0 {
			member.State, member.Incarnation = wire.StateLeft, s.Left
		}
		remembered = append(remembered, member)
		if s.Failed != 0 {
			verdicts = append(verdicts, member)
		}
		switch {
		case s.WasGone != nil:
			m.absence.roster[s.ID] = lastSeen{incarnation: *s.WasGone}
		case s.Left != 0 && s.WasLive == 0 && s.Failed == 0: // as format 1 was first written
			m.absence.roster[s.ID] = lastSeen{incarnation: s.Left}
		default:
			m.absence.roster[s.ID] = lastSeen{incarnation: s.WasLive, live: true}
		}
	}
	self := wire.Member{ID: m.id, Address: cfg.Address, Incarnation: max(saved.Incarnation+1, cfg.Incarnation)}
	self.Traits = wire.Traits{Protocol: peer.Protocol, Weight: cfg.Weight, Pools: cfg.Pools}
	m.gossip = gossip.New(gossip.Config{
		Self: self, Returning: !fresh, Remembered: remembered, Rand: cfg.Rand,
		Name: cfg.Name, Replicas: cfg.Replicas, VirtualNodes: cfg.VirtualNodes, Hash: cfg.Hash,
		FailureTicks: int((cfg.FailureTimeout + cfg.GossipInterval - 1) / cfg.GossipInterval), ForgetTicks: int(forgetAfter / cfg.GossipInterval),
	})
	m.recordMembers(verdicts...)
	m.gossip.Events()
	for _, member := range m.gossip.View().Members {
		if member.ID != m.id {
			m.known[member.ID] = member
		}
	}
}

func (m *Machine) restoreFence(s savedFence, provisional bool) *fence {
	restore := func(ids []wire.NodeID, weights []uint32) *memberRing {
		members := make([]ringMember, len(ids))
		for i, id := range ids {
			members[i] = ringMember{id, evenWeight}
			if len(weights) > 0 {
				members[i].weight = weights[i]
			}
		}
		var built []*memberRing
		for _, f := range m.fences {
			built = append(built, f.target)
		}
		return m.ringOf(members, built...)
	}
	return &fence{
		kind: s.Kind, before: s.Before, provisional: provisional, coOwner: s.CoOwner, witnesses: s.Witnesses,
		placement: placement{restore(s.Serving, s.ServingWeights), restore(s.Target, s.TargetWeights)},
	}
}

func (f *fence) saved() savedFence {
	list := func(r *memberRing) (ids []wire.NodeID, weights []uint32) {
		if r == nil {
			return nil, nil
		}
		for _, m := range r.members {
			ids, weights = append(ids, m.id), append(weights, m.weight)
		}
		if !r.uneven() {
			weights = nil
		}
		return ids, weights
	}
	s := savedFence{Kind: f.kind, Before: f.before, CoOwner: f.coOwner, Witnesses: f.witnesses}
	s.Serving, s.ServingWeights = list(f.serving)
	s.Target, s.TargetWeights = list(f.target)
	return s
}

func (m *Machine) encodeIdentity() []byte {
	saved := identity{Format: identityFormat, ID: m.id, Incarnation: m.gossip.Self().Incarnation, Drained: m.phase == Left}
	members, roster := m.known, m.roster()
	if len(members) == 0 {
		members = map[wire.NodeID]wire.Member{}
		for _, member := range m.firstMembers {
			members[member.ID] = member
		}
		delete(members, m.id)
	}
	for _, id := range slices.Sorted(maps.Keys(members)) {
		member := members[id]
		s := savedMember{ID: id, Address: member.Address, Weight: member.Traits.Weight}
		switch member.State {
		case wire.StateLeft:
			s.Left = max(member.Incarnation, 1)
		case wire.StateFailed:
			s.Failed = member.Incarnation
		}
		if was, listed := roster[id]; listed && !was.live {
			s.WasGone = &was.incarnation
		} else {
			s.WasLive = max(was.incarnation, 1) // which no running member has
		}
		saved.Members = append(saved.Members, s)
	}
	if len(members) > 0 {
		saved.Clock = m.store.Clock()
	}
	for _, f := range m.fences {
		if f.provisional {
			saved.Provisional = append(saved.Provisional, f.saved())
		} else {
			saved.Fences = append(saved.Fences, f.saved())
		}
	}
	// A restarted node knows no live member at first, and so owns every key. This fence keeps
	// it from serving the keys that it did not own before.
	if len(m.livePlacement.serving.members) > 1 || len(m.livePlacement.target.members) > 1 {
		saved.Fences = append(saved.Fences, (&fence{kind: fenceUnowned, placement: m.livePlacement}).saved())
	}
	data, _ := json.Marshal(saved) // none of its types can fail
	return data
}
