package replication

import (
	"bytes"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// This file has the background tasks that bring the store in line with the view. Nothing
// queues them. After every change, dueTask works out from the state which task is needed,
// and reconcile starts it and cancels any other. So a task that is interrupted or fails
// simply runs again.

// reconciler is the state of the tasks, of which one runs at a time.
type reconciler struct {
	task    *task
	retryAt time.Time
	backoff time.Duration

	purgeWanted, purged uint64 // a purge is due while these differ
	holdsUnowned        bool   // the store may hold descriptors that this node does not own
	handoff             handoffDue
	draining            bool
}

func (m *Machine) purgeDue() bool { return m.purged != m.purgeWanted }

type taskKind uint8

// The tasks, in the order in which they are done.
const (
	noTask            taskKind = iota
	taskPurge                  // drop what hints and fences outdate
	taskHandoff                // give the owners what they may lack
	taskLeave                  // finish a drain
	taskAwaitHandoffs          // wait until all other members have finished their handoffs
	taskDropUnowned            // drop what the node no longer owns
)

// task is one run of a task, for one plan. It is cancelled when the plan changes or an
// earlier kind falls due. Waiting for it to end could deadlock: it may be waiting for other
// nodes that are waiting for this node's earlier task.
type task struct {
	kind      taskKind
	plan      uint64
	cancelled atomic.Bool
}

var errCancelled = errors.New("the members have changed")

// reconcile starts whatever the view calls for.
func (m *Machine) reconcile() {
	v := m.View()
	if m.nextTick.IsZero() {
		return
	}
	if v.phase.live() {
		m.readHints(v)
		m.finishCatchUp(v)
	}
	if m.changed {
		return
	}
	if m.draining && v.caughtUp && v.phase < Leaving {
		m.advance(Leaving)
		m.handoff.everything() // another owner may have evicted its copy
		return
	}
	kind := m.dueTask(v)
	if t := m.task; t != nil {
		if t.kind == kind && t.plan == v.plan {
			return
		}
		t.cancelled.Store(true)
		m.task, m.retryAt = nil, time.Time{}
	}
	if kind == noTask || m.now.Before(m.retryAt) {
		return
	}
	t := &task{kind: kind, plan: v.plan}
	m.task = t
	run := [...]func(*task, func(error)){taskPurge: m.purge, taskHandoff: m.runHandoff, taskLeave: m.leave, taskAwaitHandoffs: m.awaitHandoffs, taskDropUnowned: m.dropUnowned}
	run[kind](t, m.posting(func(err error) { m.endTask(t, err) }))
}

// dueTask returns the task that the node's state calls for.
func (m *Machine) dueTask(v *View) taskKind {
	unready := !m.ready.Load() && m.reached()
	switch {
	case !v.phase.serving():
		return noTask
	case m.purgeDue():
		return taskPurge
	case !v.caughtUp:
		return noTask
	case !v.handedOff:
		return taskHandoff
	case v.phase == Leaving && v.target.weight(m.id) == 0: // else the others are gone or leaving too
		return taskLeave
	case v.phase == Leaving || m.seeking:
		return noTask
	case v.phase == Joining || v.latest != nil || unready || (v.upgraded && !v.self.Traits.Weighted):
		return taskAwaitHandoffs
	case m.holdsUnowned && !v.rebalancing(): // until a joiner is active, the serving ring is about to change again
		return taskDropUnowned
	}
	return noTask
}

// reached reports whether the node has found its cluster, if it has one.
func (m *Machine) reached() bool { return !m.View().Alone() || !m.seeded }

// endTask takes a task's outcome. After an error, the next task starts after a growing
// delay.
func (m *Machine) endTask(t *task, err error) {
	if t != m.task {
		return
	}
	m.task = nil
	if err == nil {
		m.backoff = 0
		return
	}
	if m.backoff > m.cfg.FailureTimeout {
		m.log.Warn("repair is held up", "error", err)
	}
	m.backoff = min(max(2*m.backoff, retryDelay), 2*m.cfg.FailureTimeout)
	m.retryAt = m.now.Add(m.backoff)
	m.after(m.backoff, func() {}) // only makes sure of a Step at that time
}

// stillWanted publishes all pending changes, and then reports whether t is still the task
// that is due. A task asks before it records its success.
func (m *Machine) stillWanted(t *task) bool {
	m.publishChanges()
	v := m.View()
	return t == m.task && v.plan == t.plan && m.dueTask(v) == t.kind
}

// advance moves the node to a phase, and tells the other members at once.
func (m *Machine) advance(to Phase) {
	if to != m.phase {
		m.setPhase(to)
		m.log.Info("this node changed", "state", to.state())
	}
	m.broadcastMembers(func() {})
}

// purge drops the descriptors that hints and final fences outdate, and then removes those
// fences.
func (m *Machine) purge(t *task, done func(error)) {
	v, wanted := m.View(), m.purgeWanted
	m.sweep(t, v, func(s freshness, _ uint64) bool { return s == outdated }, func(err error) {
		// The sweep has spared the keys that the node did not own. If the placement has
		// changed, it may own them now, so the fences stay and the purge runs again.
		if err == nil && m.stillWanted(t) && m.purgeWanted == wanted && m.View().placement == v.placement {
			m.fences, m.purged, m.changed = provisionalOf(m.fences), wanted, true
		}
		done(err)
	})
}

// dropUnowned drops the descriptors that this node no longer owns, once their owners have
// them.
func (m *Machine) dropUnowned(t *task, done func(error)) {
	v := m.View()
	finish := func(err error) {
		if err == nil && m.stillWanted(t) && m.View().placement == v.placement {
			m.holdsUnowned = false
		}
		done(err)
	}
	if v.Size() <= v.replicas {
		finish(nil)
		return
	}
	m.sweep(t, v, func(_ freshness, point uint64) bool { return !v.Owns(point) }, finish)
}

// sweep discards the descriptors that drop selects by their freshness in v.
func (m *Machine) sweep(t *task, v *View, drop func(s freshness, point uint64) bool, then func(error)) {
	m.discard(t, func(stored peer.OfferedKey) (Cause, bool) {
		point := wire.KeyPoint(stored.Key)
		s, cause := v.freshness(point, stored.Version)
		return cause, drop(s, point)
	}, then)
}

// discard walks the store, and drops the descriptors that judge selects so that no restart
// brings them back. It spares one that a write has replaced meanwhile. Their chunks stay,
// because other nodes' descriptors may name them.
func (m *Machine) discard(t *task, judge func(stored peer.OfferedKey) (Cause, bool), then func(error)) {
	var dropped [Causes]uint64
	visit := func(item *Item, next func(error)) {
		version := item.Key.Version
		cause, drop := judge(item.Key)
		switch {
		case t.cancelled.Load():
			next(errCancelled)
			return
		case !drop:
			next(nil)
			return
		}
		m.update(bytes.Clone(item.Key.Key), HeadOnly, &update{
			decide: func(c *store.Change, old *wire.Descriptor, _ time.Time) (bool, error) {
				if t.cancelled.Load() { // the node may have been given the key again
					return false, errCancelled
				}
				*c = store.Change{Mode: wire.WriteBack, KeepChunks: true}
				return old == nil || old.Version == version, nil // an expired one is not found
			},
			done: func(made bool, err error) {
				dropped[cause] += uint64(peer.Flag(made))
				next(err)
			},
		})
	}
	m.afterWrites(func() {
		m.store.Walk(WalkAudit, visit, m.posting(func(err error) {
			for cause, count := range dropped {
				if count > 0 {
					m.Dropped[cause].Add(count)
					m.log.Info("dropped descriptors", "cause", Cause(cause), "count", count)
				}
			}
			then(err)
		}))
	})
}

// awaitHandoffs waits until every member has finished its handoff, and then makes the node
// active and ready. All of the plan's data is then in place, here and on the others, so an
// operator can take the next node down. A node that has not reached its cluster turns
// active, but not ready.
func (m *Machine) awaitHandoffs(t *task, done func(error)) {
	var poll func(p *Peer, done func(error))
	poll = func(p *Peer, done func(error)) {
		m.askHandedOff(p, t.plan, func(finished bool, err error) {
			switch {
			case err != nil || finished:
				done(err)
			case t.cancelled.Load():
				done(errCancelled)
			default:
				m.exchange(p.link, func(error) { poll(p, done) })
			}
		})
	}
	gather(m.View().peers, poll, func(err error) {
		if err == nil && m.stillWanted(t) {
			m.latest.Store(nil)
			m.changed = true
			if m.View().upgraded {
				m.gossip.SetWeighted()
			}
			m.advance(Active)
			m.ready.Store(m.ready.Load() || m.reached())
		}
		done(err)
	})
}

// askHandedOff asks p whether it has finished its handoff for a plan.
func (m *Machine) askHandedOff(p *Peer, plan uint64, then func(finished bool, err error)) {
	m.call(p.link, peer.TypeOffered, peer.Numbers(plan), m.cfg.RequestTimeout, func(reply []byte, err error) {
		then(bytes.Equal(reply, []byte{1}), err)
	})
}

// answerOffered tells a peer whether this node has finished its handoff for a plan. If it
// has not, the answer waits a moment, so that the peer does not poll in a tight loop.
func (m *Machine) answerOffered(payload []byte, reply func([]byte, error)) {
	var plan uint64
	if _, err := peer.ParseNumbers(payload, &plan); err != nil {
		reply(nil, err)
		return
	}
	finished := func() bool { return m.View().plan == plan && m.View().handedOff }
	m.when(finished, min(m.cfg.GossipInterval, m.cfg.RequestTimeout/2), func(met bool) { reply([]byte{peer.Flag(met)}, nil) })
}

// barrier calls then when the writes that are now under way on any of v's members have
// ended.
func (m *Machine) barrier(v *View, then func(error)) {
	gather(v.peers, func(p *Peer, done func(error)) {
		m.callAgreed(v, p, peer.TypeBarrier, nil, m.cfg.RequestTimeout, func(_ []byte, err error) { done(err) })
	}, func(err error) { m.afterWrites(func() { then(err) }) })
}

// Drain makes this node hand its share off to the others and leave for good. The view's
// phase shows how far it has come.
func (m *Machine) Drain() { m.post(func() { m.draining = true }) }

// HasSuccessor reports whether another member could take this node's share.
func (v *View) HasSuccessor() bool {
	return slices.ContainsFunc(v.peers, func(p *Peer) bool { return p.State < wire.StateLeaving })
}

// leave ends a drain. The node's table of write IDs goes with it. So it first stays for
// WriteIDAge after the placement changed, by when every write that a client may still
// repeat has reached the new owners too.
func (m *Machine) leave(t *task, done func(error)) {
	if wait := m.placed.Add(m.cfg.WriteIDAge).Sub(m.now); wait > 0 {
		m.after(wait, func() { done(nil) })
		return
	}
	m.cfg.Network.FlushChunks(m.posting(func(err error) {
		if err != nil {
			done(err)
			return
		}
		// A node that had nothing to hand off has no other proof that its successors are
		// still there.
		m.barrier(m.View(), func(err error) {
			if err == nil && m.stillWanted(t) {
				if err := m.store.Health(); err != nil {
					m.log.Warn("the node has left with a degraded disk: what it could not read was not handed off", "error", err)
				}
				m.advance(Left)
			}
			done(err)
		})
	}))
}
