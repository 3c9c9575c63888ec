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
		if busy.Afford(int(g.limit)) || !busy.Afford(1) || g.Shed.Load() != 2 {
			t.Fatal("the ceiling does not hold")
		}
	})
}
