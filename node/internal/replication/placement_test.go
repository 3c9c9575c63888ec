package replication

import (
	"math/rand/v2"
	"testing"

	"github.com/elcache/elcache/wire"
)

// A gain that mayExceed misses would bring a descriptor back with no fence.
func TestMayExceedMissesNoGain(t *testing.T) {
	m, rng := &Machine{cfg: Config{VirtualNodes: 8}}, rand.New(rand.NewPCG(1, 1))
	random := func(id wire.NodeID) wire.Member {
		traits := wire.Traits{Protocol: 1, Weight: []uint32{0, 0, 0, 250, 2000}[rng.IntN(5)], Weighted: rng.IntN(8) > 0}
		return wire.Member{ID: id, State: wire.State(rng.IntN(4)), Traits: traits}
	}
	checked := 0
	for range 3000 {
		var members []wire.Member
		for id := range wire.NodeID(6) {
			members = append(members, random(1+id))
		}
		old := m.place(members, placement{})
		i := rng.IntN(len(members))
		members[i] = random(members[i].ID)
		now := m.place(members, old)
		if now.mayExceed(1, old) {
			continue
		}
		checked++
		for range 100 {
			if point := rng.Uint64(); now.has(1, point, 2) && !old.has(1, point, 2) {
				t.Fatalf("from %v, %v to %v, %v the node gains a point", old.serving.members, old.target.members, now.serving.members, now.target.members)
			}
		}
	}
	if checked < 1000 {
		t.Errorf("only %d changes were without a gain", checked)
	}
}

func TestWeightsArriveByAHandoff(t *testing.T) {
	m := &Machine{cfg: Config{VirtualNodes: 8}}
	members := []wire.Member{
		{ID: 1, State: wire.StateActive, Traits: wire.Traits{Protocol: 1, Weight: 3000}},
		{ID: 2, State: wire.StateActive},
	}
	expect := func(when string, serving, target uint32) {
		t.Helper()
		if p := m.place(members, placement{}); p.serving.weight(1) != serving || p.target.weight(1) != target {
			t.Errorf("%s, its weights are %d and %d, want %d and %d", when, p.serving.weight(1), p.target.weight(1), serving, target)
		}
	}
	expect("beside a member of protocol 0", 1000, 1000)
	members[1].Traits.Protocol = 1
	expect("once all are upgraded", 1000, 3000)
	members[0].Traits.Weighted = true
	expect("while one lacks its data", 1000, 3000)
	members[1].Traits.Weighted = true
	expect("once all have their data", 3000, 3000)
}
