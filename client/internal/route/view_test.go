package route

import (
	"maps"
	"slices"
	"strconv"
	"testing"

	"github.com/elcache/elcache/client/testdata/fakenode"
	"github.com/elcache/elcache/ring"
	"github.com/elcache/elcache/wire"
)

// viewOf returns the view that node 1 gives of members 1, 2 and so on, in the given states.
// A member's address is its number, and nothing is dialled.
func viewOf(states ...wire.State) *view {
	r := &Router{endpoints: map[string]*endpoint{}}
	cluster := wire.Cluster{From: 1, Replicas: 2, VirtualNodes: 16}
	for i, state := range states {
		cluster.Members = append(cluster.Members, wire.Member{ID: wire.NodeID(i + 1), Address: strconv.Itoa(i + 1), State: state, Incarnation: uint64(10 + i)})
	}
	return r.newView(cluster, r.endpointAt("1"), nil)
}

func TestWhichMembersAreOnTheRing(t *testing.T) {
	v := viewOf(wire.StateActive, wire.StateJoining, wire.StateLeaving, wire.StateFailed, wire.StateLeft)
	if want := []wire.NodeID{1, 3}; !slices.Equal(v.ringIDs, want) {
		t.Errorf("the ring has %v, want %v", v.ringIDs, want)
	}
	v = viewOf(wire.StateJoining, wire.StateFailed, wire.StateJoining)
	if want := []wire.NodeID{1, 3}; !slices.Equal(v.ringIDs, want) {
		t.Errorf("with only joining members, the ring has %v, want %v", v.ringIDs, want)
	}
}

func TestCandidatesAreTheOwnersAndThenAFewOthers(t *testing.T) {
	v := viewOf(slices.Repeat([]wire.State{wire.StateActive}, 10)...)
	ids := v.ring.Owners(nil, 7, 2)
	first, second := v.members[ids[0]].endpoint, v.members[ids[1]].endpoint
	list, owners := v.candidates(nil, 7)
	if owners != 2 || len(list) != 2+maxNonOwners || list[0] != first || list[1] != second {
		t.Errorf("%d candidates with %d owners, or in the wrong order", len(list), owners)
	}
	first.down.Store(true)
	list, owners = v.candidates(nil, 7)
	if owners != 1 || list[0] != second || slices.Contains(list, first) {
		t.Errorf("with the first owner down: %d owners, starting with %s", owners, list[0].address)
	}
}

func TestAWriteToAnUnknownNodeNamesTheExpectedMember(t *testing.T) {
	v := viewOf(wire.StateActive, wire.StateActive)
	e := v.members[2].endpoint
	got := []uint64{v.incarnation(e, 1), v.incarnation(e, 99), v.incarnation(new(endpoint), 99)}
	if want := []uint64{10, 11, 0}; !slices.Equal(got, want) {
		t.Errorf("the incarnations are %v, want %v", got, want)
	}
}

func TestGoneSince(t *testing.T) {
	const active, failed = wire.StateActive, wire.StateFailed
	old := viewOf(active, active, active, active, failed, active)
	v := viewOf(active, failed, wire.StateLeft, active, failed, wire.StateLeaving)
	v.cluster.Members[3].Incarnation++
	if got, want := slices.Sorted(maps.Keys(v.goneSince(old))), []wire.NodeID{2, 3, 4}; !slices.Equal(got, want) {
		t.Errorf("gone are %v, want %v", got, want)
	}
}

func TestTheRingFollowsTheWeights(t *testing.T) {
	nodes := fakenode.Start(t, 3, 1, inTurn())
	r := newRouter(t, nodes.Addresses[0])
	ringWith := func(weight uint32) *ring.Ring[wire.NodeID] {
		nodes.Edit(func(view *wire.Cluster) { view.Members[1].Traits.Weight = weight })
		v, err := r.refreshed(t.Context(), nil)
		if err != nil {
			t.Fatal(err)
		}
		return v.ring
	}
	for _, weight := range []uint32{0, 4000, 250} {
		weights := map[wire.NodeID]uint32{2: weight}
		want := ring.NewWeighted([]wire.NodeID{1, 2, 3}, 150, func(id wire.NodeID) uint32 { return weights[id] })
		got := ringWith(weight)
		for i := range uint64(1024) {
			if point := i << 54; !slices.Equal(got.Owners(nil, point, 2), want.Owners(nil, point, 2)) {
				t.Fatalf("with a weight of %d, the point %#x has the wrong owners", weight, point)
			}
		}
		if ringWith(weight) != got {
			t.Errorf("the ring was built again for the same weight of %d", weight)
		}
	}
}
