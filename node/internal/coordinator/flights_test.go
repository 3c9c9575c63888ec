package coordinator

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// A write to the origin may be acknowledged between the start of a flight and a reader's arrival.
func TestReaderDoesNotShareAnOlderMiss(t *testing.T) {
	s, err := store.Open(store.Options{Memory: 1 << 20})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close() //nolint:errcheck // it holds nothing
	synctest.Test(t, func(t *testing.T) {
		c := New(Options{Store: s, Pools: make([]Pool, 1)})
		defer c.Close()
		c.flights.limiters[0][discovering] = newFlightLimiter(2)
		answers, results := make(chan error), make(chan error)
		read := func() {
			results <- c.singleFlight(t.Context(), s.Pools()[0], flightName{discovering, "k"}, func(context.Context) error { return <-answers })
		}
		for range 2 {
			go read()
			synctest.Wait()
		}
		answers <- wire.CodeNotFound
		if err := <-results; !errors.Is(err, wire.CodeNotFound) {
			t.Errorf("the first reader got %v", err)
		}
		select {
		case answers <- nil:
		case err := <-results:
			t.Fatalf("the second reader got %v without asking", err)
		}
		if err := <-results; err != nil {
			t.Errorf("the second reader got %v", err)
		}
	})
}

func TestMissFromBeforeADeleteIsNotRemembered(t *testing.T) {
	var f failures
	key := []byte("k")
	earlier := f.begin(key, nil)
	f.forget(key)
	earlier.remember(wire.CodeNotFound)
	later := f.begin(key, nil)
	if err := later.remembered(); err != nil {
		t.Errorf("got %v from before the delete", err)
	}
	later.remember(wire.CodeNotFound)
	if err := f.begin(key, nil).remembered(); !errors.Is(err, wire.CodeNotFound) {
		t.Errorf("got %v, want the later miss", err)
	}
}
