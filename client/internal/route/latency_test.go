package route

import (
	"testing"
	"time"

	"github.com/elcache/elcache/client/testdata/fakenode"
	"github.com/elcache/elcache/wire"
)

func TestOwnersByLatency(t *testing.T) {
	const ms = time.Millisecond
	for _, c := range []struct {
		name               string
		first, second, age time.Duration
		swapped            bool
	}{
		{"both fast", 15 * ms, 0, 0, false},
		{"first slow", 100 * ms, ms, 0, true},
		{"both slow", 100 * ms, 60 * ms, 0, false},
		{"slow a while ago", 100 * ms, ms, 2 * halfLife, true},
		{"slow long ago", 100 * ms, ms, 3 * halfLife, false},
	} {
		first, second := new(endpoint), new(endpoint)
		first.latency.observe(c.first, time.Hour)
		second.latency.observe(c.second, time.Hour)
		owners := []*endpoint{first, second}
		preferFast(owners, time.Hour+c.age)
		if swapped := owners[0] == second; swapped != c.swapped {
			t.Errorf("%s: swapped is %v", c.name, swapped)
		}
	}
}

func TestReadsLeaveASlowOwnerAndWritesDoNot(t *testing.T) {
	nodes := fakenode.Start(t, 2, 1, func(fakenode.Request, *wire.Cluster) ([]byte, error) { return nil, nil })
	nodes.Edit(func(view *wire.Cluster) { view.Replicas = 2 })
	r := newRouter(t, nodes.Addresses...)
	ask := func(kind Kind, delay time.Duration) (node wire.NodeID) {
		err := r.Do(t.Context(), Request{Kind: kind}, func(link Link) error {
			node = link.Conn.Hello().Node
			time.Sleep(delay)
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
		return node
	}
	slow := ask(Read, 10*slowRead)
	if ask(Read, 0) == slow {
		t.Error("the next read went to the slow owner too")
	}
	if ask(Write, 0) != slow {
		t.Error("a write did not go to the key's leader")
	}
}
