package governor

import (
	"context"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestShedsTheLongestStalledFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := New(10, 0)
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		go g.Run(ctx)
		var mu sync.Mutex
		var closed []string
		open := func(name string, stalled bool) *Account {
			var a *Account
			a = g.Open(func() {
				mu.Lock()
				defer mu.Unlock()
				closed = append(closed, name)
				a.Close()
			})
			if a.Charge(int(g.limit * 35 / 100)); stalled {
				a.Await()
			}
			time.Sleep(100 * time.Millisecond)
			return a
		}
		expect := func(want ...string) {
			t.Helper()
			mu.Lock()
			defer mu.Unlock()
			if !slices.Equal(closed, want) {
				t.Fatalf("closed %q, want %q", closed, want)
			}
		}
		busy := open("waits for the node", false)
		open("older", true)
		open("newer", true)
		if expect(); busy.HasRoom() {
			t.Fatal("there is room above the limit")
		}
		time.Sleep(2 * patience)
		if expect("older"); !busy.HasRoom() {
			t.Fatal("there is no room below the limit")
		}
		if !busy.Afford(1) || busy.Afford(int(g.limit)) || g.Shed.Load() != 2 {
			t.Fatal("the ceiling does not hold")
		}
	})
}

func TestAConnectionThatCannotBeAffordedIsClosedForGood(t *testing.T) {
	g, closed := New(10, 0), 0
	a := g.Open(func() { closed++ })
	if a.Afford(int(2*g.limit)) || a.Afford(1) {
		t.Error("it was given memory")
	}
	if closed != 1 || g.Shed.Load() != 1 {
		t.Errorf("it was closed %d times and counted %d times", closed, g.Shed.Load())
	}
}

func TestAConnectionThatIsSlowToEndHoldsNobodyUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := New(10, 0)
		ctx, cancel := context.WithTimeout(t.Context(), 10*patience)
		defer cancel()
		go g.Run(ctx)
		lingering := g.Open(func() {})
		lingering.Charge(int(g.limit / 2))
		lingering.Await()
		var waiting *Account
		waiting = g.Open(func() { waiting.Close() })
		waiting.Charge(int(g.limit * 8 / 10))
		if err := g.Open(func() {}).Reserve(ctx, 1); err != nil {
			t.Fatalf("a new request got no memory: %v", err)
		}
	})
}

func TestOverloadSlowsHealthyRequestsAndShedsNone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := New(1000, 0)
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		go g.Run(ctx)
		var requests sync.WaitGroup
		for range 200 {
			a := g.Open(func() {})
			a.Charge(20 << 10)
			requests.Go(func() {
				defer a.Close()
				time.Sleep(time.Millisecond) // until all have connected
				if err := a.Reserve(ctx, 512<<10); err != nil {
					t.Error(err)
				}
				time.Sleep(2 * patience)
			})
		}
		if requests.Wait(); g.Shed.Load() != 0 || g.used.Load() != 0 {
			t.Errorf("%d were shed, and %d bytes are left", g.Shed.Load(), g.used.Load())
		}
	})
}

func TestACrowdOfStallersIsNotTriedOneByOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := New(1000, 0)
		ctx, cancel := context.WithTimeout(t.Context(), 12*patience)
		defer cancel()
		var crowd sync.WaitGroup
		for range 500 {
			open, shed := context.WithCancel(ctx)
			a := g.Open(shed)
			a.Charge(24 << 10)
			crowd.Go(func() {
				defer a.Close()
				time.Sleep(time.Millisecond) // until all have connected
				if a.Reserve(open, 256<<10) == nil {
					a.Await()
					<-open.Done()
				}
			})
		}
		crowd.Go(func() { g.Run(ctx) })
		time.Sleep(11 * patience)
		if g.Full() {
			t.Errorf("new clients still wait, behind %d connections", g.Connections())
		}
		crowd.Wait()
	})
}
