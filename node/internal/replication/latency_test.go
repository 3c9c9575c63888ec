package replication

import (
	"testing"
	"time"
)

func TestASlowOwnerIsAskedLastUntilItHasRecovered(t *testing.T) {
	start := time.Now()
	m := &Machine{started: start}
	slow, quick := &Peer{link: new(link)}, &Peer{link: new(link)}
	first := func(after time.Duration) *Peer {
		owners := []*Peer{slow, quick}
		m.PreferFast(owners, start.Add(after))
		return owners[0]
	}
	m.ObserveLatency(slow, 3*time.Millisecond, start)
	m.ObserveLatency(quick, time.Millisecond, start)
	if first(0) != slow {
		t.Error("a little jitter changes the order")
	}
	m.ObserveLatency(slow, 400*time.Millisecond, start)
	m.ObserveLatency(slow, time.Millisecond, start.Add(time.Second))
	if first(2*time.Second) != quick || first(time.Minute) != slow {
		t.Error("one quick answer makes up for a stall, or a minute does not")
	}
}

func TestHedgesKeepToTheirBudget(t *testing.T) {
	m := &Machine{cfg: Config{GossipInterval: time.Second}}
	const reads = 10_000
	for range reads {
		m.hedges.earn()
		m.MayHedge(minHedgeDelay)
	}
	if got := m.HedgedReads.Load(); got < reads/readsPerHedge || got > reads/readsPerHedge+hedgeBurst+1 {
		t.Errorf("%d of %d reads were hedged", got, reads)
	}
	if !m.MayHedge(time.Second) {
		t.Error("a read waits for a silent owner for want of budget")
	}
}
