package governor

import (
	"testing"

	"github.com/elcache/elcache/store/budget"
)

func TestAConnectionWithoutMemoryIsClosedForGood(t *testing.T) {
	g, closed := New(10, budget.New(0)), 0
	a := g.Open(func() { closed++ })
	if a.ChargeBuffersOrShed(int(2*g.Budget.Connections.Size())) || a.ChargeBuffersOrShed(1) {
		t.Error("it was given memory")
	}
	if closed != 1 || g.Shed.Load() != 1 {
		t.Errorf("it was closed %d times and counted %d times", closed, g.Shed.Load())
	}
}

func TestIdleConnectionsTakeAtMostHalfOfTheirClass(t *testing.T) {
	g := New(10_000, budget.New(0))
	share := g.Budget.Connections
	var accounts []*Account
	for a := g.Open(func() {}); a != nil; a = g.Open(func() {}) {
		accounts = append(accounts, a)
	}
	if len(accounts) != 10_000 || share.Free() != share.Size()/2 {
		t.Errorf("%d connections leave %d bytes of %d", len(accounts), share.Free(), share.Size())
	}
	g.OpenPeer(func() {}).Close()
	for _, a := range accounts {
		a.Close()
	}
	if g.Connections() != 0 || share.Free() != share.Size() {
		t.Errorf("%d connections are left, and %d bytes are free", g.Connections(), share.Free())
	}
}

func TestOneConnectionCannotTakeAllMemoryForRequests(t *testing.T) {
	g := New(10, budget.New(0))
	greedy, other := g.Open(func() {}), g.Open(func() {})
	for greedy.HasRoom() {
		greedy.Charge(64 << 10)
	}
	if !other.HasRoom() {
		t.Error("another has no room")
	}
}
