package cluster

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/gossip"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

const (
	identityFile   = "identity"
	identityFormat = 1
	// forgetAfter is how long a failed member is waited for.
	forgetAfter = 24 * time.Hour
)

// identity is what a node keeps of the cluster across a restart, as JSON.
type identity struct {
	Format      int           `json:"format"`
	ID          wire.NodeID   `json:"id"`
	Incarnation uint64        `json:"incarnation"`
	Drained     bool          `json:"drained,omitempty"`
	Members     []savedMember `json:"members,omitempty"`
	Fences      []savedFence  `json:"fences,omitempty"`
}

type savedMember struct {
	ID      wire.NodeID `json:"id"`
	Address string      `json:"address"`
	// Left is the incarnation in which it left for good, or 0.
	Left uint64 `json:"left,omitempty"`
}

type savedFence struct {
	Kind    fenceKind     `json:"kind"`
	Before  uint64        `json:"before,omitempty"` // 0: up to the next start
	Serving []wire.NodeID `json:"serving,omitempty"`
	Target  []wire.NodeID `json:"target,omitempty"`
	CoOwner wire.NodeID   `json:"co_owner,omitempty"`
}

// saver orders the saves of the identity, and skips those that change nothing.
type saver struct {
	mu    sync.Mutex
	last  []byte
	epoch uint64
	saved atomic.Uint64 // the epoch in which a save last succeeded
}

func decodeIdentity(data []byte) (saved identity, err error) {
	if err := json.Unmarshal(data, &saved); err != nil {
		return identity{}, err
	}
	badFence := func(f savedFence) bool { return f.Kind < fenceAll || f.Kind > fenceLost }
	if saved.Format != identityFormat || saved.ID == 0 || slices.ContainsFunc(saved.Fences, badFence) {
		return identity{}, errors.New("its format, ID or fences are not valid")
	}
	// The others would refuse all gossip that had such a member in it.
	for _, m := range saved.Members {
		view := wire.Cluster{Replicas: 1, VirtualNodes: 1, Members: []wire.Member{{ID: m.ID, Address: m.Address}}}
		if err := view.Parse(view.Append(nil)); err != nil || view.Members[0].Address != m.Address {
			return identity{}, fmt.Errorf("the ID or address of its member %v is not valid", m.ID)
		}
	}
	return saved, nil
}

// load returns the saved identity, or a new one. If the old one cannot be used,
// nothing says what the stored descriptors have missed, so they are fenced off.
func (c *Cluster) load() identity {
	state := c.store.State()
	c.notes = newNotebook(state, c.noteLimit)
	data, err := state.Load(identityFile)
	notes, notesErr := state.Load(notesFile)
	fresh := identity{ID: wire.NodeID(rand.Uint64() | 1<<63)}
	if data == nil && notes == nil && err == nil && notesErr == nil && !c.holdsValues() {
		c.notes.touch()
		return fresh
	}
	saved, decodeErr := decodeIdentity(data)
	switch {
	case data == nil && err == nil:
		decodeErr = errors.New("its file is missing")
	case notes == nil && notesErr == nil && len(saved.Members) > 0:
		notesErr = errors.New("the file of its notes is missing")
	}
	if err = errors.Join(err, notesErr, decodeErr, c.notes.decode(notes)); err == nil && !saved.Drained {
		return saved
	}
	if err != nil {
		c.log.Error("the node's saved identity is damaged: starting as a new node, and dropping its values", "error", err)
	}
	c.notes = newNotebook(state, c.noteLimit)
	c.notes.touch()
	fresh.Fences = []savedFence{{Kind: fenceAll}}
	if !saved.Drained {
		fresh.Members = saved.Members
	}
	return fresh
}

// holdsValues reports whether the store has any descriptor, or cannot tell.
func (c *Cluster) holdsValues() bool {
	found := errors.New("found one")
	return c.store.Audit(c.ctx, func([]byte, *wire.Descriptor) error { return found }) != nil
}

func (c *Cluster) restore() error {
	saved := c.load()
	o := &c.opts
	c.id, c.known, c.links = saved.ID, map[wire.NodeID]wire.Member{}, map[wire.NodeID]*peer.Link{}
	c.unread, c.unconfirmed = map[wire.NodeID]bool{}, map[wire.NodeID]uint64{}
	var remembered []wire.Member
	for _, s := range saved.Members {
		m := wire.Member{ID: s.ID, Address: s.Address, State: wire.StateFailed}
		if s.Left != 0 {
			m.State, m.Incarnation = wire.StateLeft, s.Left
		}
		remembered, c.known[m.ID] = append(remembered, m), m
	}
	c.machine = gossip.New(gossip.Config{
		// The time keeps the incarnation rising even if the last one was not saved.
		Self: wire.Member{ID: c.id, Address: o.Address, Incarnation: max(saved.Incarnation+1, uint64(time.Now().UnixMilli()))},
		Name: o.Name, Replicas: o.Replicas, VirtualNodes: o.VirtualNodes, Hash: o.Hash, Remembered: remembered,
		FailureTicks: c.failureTicks(), ForgetTicks: int(forgetAfter / o.GossipInterval),
	})
	for _, s := range saved.Fences {
		c.addFence(&fence{kind: s.Kind, before: s.Before, coOwner: s.CoOwner, placement: placement{c.circleOf(s.Serving), c.circleOf(s.Target)}})
	}
	expected := len(idsIn(remembered, wire.StateFailed)) > 0
	c.seeded = slices.ContainsFunc(o.Seeds, func(s string) bool { return s != o.Address })
	c.seeking = c.seeded && !expected
	if c.beginCatchUp(); !expected && !c.seeking {
		c.caughtUp, c.offers = true, offersDue{}
		c.ledger.Store(nil)
		c.machine.SetState(wire.StateActive)
		c.ready.Store(true)
	}
	c.publish(nil)
	c.renewLease(time.Now())
	if err := c.saveAtStart(saved); err != nil {
		return fmt.Errorf("save the node's identity: %w", err)
	}
	c.renewLease(time.Now())
	return nil
}

// saveAtStart writes nothing for a lone node that is as it was, since a write that
// fails on a full volume would cost all descriptors. Nobody knows its incarnation.
func (c *Cluster) saveAtStart(was identity) error {
	if was.Format == 0 || len(was.Members)+len(was.Fences) > 0 || c.seeded || c.notes.dirty() {
		return c.save(c.ctx)
	}
	var err error
	c.saver.last, err = json.Marshal(c.snapshot(nil))
	return err
}

// snapshot is called under the lock.
func (c *Cluster) snapshot(met []wire.Member) identity {
	v := c.view.Load()
	saved := identity{Format: identityFormat, ID: c.id, Incarnation: v.self.Incarnation, Drained: v.self.State == wire.StateLeft}
	for _, m := range append(c.machine.View().Members, met...) {
		if s := (savedMember{ID: m.ID, Address: m.Address}); m.ID != c.id {
			if m.State == wire.StateLeft {
				s.Left = max(m.Incarnation, 1)
			}
			saved.Members = append(saved.Members, s)
		}
	}
	for _, f := range c.fences {
		if s := (savedFence{Kind: f.kind, Before: f.before, CoOwner: f.coOwner}); f.kind != fenceUnheard {
			if f.target != nil {
				s.Serving, s.Target = f.serving.ids, f.target.ids
			}
			saved.Fences = append(saved.Fences, s)
		}
	}
	if !v.Alone() { // a restart begins by owning everything
		saved.Fences = append(saved.Fences, savedFence{Kind: fenceLapsed, Serving: v.serving.ids, Target: v.target.ids})
	}
	return saved
}

// save writes the identity, with some more members if given, and the notes.
func (c *Cluster) save(ctx context.Context, met ...wire.Member) error {
	s, state := &c.saver, c.store.State()
	s.mu.Lock()
	defer s.mu.Unlock()
	if epoch := state.Epoch(); epoch != s.epoch {
		s.epoch, s.last = epoch, nil
		c.notes.touch()
	}
	// The notes go first: an identity without them would claim that there are none.
	if err := c.notes.save(ctx); err != nil {
		return err
	}
	c.mu.Lock()
	saved := c.snapshot(met)
	c.mu.Unlock()
	data, err := json.Marshal(saved)
	if err != nil || bytes.Equal(data, s.last) {
		return err
	}
	if err := state.Save(ctx, identityFile, data); err != nil {
		return err
	}
	s.last = data
	s.saved.Store(s.epoch)
	return nil
}

// saveAfterWipe makes sure that the disk has an identity. A start would drop the
// descriptors that it found without one.
func (c *Cluster) saveAfterWipe(ctx context.Context) error {
	if c.saver.saved.Load() == c.store.State().Epoch() {
		return nil
	}
	if err := c.save(ctx); err != nil {
		return unavailable("saving the node's identity", err)
	}
	return nil
}

func (c *Cluster) saveLoop() {
	tick := time.NewTicker(c.opts.GossipInterval)
	defer tick.Stop()
	for epoch, failed := uint64(0), false; ; {
		select {
		case <-c.unsaved:
		case <-tick.C:
			if !failed && epoch == c.store.State().Epoch() {
				continue
			}
		case <-c.ctx.Done():
			return
		}
		epoch = c.store.State().Epoch()
		err := c.save(c.ctx)
		if err != nil && !failed && c.ctx.Err() == nil {
			c.log.Error("cannot save the member list", "error", err)
		}
		failed = err != nil
	}
}

// rememberFirstContact saves the members of v before a node that knows none acts
// on them. After a crash it would otherwise take itself for a cluster of one.
func (c *Cluster) rememberFirstContact(v *wire.Cluster) error {
	c.mu.Lock()
	first := len(c.known) == 0 && c.machine.Compatible(v) == nil
	c.mu.Unlock()
	if !first {
		return nil
	}
	return c.save(c.ctx, v.Members...)
}
