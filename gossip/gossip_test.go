package gossip

import (
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/elcache/elcache/wire"
)

func TestMismatch(t *testing.T) {
	for want, change := range map[string]func(*wire.Cluster){
		`cluster name differs: "other" on node 0000000000000002, "test" on`: func(v *wire.Cluster) { v.Name = "other" },
		"replicas differs: 3 on node 0000000000000002, 2 on":                func(v *wire.Cluster) { v.Replicas = 3 },
		"virtual_nodes differs: 9 on node 0000000000000002, 150 on":         func(v *wire.Cluster) { v.VirtualNodes = 9 },
		"chunk_hash differs: blake3 on node 0000000000000002, farm on":      func(v *wire.Cluster) { v.Hash = wire.HashBLAKE3 },
	} {
		m, v := New(config(1)), view(2, member(1, 1, wire.StateFailed), member(2, 1, wire.StateActive))
		change(v)
		if err := m.Receive(v); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got error %v, want %s", err, want)
		}
		expect(t, m, "1:active@1")
		if targets := m.Tick(); len(targets) != 0 {
			t.Errorf("pushes to %v", targets)
		}
	}
}

func TestTimeoutIsWholeAndFinal(t *testing.T) {
	m, peer := New(config(1)), member(2, 1, wire.StateActive)
	for range 100 {
		m.Tick()
	}
	for range failureTicks {
		receive(t, m, view(3, peer)) // the same heartbeat is no sign of life
		m.Tick()
	}
	expect(t, m, "1:active@1 2:active@1")
	m.Tick()
	peer.Heartbeat = 99
	receive(t, m, view(2, peer))
	expect(t, m, "1:active@1 2:failed@1")
}

func TestUsageFollowsTheHeartbeat(t *testing.T) {
	a, b := New(config(1)), New(config(2))
	var views []wire.Cluster
	for used := range uint64(3) {
		b.SetUsage(wire.Usage{MemoryUsed: used})
		b.Tick()
		views = append(views, b.View())
	}
	for _, i := range []int{0, 2, 1} {
		receive(t, a, &views[i])
	}
	if got := a.View().Members[1]; got != b.Self() || got.MemoryUsed != 2 {
		t.Errorf("got %+v, want %+v", got, b.Self())
	}
	if events := a.Events(); len(events) != 1 {
		t.Errorf("heartbeats caused events: %v", events)
	}
}

func TestOwnState(t *testing.T) {
	c := config(1)
	c.Self.Incarnation, c.Rand = 0, nil
	m := New(c)
	m.SetState(wire.StateJoining)
	m.SetState(wire.StateLeft + 1)
	m.MarkFailed(1, 1)
	m.View().Members[0].State = wire.StateLeft
	expect(t, m, "1:active@1")
	m.Rejoin()
	expect(t, m, "1:joining@2")
	receive(t, m, view(2, member(1, math.MaxUint64, wire.StateFailed)))
	expect(t, m, "1:joining@2")
}

func TestEvents(t *testing.T) {
	m := New(config(1))
	receive(t, m, view(2, member(1, 4, wire.StateLeft), member(2, 5, wire.StateActive)))
	m.MarkFailed(2, 4)
	m.MarkFailed(3, 1)
	expect(t, m, "1:joining@5 2:active@5")
	m.MarkFailed(2, 5)
	m.MarkFailed(2, 5)
	for range forgetTicks {
		m.Tick()
	}
	var kinds []EventKind
	var members []wire.Member
	for _, e := range m.Events() {
		kinds, members = append(kinds, e.Kind), append(members, e.Member)
	}
	if !slices.Equal(kinds, []EventKind{EventRejoined, EventChanged, EventChanged, EventForgotten}) ||
		describe(members...) != "1:joining@5 2:active@5 2:failed@5 2:failed@5" || m.Events() != nil {
		t.Errorf("events %v for %s", kinds, describe(members...))
	}
}

func TestRemembered(t *testing.T) {
	c := config(1)
	c.Remembered = []wire.Member{
		member(3, 7, wire.StateLeft), member(2, 7, wire.StateActive), member(2, 8, wire.StateActive),
		member(1, 7, wire.StateActive), {ID: 4, Address: address(1), Incarnation: 7},
	}
	m := New(c)
	expect(t, m, "1:active@1 2:failed@0 3:left@7 4:left@0")
	if got := m.Tick(); !slices.Equal(got, []string{address(2)}) {
		t.Errorf("pushes to %v", got)
	}
}

// crowd returns a view of n members in one state, with IDs from first.
func crowd(first wire.NodeID, n int, state wire.State) *wire.Cluster {
	v := view(0)
	for id := range wire.NodeID(n) {
		v.Members = append(v.Members, member(first+id, 1, state))
	}
	return v
}

func TestPushesAreBoundedAndReachEveryone(t *testing.T) {
	c := config(1)
	c.FailureTicks = forgetTicks
	m := New(c)
	receive(t, m, crowd(100, 20, wire.StateActive))
	receive(t, m, crowd(200, 20, wire.StateFailed))
	receive(t, m, crowd(300, 20, wire.StateLeft))
	m.SetSeeds([]string{address(1), address(100), "seed:1", "seed:1"})
	pushes := map[string]int{}
	for range 100 {
		targets := m.Tick()
		if len(targets) != fanout+retries+1 {
			t.Fatalf("pushes to %v", targets)
		}
		for _, target := range targets {
			pushes[target]++
		}
	}
	if len(pushes) != 41 || pushes["seed:1"] != 100 || pushes[address(1)]+pushes[address(300)] != 0 {
		t.Errorf("pushes: %v", pushes)
	}
}

func TestPushBack(t *testing.T) {
	for _, state := range []wire.State{wire.StateFailed, wire.StateLeft} {
		m := New(config(1))
		receive(t, m, crowd(2, 1000, state))
		receive(t, m, view(7, member(7, 1, wire.StateActive)))
		if got := m.Tick(); !slices.Contains(got, address(7)) {
			t.Errorf("a %v sender is not among %v", state, got)
		}
		for id := wire.NodeID(2); id < 1000; id++ {
			receive(t, m, view(id, member(id, 1, wire.StateActive)))
		}
		if got := m.Tick(); len(got) > pushBacks+retries || len(m.pushBackTo) > maxPushBackQueue {
			t.Errorf("%d pushes, and %d more owed", len(got), len(m.pushBackTo))
		}
	}
}

func TestTableAndEventsAreBounded(t *testing.T) {
	m := New(config(1))
	receive(t, m, crowd(2, 10, wire.StateFailed))
	receive(t, m, crowd(100, 10, wire.StateLeft))
	receive(t, m, crowd(200, wire.MaxMembers-11, wire.StateActive))
	if got := m.View().Members; len(got) != wire.MaxMembers || got[10].ID != 11 || got[11].ID != 200 {
		t.Fatalf("%d members, from %s; those that left should have made room", len(got), describe(got[:12]...))
	}
	err := m.Receive(crowd(10_000, 12, wire.StateActive))
	if n := len(m.View().Members); n != wire.MaxMembers || err == nil || !strings.Contains(err.Error(), "2 members") {
		t.Errorf("%d members, error %v", n, err)
	}
	for incarnation := range uint64(2 * maxEvents) {
		receive(t, m, view(0, member(200, incarnation+1, wire.StateActive)))
	}
	if events := m.Events(); len(events) > maxEvents || events[len(events)-1].Member.Incarnation != 2*maxEvents {
		t.Errorf("%d events, ending in %v", len(events), events[len(events)-1])
	}
}
