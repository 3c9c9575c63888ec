package cluster

import (
	"context"
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// A gain that mayGain misses would bring a descriptor back with no fence.
func TestMayGainMissesNoGain(t *testing.T) {
	c, rng := &Cluster{opts: Options{VirtualNodes: 8}}, rand.New(rand.NewPCG(1, 1))
	place := func(members []wire.Member) placement {
		serving := c.circleOf(idsIn(members, wire.StateActive, wire.StateLeaving))
		return placement{serving, c.circleOf(idsIn(members, wire.StateActive, wire.StateJoining), serving)}
	}
	for range 2000 {
		members := []wire.Member{{ID: 1, State: wire.State(rng.IntN(3))}, {ID: 2, State: wire.StateActive}}
		for id := range wire.NodeID(4) {
			members = append(members, wire.Member{ID: 3 + id, State: wire.State(rng.IntN(4))})
		}
		old := place(members)
		for range 1 + rng.IntN(2) {
			members[rng.IntN(len(members))].State = wire.State(rng.IntN(3))
		}
		now := place(members)
		for i := 0; i < 100 && !now.mayGain(1, old); i++ {
			if point := rng.Uint64(); now.has(1, point, 2) && !old.has(1, point, 2) {
				t.Fatalf("from %v, %v to %v, %v the node gains a point", old.serving.ids, old.target.ids, now.serving.ids, now.target.ids)
			}
		}
	}
}

func TestWriteAdmittedBeforeAStallIsRefusedAfterIt(t *testing.T) {
	s := openStore(t, t.TempDir())
	c := restored(t, s, nil)
	admission, err := c.Admit(0)
	if err != nil {
		t.Fatal(err)
	}
	c.backlogEnd.Store(1)
	_, err = c.Route(t.Context(), s.Key([]byte("k")), new(peer.Write), admission, func(context.Context, *Lead, *peer.Write) (peer.Written, error) {
		return peer.Written{}, nil
	})
	if !errors.Is(err, wire.CodeUnavailable) {
		t.Fatalf("the write gave %v", err)
	}
}
