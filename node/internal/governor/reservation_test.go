package governor

import (
	"context"
	"errors"
	"testing"

	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/wire"
)

func TestAReservationIsGivenUpBeforeItWaits(t *testing.T) {
	g := New(2, budget.New(0))
	requests := g.Budget.Requests
	size := int(requests.Size())
	other, waiter := g.Open(func() {}).NewReservation(), g.Open(func() {}).NewReservation()
	other.Set(size * 3 / 4)
	if !waiter.Try(size/8) || waiter.Try(size/2) {
		t.Fatal("Try must succeed exactly when there is room")
	}
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	if err := waiter.Await(cancelled, size/2); !errors.Is(err, wire.CodeUnavailable) {
		t.Errorf("the wait ended with %v", err)
	}
	other.Set(0)
	if used := requests.Used(); used != 0 {
		t.Errorf("the waiter has kept %d bytes", used)
	}
}
