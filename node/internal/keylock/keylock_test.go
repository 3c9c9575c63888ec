package keylock

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"testing"
)

func (t *Table) size() (n int) {
	for i := range t.shards {
		n += len(t.shards[i].held)
	}
	return n
}

func TestLockExcludes(t *testing.T) {
	var table Table
	var counts [3]int
	var wg sync.WaitGroup
	for worker := range 12 {
		wg.Go(func() {
			for range 200 {
				key := worker % len(counts)
				hash := uint64(key * len(table.shards))
				if err := table.Lock(t.Context(), hash); err != nil {
					t.Error(err)
					return
				}
				seen := counts[key]
				runtime.Gosched()
				counts[key] = seen + 1
				table.Unlock(hash)
			}
		})
	}
	wg.Wait()
	if counts != [3]int{800, 800, 800} || table.size() != 0 {
		t.Errorf("counts %v, and %d locks left", counts, table.size())
	}
}

func TestWaitEndsWithItsContext(t *testing.T) {
	var table Table
	if !table.TryLock(1) || table.TryLock(1) {
		t.Fatal("TryLock must take a free lock, and only that")
	}
	cause := errors.New("gave up")
	ctx, cancel := context.WithCancelCause(t.Context())
	cancel(cause)
	if err := table.Lock(ctx, 1); !errors.Is(err, cause) {
		t.Errorf("got %v", err)
	}
	neighbour := 1 + uint64(len(table.shards))
	if err := table.Lock(t.Context(), neighbour); err != nil {
		t.Fatal(err)
	}
	table.Unlock(neighbour)
	table.Unlock(1)
	if table.size() != 0 {
		t.Errorf("%d locks are left", table.size())
	}
}

func TestWaiterThatLeavesAsItsTurnComesPassesItOn(t *testing.T) {
	var table Table
	for range 2000 {
		if !table.TryLock(1) {
			t.Fatal("the lock was lost")
		}
		ctx, cancel := context.WithCancel(t.Context())
		var wg sync.WaitGroup
		wg.Go(func() {
			if table.Lock(ctx, 1) == nil {
				table.Unlock(1)
			}
		})
		runtime.Gosched()
		cancel()
		table.Unlock(1)
		wg.Wait()
	}
}
