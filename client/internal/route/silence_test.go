package route

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/elcache/elcache/client/testdata/fakenode"
	"github.com/elcache/elcache/wire"
)

// read reports the node that answered.
func read(ctx context.Context, r *Router) (node wire.NodeID, err error) {
	err = r.Do(ctx, Request{Size: Unknown}, func(link Link) error {
		node = link.Hello().Node
		_, err := link.Call(ctx, wire.TypeGet)
		return err
	})
	return node, err
}

func TestAReadLeavesAStalledNodeWhileItIsStillListed(t *testing.T) {
	t.Parallel()
	nodes := fakenode.Start(t, 3, 1, func(fakenode.Request, *wire.Cluster) ([]byte, error) { return nil, nil })
	r := newRouter(t, nodes.Addresses...)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	first, err := read(ctx, r)
	if err != nil {
		t.Fatal(err)
	}
	nodes.Stall(first)
	if node, err := read(ctx, r); err != nil || node == first {
		t.Fatalf("with node %v stalled, the read ended at node %v with the error %v", first, node, err)
	}
	nodes.Stall(0)
	for node := wire.NodeID(0); node != first; time.Sleep(watchInterval) {
		node, err = read(ctx, r)
		if err != nil {
			t.Fatalf("reads do not return to the first owner: %v", err)
		}
	}
}

func TestTheWatcherSleepsOnlyWhileTheClientIsIdle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &Router{ctx: t.Context(), inUse: make(chan struct{}, 1)}
		r.enter()
		<-r.inUse
		var asleep atomic.Bool
		go func() {
			r.watchUntilIdle()
			asleep.Store(true)
		}()
		r.used.Store(false) // as the follower does each second
		time.Sleep(time.Minute)
		if asleep.Load() {
			t.Fatal("the watcher stopped while a request was waiting")
		}
		r.active.Add(-1)
		time.Sleep(2 * watchInterval)
		if !asleep.Load() {
			t.Fatal("the watcher went on without a request")
		}
		r.enter()
		if len(r.inUse) == 0 {
			t.Error("the next request did not wake the watcher")
		}
	})
}

func TestAReadWaitsForANodeThatAnswersPings(t *testing.T) {
	t.Parallel()
	nodes := fakenode.Start(t, 3, 1, func(fakenode.Request, *wire.Cluster) ([]byte, error) { return nil, fakenode.ErrSilent })
	r := newRouter(t, nodes.Addresses...)
	if _, err := r.Members(t.Context()); err != nil {
		t.Fatal(err)
	}
	// The checks are made by hand, each once the last ping is back, so load cannot fake a stall.
	candidates, _ := r.view.Load().candidates(nil, 0)
	e := candidates[0]
	idle := &endpoint{router: r, address: e.address}
	defer idle.close()
	l := idle.acquire(Bulk)
	conn, err := idle.connect(t.Context(), l, true)
	if err != nil {
		t.Fatal(err)
	}
	for range 50 {
		idle.checkSilence()
		for idle.pinging.Load() {
			time.Sleep(time.Millisecond)
		}
	}
	if conn.Err() != nil || idle.down.Load() {
		t.Errorf("the node was given up: %v", conn.Err())
	}
}
