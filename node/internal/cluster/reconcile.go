package cluster

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// reconcileLoop brings this node in line with the view, again after each change.
func (c *Cluster) reconcileLoop() {
	for delay := retryDelay; c.ctx.Err() == nil; {
		v := c.view.Load()
		if !v.self.State.Live() {
			return
		}
		err := c.underPlan(v, c.reconcile)
		wait := time.Hour
		switch {
		case c.view.Load().plan != v.plan:
			delay = retryDelay
		case err != nil:
			if delay > c.opts.FailureTimeout && c.ctx.Err() == nil {
				c.log.Warn("repair is held up", "error", err)
			}
			wait, delay = delay, min(2*delay, 2*c.opts.FailureTimeout)
			if !v.caughtUp {
				wait = min(wait, c.opts.GossipInterval)
			}
		case !v.caughtUp:
			wait = c.opts.GossipInterval / 4
		default:
			delay = retryDelay
		}
		if c.pause(c.ctx, v, wait) != nil {
			return
		}
	}
}

// underPlan runs do with a context that ends when v's plan does, or when a purge or
// offers fall due: others wait for those, and do may be waiting for them.
func (c *Cluster) underPlan(v *View, do func(context.Context, *View) error) error {
	ctx, cancel := context.WithCancel(c.ctx)
	watching := make(chan struct{})
	go func() {
		defer close(watching)
		defer cancel()
		for now := v; now.plan == v.plan && (now.clean || !v.clean) && (now.offered || !v.offered); now = c.view.Load() {
			select {
			case <-now.replaced:
			case <-ctx.Done():
				return
			}
		}
	}()
	err := do(ctx, v)
	cancel()
	<-watching
	return err
}

// reconcile takes the next step that v calls for. A step that changes anything
// publishes a view, which brings the next.
func (c *Cluster) reconcile(ctx context.Context, v *View) error {
	err := c.catchUp(ctx, v)
	if !v.caughtUp {
		return err
	}
	if err := errors.Join(err, c.carryOutNotes(ctx)); err != nil || !v.clean {
		return err
	}
	c.mu.Lock()
	leave, residue, seeking := c.draining && v.self.State < wire.StateLeaving, c.residue, c.seeking
	reached := !v.Alone() || !c.seeded
	c.mu.Unlock()
	switch {
	case leave:
		c.advance(v, wire.StateLeaving)
	case !v.offered:
		return c.offerAll(ctx, v)
	case v.self.State == wire.StateLeaving:
		return c.leave(ctx, v)
	case seeking:
	case v.self.State == wire.StateJoining || v.ledger != nil || (reached && !c.ready.Load()):
		return c.settle(ctx, v, reached)
	case residue:
		return c.dropResidue(ctx, v)
	}
	return nil
}

// advance raises this node's state, unless v's plan is out of date.
func (c *Cluster) advance(v *View, to wire.State) (done bool) {
	c.update(func() {
		if done = !c.stale && c.view.Load().plan == v.plan; done {
			c.setState(to)
		}
		if done && to == wire.StateLeaving { // a co-owner may have evicted its copy
			c.offers.everything()
		}
	})
	if done && to != v.self.State {
		c.log.Info("this node changed", "state", to)
		c.announce()
	}
	return done
}

// settle waits until every member has made its offers. Then all of the plan's
// data is in place, on this node and on the others, so one may be taken down.
// A node that has not reached its cluster turns active, but not ready.
func (c *Cluster) settle(ctx context.Context, v *View, reached bool) error {
	err := errors.Join(each(v.everyPeer(), func(_ int, m *member) error {
		for {
			poll, cancel := context.WithTimeout(ctx, c.opts.RequestTimeout)
			reply, err := c.call(poll, m, peer.LaneBarrier, peer.TypeOffered, peer.Numbers(v.plan))
			cancel()
			if err != nil || (len(reply) == 1 && reply[0] == 1) {
				return err
			}
			if err := c.exchange(ctx, m); err != nil {
				return err
			}
		}
	})...)
	if err != nil {
		return err
	}
	c.update(func() {
		if now := c.view.Load(); !c.stale && now.plan == v.plan && now.clean {
			c.ledger.Store(nil)
			c.stale = true
		}
	})
	if c.advance(v, wire.StateActive) && reached {
		c.ready.Store(true)
	}
	return nil
}

func (c *Cluster) handleOffered(ctx context.Context, payload []byte) ([]byte, error) {
	var plan uint64
	if _, err := peer.ParseNumbers(payload, &plan); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, min(c.opts.GossipInterval, c.opts.RequestTimeout/2))
	defer cancel()
	_, err := c.await(ctx, func(v *View) bool { return v.plan == plan && v.offered })
	if err != nil && ctx.Err() == nil {
		return nil, err
	}
	return []byte{peer.Flag(err == nil)}, nil
}

// dropResidue drops the descriptors that this node has handed over.
func (c *Cluster) dropResidue(ctx context.Context, v *View) error {
	// Until a joiner is active, the serving ring is about to change again.
	if v.inFlux() {
		return nil
	}
	if v.Size() > v.replicas {
		if err := c.purge(ctx, v, func(_ standing, owned bool) bool { return !owned }); err != nil {
			return err
		}
	}
	c.update(func() {
		if c.view.Load().placement == v.placement && !c.purgeDue {
			c.residue = false
		}
	})
	return nil
}

// Drain hands this node's share to the others, and returns when it has left for
// good. The drain goes on if ctx ends first, and waits if its heirs are lost.
func (c *Cluster) Drain(ctx context.Context) error {
	for begun := false; ; begun = true {
		v := c.view.Load()
		heirs := slices.ContainsFunc(v.everyPeer(), func(m *member) bool { return m.State < wire.StateLeaving })
		switch {
		case v.self.State == wire.StateLeft:
			return c.awaitLeft(ctx)
		case !v.self.State.Live():
			return errRetired
		case !heirs && begun:
			return wire.Errorf(wire.CodeConflict, "no other active node is left: this one keeps serving, and finishes the drain when one is back; restart it to call the drain off")
		case !heirs:
			return wire.Errorf(wire.CodeConflict, "there is no other active node to hand this one's data to")
		case !begun:
			c.update(func() { c.draining, c.stale = true, true })
		}
		select {
		case <-v.replaced:
		case <-ctx.Done():
			return unavailable("the drain has not finished", context.Cause(ctx))
		}
	}
}

// awaitLeft returns when the others have been told, and the disk knows too.
func (c *Cluster) awaitLeft(ctx context.Context) error {
	select {
	case <-c.left:
		return c.save(ctx)
	case <-ctx.Done():
		return unavailable("the drain has not finished", context.Cause(ctx))
	}
}

func (c *Cluster) leave(ctx context.Context, v *View) error {
	if v.target.has(c.id, 0, v.Size()) {
		return nil // the heirs are gone or leaving too; wait for one
	}
	if err := c.pushes.open.wait(ctx); err != nil {
		return err
	}
	// With nothing to offer, this is the only sign that the heirs are still there.
	confirm, cancel := context.WithTimeout(ctx, c.opts.RequestTimeout)
	defer cancel()
	if err := c.barrier(confirm, v); err != nil {
		return err
	}
	if c.advance(v, wire.StateLeft) {
		if err := c.store.Health(); err != nil {
			c.log.Warn("the node has left with a degraded disk: what it could not read was not handed over", "error", err)
		}
		close(c.left)
	}
	return nil
}
