package route

import (
	"slices"
	"testing"

	"github.com/elcache/elcache/client/internal/fakenode"
	"github.com/elcache/elcache/ring"
	"github.com/elcache/elcache/wire"
)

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
