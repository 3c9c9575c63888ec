package cluster

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// progress is what the reconciler has yet to do. Cluster.mu guards it.
type progress struct {
	caughtUp     bool
	catchUpSince time.Time
	unread       map[wire.NodeID]bool   // whose notes are to be read once they are live
	unconfirmed  map[wire.NodeID]uint64 // whose notes were read, in which incarnation of this node
	purgeDue     bool                   // the ledger or a fence outdates descriptors
	residue      bool                   // the store may hold descriptors that this node does not own
	offers       offersDue
	draining     bool
}

// beginCatchUp is called under the lock when this node's incarnation has risen.
func (c *Cluster) beginCatchUp() {
	c.caughtUp, c.catchUpSince, c.stale = false, time.Now(), true
	c.offers.everything()
	c.openLedger()
	for id, m := range c.known {
		if m.State != wire.StateLeft {
			c.awaitNotes(id)
		}
	}
}

func (c *Cluster) openLedger() {
	if c.ledger.Load() != nil {
		return
	}
	l := newLedger(c.noteLimit)
	if v := c.view.Load(); v != nil {
		l.ringChanged(v.target)
	}
	// A write is noted and then recorded, so in this order none is left out.
	c.ledger.Store(l)
	l.begin(c.notes.all(c.known))
}

func (c *Cluster) awaitNotes(id wire.NodeID) {
	c.unread[id] = true
	c.liftFence(id)
	if !c.opts.IgnoreNotes {
		c.addFence(&fence{kind: fenceUnheard, coOwner: id})
	}
}

// memberMet deals with a member that this node has never known.
func (c *Cluster) memberMet(id wire.NodeID) {
	c.notes.introduce(id)
	// It may have joined while this node was away, and have notes for it.
	if !c.caughtUp && !c.seeking {
		c.awaitNotes(id)
	}
}

// memberReturned deals with a member that is live in a new incarnation. It may
// have kept writing on the other side of a partition, so its notes are read too.
func (c *Cluster) memberReturned(id wire.NodeID) {
	c.openLedger()
	c.unread[id] = true
	c.offers.everythingTo(id)
}

// memberGone deals with a member that will not come back with its notes.
func (c *Cluster) memberGone(id wire.NodeID) {
	c.notes.giveUp(id)
	delete(c.unread, id)
	delete(c.unconfirmed, id)
	f := c.liftFence(id)
	if f == nil {
		return
	}
	c.ledger.Load().doubt()
	c.addFence(&fence{kind: fenceLost, before: f.before, placement: f.placement, coOwner: id})
	if c.caughtUp && c.machine.Self().State.Live() {
		c.rejoin() // so that the others offer what is about to be dropped
	}
}

// catchUp reads the notes of the live members that may have some. The node has
// caught up when it has them all, or has waited as long as a silent member could
// last. What the unheard ones co-own stays fenced off.
func (c *Cluster) catchUp(ctx context.Context, v *View) error {
	c.mu.Lock()
	due := slices.DeleteFunc(v.everyPeer(), func(m *member) bool { return !c.unread[m.ID] })
	c.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, 2*c.opts.FailureTimeout)
	defer cancel()
	err := errors.Join(each(due, func(_ int, m *member) error { return c.readNotes(ctx, v, m) })...)
	c.update(func() {
		if c.caughtUp || c.stale || c.view.Load().plan != v.plan {
			return
		}
		waited := time.Since(c.catchUpSince)
		done := err == nil || waited > 2*c.opts.FailureTimeout
		if v.Alone() && len(v.absent) > 0 {
			done = waited > c.lonePatience()
		}
		if done {
			c.caughtUp, c.stale = true, true
		}
	})
	return err
}

// lonePatience is how long a node that has reached nobody waits before it serves
// alone. That makes a partition if the others are up, so an address that may only
// be slow gets longer than one that refuses, though less than a request may wait.
func (c *Cluster) lonePatience() time.Duration {
	if c.senders.anySilent() {
		return max(c.opts.FailureTimeout, c.opts.RequestTimeout/2)
	}
	return c.opts.FailureTimeout
}

func (c *Cluster) readNotes(ctx context.Context, v *View, m *member) error {
	reply, err := c.agreed(ctx, v, m, peer.LaneBarrier, peer.TypeNotes, peer.Numbers(uint64(c.id)))
	if err != nil {
		return err
	}
	var notes peer.Notes
	if err := notes.Parse(reply); err != nil {
		return err
	}
	if c.opts.IgnoreNotes {
		notes = peer.Notes{}
	}
	// The ledger is open while any notes are unread.
	whole := c.ledger.Load().read(notes)
	for _, n := range notes.List {
		c.store.Observe(n.Version)
	}
	c.update(func() {
		if !whole {
			c.log.Warn("more was written in this node's absence than was noted: dropping its descriptors", "peer", m.Address)
			c.addFence(&fence{kind: fenceAll})
		}
		if len(notes.List) > 0 || notes.Lost {
			c.purgeDue, c.unconfirmed[m.ID] = true, v.self.Incarnation
		}
		c.stale = true
		// If either has started anew meanwhile, there may be more.
		if c.machine.Self().Incarnation == v.self.Incarnation && c.known[m.ID].Incarnation == m.Incarnation {
			delete(c.unread, m.ID)
			if c.liftFence(m.ID) != nil {
				c.offers.everything()
			}
		}
	})
	return nil
}

// handleBarrier returns once every write has ended that began in an older view.
// All later ones reach the sender, or are noted for it.
func (c *Cluster) handleBarrier(ctx context.Context, payload []byte) (rest []byte, err error) {
	if _, rest, err = c.agree(payload); err != nil {
		return nil, err
	}
	if err := c.writes.wait(ctx); err != nil {
		return nil, unavailable("waiting for writes under way", err)
	}
	return rest, nil
}

func (c *Cluster) handleNotes(ctx context.Context, payload []byte) ([]byte, error) {
	rest, err := c.handleBarrier(ctx, payload)
	if err != nil {
		return nil, err
	}
	var id uint64
	if _, err := peer.ParseNumbers(rest, &id); err != nil {
		return nil, err
	}
	notes := c.notes.notesFor(wire.NodeID(id))
	return notes.Append(nil), nil
}

func (c *Cluster) handleNotesApplied(ctx context.Context, payload []byte) error {
	var id, incarnation uint64
	if _, err := peer.ParseNumbers(payload, &id, &incarnation); err != nil {
		return err
	}
	// Under the lock the member cannot fail, so no new note for it is lost.
	c.mu.Lock()
	if m := c.known[wire.NodeID(id)]; m.State.Live() && m.Incarnation == incarnation && m.ID != 0 {
		c.notes.drop(m.ID)
	}
	c.mu.Unlock()
	return c.notes.save(ctx)
}

// carryOutNotes drops what the ledger and the fences outdate, and then lets the
// others forget their notes.
func (c *Cluster) carryOutNotes(ctx context.Context) error {
	c.mu.Lock()
	v, due := c.view.Load(), c.purgeDue
	c.mu.Unlock()
	if due {
		if err := c.purge(ctx, v, func(s standing, _ bool) bool { return s == outdated }); err != nil {
			return err
		}
		done := false
		c.update(func() {
			if now := c.view.Load(); now.placement == v.placement && slices.Equal(c.fences, v.fences) {
				c.fences = slices.DeleteFunc(c.fences, func(f *fence) bool { return f.kind != fenceUnheard })
				c.purgeDue, c.stale, done = false, true, true
			}
		})
		if !done {
			return errRetry
		}
	}
	return errors.Join(each(v.everyPeer(), func(_ int, m *member) error { return c.confirmNotes(ctx, m) })...)
}

func (c *Cluster) confirmNotes(ctx context.Context, m *member) error {
	c.mu.Lock()
	incarnation, due := c.unconfirmed[m.ID]
	c.mu.Unlock()
	if !due {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, c.opts.RequestTimeout)
	defer cancel()
	if _, err := c.call(ctx, m, peer.LaneBarrier, peer.TypeNotesApplied, peer.Numbers(uint64(c.id), incarnation)); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.unconfirmed, m.ID)
	return nil
}

// purge durably drops the descriptors for which doomed is true.
func (c *Cluster) purge(ctx context.Context, v *View, doomed func(s standing, owned bool) bool) error {
	if err := c.writes.wait(ctx); err != nil {
		return err
	}
	dropped := 0
	err := c.store.Audit(ctx, func(key []byte, head *wire.Descriptor) error {
		point := wire.KeyPoint(key)
		if !doomed(v.standing(point, head.Version), v.owns(point)) {
			return nil
		}
		dropped++
		return c.drop(ctx, c.store.Key(key), head.Version)
	})
	if dropped > 0 {
		c.log.Info("dropped descriptors that are outdated or handed over", "count", dropped)
	}
	return err
}

// drop removes one version of a descriptor from this node. Its chunks stay warm:
// other nodes' descriptors may name them.
func (c *Cluster) drop(ctx context.Context, k store.Key, version uint64) error {
	if err := c.applying.Lock(ctx, k.Point()); err != nil {
		return err
	}
	defer c.applying.Unlock(k.Point())
	switch e, err := c.store.Lookup(ctx, k, headOnly); {
	case err == nil && e.Version != version:
		return nil
	case err != nil && !errors.Is(err, wire.CodeNotFound):
		return err
	}
	_, err := c.store.Apply(ctx, k, store.Change{Mode: wire.WriteBack, KeepChunks: true})
	return err
}

// headOnly looks a descriptor up for its version.
var headOnly = store.LookupOptions{Range: wire.Range{Offset: wire.MaxValue + 1}, NoPromote: true}
