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

// reconciler brings what the node holds in line with the view, one task at a time.
type reconciler struct {
	task    *task
	retryAt time.Time
	backoff time.Duration

	purgeWanted, purged uint64 // count the times that a fence or a hint outdated descriptors
	holdsUnowned        bool   // the store may hold descriptors that this node does not own
	offers              offersDue
	draining            bool
}

func (m *Machine) purgeDue() bool { return m.purged != m.purgeWanted }

type taskKind uint8

// The tasks, in the order in which they are done.
const (
	noTask      taskKind = iota
	taskPurge            // drop what hints and fences outdate
	taskOffer            // offer what the node holds to the owners that may lack it
	taskLeave            // finish a drain
	taskSettle           // wait until all others have made their offers
	taskHandOff          // drop what the node has handed over
)

// task is work for one plan. It is cancelled when the plan changes or an earlier kind
// falls due, since others may be waiting for that while this waits for them.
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
	if m.draining && v.clean && v.phase < Leaving {
		m.advance(Leaving)
		m.offers.everything() // a co-owner may have evicted its copy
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
	run := [...]func(*task, func(error)){taskPurge: m.purge, taskOffer: m.offerAll, taskLeave: m.leave, taskSettle: m.settle, taskHandOff: m.handOff}
	run[kind](t, m.posting(func(err error) { m.endTask(t, err) }))
}

func (m *Machine) dueTask(v *View) taskKind {
	unready := !m.ready.Load() && m.reached()
	switch {
	case !v.phase.serving():
		return noTask
	case m.purgeDue():
		return taskPurge
	case !v.clean:
		return noTask
	case !v.offered:
		return taskOffer
	case v.phase == Leaving && v.target.weight(m.id) == 0: // else the others are gone or leaving too
		return taskLeave
	case v.phase == Leaving || m.seeking:
		return noTask
	case v.phase == Joining || v.latest != nil || unready || (v.upgraded && !v.self.Traits.Weighted):
		return taskSettle
	case m.holdsUnowned && !v.handingOver(): // until a joiner is active, the serving ring is about to change again
		return taskHandOff
	}
	return noTask
}

// reached reports whether the node has found its cluster, if it has one.
func (m *Machine) reached() bool { return !m.View().Alone() || !m.seeded }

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
	m.after(m.backoff, func() {})
}

// stands reports whether t is still wanted, as of everything that has happened.
func (m *Machine) stands(t *task) bool {
	m.publishChanges()
	v := m.View()
	return t == m.task && v.plan == t.plan && m.dueTask(v) == t.kind
}

func (m *Machine) advance(to Phase) {
	if to != m.phase {
		m.setPhase(to)
		m.log.Info("this node changed", "state", to.state())
	}
	m.announce(func() {})
}

// purge drops what the hints and the fences outdate, and then takes the fences down.
func (m *Machine) purge(t *task, done func(error)) {
	v, wanted := m.View(), m.purgeWanted
	m.sweep(t, v, func(s standing, _ uint64) bool { return s == outdated }, func(err error) {
		// What the node did not own was left, and needs its fence if that has changed.
		if err == nil && m.stands(t) && m.purgeWanted == wanted && m.View().placement == v.placement {
			m.fences, m.purged, m.changed = provisionalOf(m.fences), wanted, true
		}
		done(err)
	})
}

// handOff drops the descriptors that this node no longer owns.
func (m *Machine) handOff(t *task, done func(error)) {
	v := m.View()
	finish := func(err error) {
		if err == nil && m.stands(t) && m.View().placement == v.placement {
			m.holdsUnowned = false
		}
		done(err)
	}
	if v.Size() <= v.replicas {
		finish(nil)
		return
	}
	m.sweep(t, v, func(_ standing, point uint64) bool { return !v.Owns(point) }, finish)
}

// sweep discards descriptors by their standing in v.
func (m *Machine) sweep(t *task, v *View, doomed func(s standing, point uint64) bool, then func(error)) {
	m.discard(t, func(held peer.OfferedKey) (Cause, bool) {
		point := wire.KeyPoint(held.Key)
		s, cause := v.standing(point, held.Version)
		return cause, doomed(s, point)
	}, then)
}

// discard durably drops the descriptors for which judge is true. Their chunks stay
// warm: other nodes' descriptors may name them.
func (m *Machine) discard(t *task, judge func(held peer.OfferedKey) (Cause, bool), then func(error)) {
	var dropped [Causes]uint64
	visit := func(item *Item, next func(error)) {
		version := item.Key.Version
		cause, doomed := judge(item.Key)
		switch {
		case t.cancelled.Load():
			next(errCancelled)
			return
		case !doomed:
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

// settle waits until every member has made its offers. Then all of the plan's data is
// in place, on this node and on the others, so one may be taken down. A node that has
// not reached its cluster turns active, but not ready.
func (m *Machine) settle(t *task, done func(error)) {
	var poll func(p *Peer, done func(error))
	poll = func(p *Peer, done func(error)) {
		m.call(p.link, peer.TypeOffered, peer.Numbers(t.plan), m.cfg.RequestTimeout, func(reply []byte, err error) {
			switch {
			case err != nil || bytes.Equal(reply, []byte{1}):
				done(err)
			case t.cancelled.Load():
				done(errCancelled)
			default:
				m.exchange(p.link, func(error) { poll(p, done) })
			}
		})
	}
	gather(m.View().peers, poll, func(err error) {
		if err == nil && m.stands(t) {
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

func (m *Machine) answerOffered(payload []byte, reply func([]byte, error)) {
	var plan uint64
	if _, err := peer.ParseNumbers(payload, &plan); err != nil {
		reply(nil, err)
		return
	}
	offered := func() bool { return m.View().plan == plan && m.View().offered }
	m.when(offered, min(m.cfg.GossipInterval, m.cfg.RequestTimeout/2), func(held bool) { reply([]byte{peer.Flag(held)}, nil) })
}

// barrier calls then when every write under way anywhere has ended.
func (m *Machine) barrier(v *View, then func(error)) {
	gather(v.peers, func(p *Peer, done func(error)) {
		m.agreed(v, p, peer.TypeBarrier, nil, m.cfg.RequestTimeout, func(_ []byte, err error) { done(err) })
	}, func(err error) { m.afterWrites(func() { then(err) }) })
}

// Drain has this node hand its share to the others and leave for good. The view's
// phase shows how far it has come.
func (m *Machine) Drain() { m.post(func() { m.draining = true }) }

// HasSuccessor reports whether another member could take this node's share.
func (v *View) HasSuccessor() bool {
	return slices.ContainsFunc(v.peers, func(p *Peer) bool { return p.State < wire.StateLeaving })
}

// leave ends a drain. What this node knows of earlier writes goes with it, so it stays
// until every write that a client may repeat has gone to its successors too.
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
		// With nothing to offer, this is the only sign that the others are still there.
		m.barrier(m.View(), func(err error) {
			if err == nil && m.stands(t) {
				if err := m.store.Health(); err != nil {
					m.log.Warn("the node has left with a degraded disk: what it could not read was not handed over", "error", err)
				}
				m.advance(Left)
			}
			done(err)
		})
	}))
}
