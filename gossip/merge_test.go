package gossip

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/elcache/elcache/wire"
)

// randomView tells of some of the members 10 to 15, in any order.
func randomView(rng *rand.Rand) *wire.Cluster {
	v := view(wire.NodeID(10 + rng.IntN(6)))
	for range rng.IntN(8) {
		m := member(wire.NodeID(10+rng.IntN(6)), rng.Uint64N(3), wire.State(rng.IntN(5)))
		m.Heartbeat = rng.Uint64N(50)
		v.Members = append(v.Members, m)
	}
	return v
}

func TestMergeIsAJoin(t *testing.T) {
	for seed := range uint64(500) {
		rng := rand.New(rand.NewPCG(seed, 0))
		var views []*wire.Cluster
		highest := map[wire.NodeID]uint64{}
		for range 5 {
			v := randomView(rng)
			views = append(views, v, v)
			for _, m := range v.Members {
				highest[m.ID] = max(highest[m.ID], m.Incarnation*10+uint64(m.State))
			}
		}
		want := []wire.Member{member(1, 1, wire.StateActive)}
		for id := range wire.NodeID(16) {
			if h, ok := highest[id]; ok {
				want = append(want, member(id, h/10, wire.State(h%10)))
			}
		}

		// Any order, with repeats, and with some views passed on by a go-between.
		rng.Shuffle(len(views), func(i, j int) { views[i], views[j] = views[j], views[i] })
		m, between := New(config(1)), New(config(1))
		for _, v := range views {
			receive(t, []*Machine{m, between}[rng.IntN(2)], v)
		}
		receive(t, m, new(between.View()))
		if got := describe(m.View().Members...); got != describe(want...) {
			t.Fatalf("seed %d: got %s, want %s", seed, got, describe(want...))
		}
	}
}

func live(m *Machine) string {
	return describe(slices.DeleteFunc(m.View().Members, func(m wire.Member) bool { return !m.State.Live() })...)
}

func TestOneExchangeGivesAgreement(t *testing.T) {
	for seed := range uint64(50) {
		rng := rand.New(rand.NewPCG(seed, 0))
		var machines []*Machine
		for id := range wire.NodeID(4) {
			c := config(id + 1)
			c.FailureTicks, c.ForgetTicks = 5, 20
			machines = append(machines, New(c))
		}
		for step := range 300 {
			order := rng.Perm(len(machines))
			a, b := machines[order[0]], machines[order[1]]
			switch rng.IntN(8) {
			case 0:
				receive(t, a, randomView(rng))
			case 1:
				a.MarkFailed(b.self.ID, b.self.Incarnation)
			case 2:
				a.SetState(wire.State(rng.IntN(5)))
			case 3:
				a.Rejoin()
			case 4, 5:
				for range rng.IntN(8) {
					a.Tick()
				}
			default:
				before, fromA, fromB := describe(a.Self(), b.Self()), a.View(), b.View()
				receive(t, b, &fromA)
				if rng.IntN(2) == 0 {
					fromB = b.View() // a reply, not a push that crossed
				}
				receive(t, a, &fromB)
				if describe(a.Self(), b.Self()) == before && live(a) != live(b) {
					t.Fatalf("seed %d, step %d: %s against %s", seed, step, live(a), live(b))
				}
			}
		}
	}
}

func FuzzReceive(f *testing.F) {
	rng := rand.New(rand.NewPCG(1, 0))
	f.Add(randomView(rng).Append(nil), randomView(rng).Append(nil), uint8(20))
	f.Add(view(2, member(1, 1, wire.StateFailed), member(2, 1, wire.StateActive)).Append(nil),
		view(3, wire.Member{ID: 3, Address: address(1), State: wire.StateFailed, Heartbeat: 1<<64 - 1}).Append(nil), uint8(255))
	f.Fuzz(func(t *testing.T, first, second []byte, ticks uint8) {
		m := New(config(1))
		for _, payload := range [][]byte{first, second} {
			var v wire.Cluster
			before := m.Self()
			if v.Parse(payload) != nil || m.Receive(&v) != nil {
				continue
			}
			if self := m.Self(); rank(&self, &before) < 0 || !self.State.Live() || self.Address != before.Address {
				t.Fatalf("self went from %+v to %+v", before, self)
			}
			for range ticks {
				if targets := m.Tick(); len(targets) > pushBacks+fanout+2*retries || slices.Contains(targets, before.Address) {
					t.Fatalf("pushes to %q", targets)
				}
			}
			if err := v.Parse(new(m.View()).Append(nil)); err != nil {
				t.Fatalf("the view does not parse: %v", err)
			}
			for i := 1; i < len(v.Members); i++ {
				if v.Members[i-1].ID >= v.Members[i].ID {
					t.Fatalf("the view is out of order: %s", describe(v.Members...))
				}
			}
		}
	})
}
