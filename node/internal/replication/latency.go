package replication

import (
	"sync/atomic"
	"time"
)

// This file keeps a slow owner from slowing reads. A read asks the fast owners first, and
// hedges: if one does not answer soon, it asks the next as well.

// latency is the longest that a peer has recently taken to answer a read. It is a decaying
// peak and not a mean, because a node that stalls now and then is quick in between.
type latency struct {
	peak atomic.Int64 // a duration
	at   atomic.Int64 // when it was seen
}

const (
	// latencyHalfLife is the time in which a peak counts for half.
	latencyHalfLife = 5 * time.Second
	// minHedgeDelay is above the jitter of a healthy node, disk reads included.
	minHedgeDelay = 20 * time.Millisecond
)

func (l *latency) get(now int64) time.Duration {
	return time.Duration(l.peak.Load() >> min(max(now-l.at.Load(), 0)/int64(latencyHalfLife), 62))
}

func (l *latency) observe(d time.Duration, now int64) {
	if d > l.get(now) {
		l.peak.Store(int64(d))
		l.at.Store(now)
	}
}

// ObserveLatency records how long p took to begin its answer to a read, or has taken so far.
func (m *Machine) ObserveLatency(p *Peer, d time.Duration, now time.Time) {
	p.link.latency.observe(d, m.since(now))
}

// PreferFast moves the slow owners to the end of the list, and returns the number of fast
// ones. These keep the ring's order, so that the reads of a chunk warm one node's cache.
// Each call counts as a read towards the budget for hedges.
func (m *Machine) PreferFast(owners []*Peer, now time.Time) (fast int) {
	if len(owners) < 2 {
		return len(owners)
	}
	m.hedges.earn()
	at := m.since(now)
	best := owners[0].link.latency.get(at)
	for _, p := range owners[1:] {
		best = min(best, p.link.latency.get(at))
	}
	for i, p := range owners {
		if p.link.latency.get(at) <= 2*best+minHedgeDelay/2 {
			copy(owners[fast+1:i+1], owners[fast:i])
			owners[fast] = p
			fast++
		}
	}
	return fast
}

// HedgeDelay returns how long a read waits for one owner before it asks next too.
func (m *Machine) HedgeDelay(next *Peer, now time.Time) time.Duration {
	return min(minHedgeDelay+2*next.link.latency.get(m.since(now)), m.cfg.GossipInterval)
}

// MayHedge reports whether a read that has waited so long may ask another owner. Within the
// first gossip interval that is subject to a budget, so that hedges do not add much load to
// a cluster that is slow because it is loaded.
func (m *Machine) MayHedge(waited time.Duration) bool {
	if waited < m.cfg.GossipInterval && !m.hedges.spend() {
		return false
	}
	m.HedgedReads.Add(1)
	return true
}

// hedgeBudget allows one extra request for each readsPerHedge, and hedgeBurst at once.
type hedgeBudget struct{ debt atomic.Int64 }

const (
	readsPerHedge = 20
	hedgeBurst    = 32
)

func (b *hedgeBudget) earn() {
	if b.debt.Load() > 0 {
		b.debt.Add(-1)
	}
}

func (b *hedgeBudget) spend() bool {
	if b.debt.Load() >= hedgeBurst*readsPerHedge {
		return false
	}
	b.debt.Add(readsPerHedge)
	return true
}
