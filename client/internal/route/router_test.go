package route

import (
	"errors"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/elcache/elcache/client/testdata/fakenode"
	"github.com/elcache/elcache/wire"
)

func TestSmallRequestsShareAConnectionAndLargeOnesSpread(t *testing.T) {
	e := new(endpoint)
	if e.acquire(Unknown) == e.shared() {
		t.Error("a lone request of unknown size went to the shared connection")
	}
	for range 2*bulkConns - 1 {
		e.acquire(Bulk)
	}
	e.acquire(Small)
	e.acquire(Small)
	e.acquire(Unknown)
	var loads []int32
	for i := range e.conns {
		loads = append(loads, e.conns[i].load.Load())
	}
	if want := []int32{3, 2, 2, 2, 2}; !slices.Equal(loads, want) {
		t.Errorf("the loads are %v, want %v", loads, want)
	}
}

func TestEachFailsOnlyIfAValueMayHaveNoCopyLeft(t *testing.T) {
	nodes := fakenode.Start(t, 4, 1, inTurn())
	nodes.Edit(func(view *wire.Cluster) { view.Members[3].State = wire.StateFailed })
	r := newRouter(t, nodes.Addresses[0])
	for failing, want := range []error{nil, nil, wire.CodeUnavailable} {
		var visits atomic.Int32
		err := r.Each(t.Context(), func(link Link) error {
			visits.Add(1)
			if link.Hello().Node <= wire.NodeID(failing) {
				return errors.New("broken")
			}
			return nil
		})
		if !errors.Is(err, want) || visits.Load() != 3 {
			t.Errorf("with %d failures and two replicas: %d visits and the error %v", failing, visits.Load(), err)
		}
	}
}

func TestMembersComeFromTheNextSeedIfOneIsSilent(t *testing.T) {
	t.Parallel()
	nodes := fakenode.Start(t, 2, 1, inTurn())
	nodes.Stall(1)
	v, err := newRouter(t, nodes.Addresses...).current(t.Context())
	if err != nil || v.cluster.From != 2 {
		t.Fatalf("got the view %+v and the error %v", v, err)
	}
}

func TestAFailedMemberIsDroppedUnlessItIsASeed(t *testing.T) {
	nodes := fakenode.Start(t, 3, 1, inTurn())
	r := newRouter(t, nodes.Addresses[:2]...)
	known := func() int {
		if _, err := r.Members(t.Context()); err != nil {
			t.Fatal(err)
		}
		return len(r.known())
	}
	before := known()
	nodes.Edit(func(view *wire.Cluster) {
		view.Members[1].State, view.Members[2].State = wire.StateFailed, wire.StateFailed
	})
	if after := known(); before != 3 || after != 2 {
		t.Errorf("the router knew %d addresses and then %d, want 3 and 2", before, after)
	}
}

func TestCloseEndsARequestThatIsWaiting(t *testing.T) {
	asked := make(chan struct{}, 1)
	nodes := fakenode.Start(t, 1, 1, func(fakenode.Request, *wire.Cluster) ([]byte, error) {
		asked <- struct{}{}
		return nil, fakenode.ErrSilent
	})
	r, result := newRouter(t, nodes.Addresses...), make(chan error)
	go func() { result <- write(t, r, Write) }()
	<-asked
	r.Close()
	if err := <-result; !errors.Is(err, ErrClosed) || !errors.Is(err, ErrInDoubt) {
		t.Errorf("the write that was sent ended with %v", err)
	}
	if err := write(t, r, Write); !errors.Is(err, ErrClosed) || errors.Is(err, ErrInDoubt) {
		t.Errorf("a write after Close ended with %v", err)
	}
}

func TestARefusedTokenIsReportedAlone(t *testing.T) {
	reset := errors.New("reset")
	err := summarize([]error{reset, wire.Errorf(wire.CodeUnauthorized, "wrong token")})
	if !errors.Is(err, wire.CodeUnauthorized) || errors.Is(err, reset) {
		t.Errorf("got %v", err)
	}
}
