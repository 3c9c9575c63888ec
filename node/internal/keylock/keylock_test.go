package keylock

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"testing"
)

func (t *Table) size() (n int) {
	for i := range t.stripes {
		n += len(t.stripes[i].locks)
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
				unlock, err := table.Lock(t.Context(), uint64(key*len(table.stripes)))
				if err != nil {
					t.Error(err)
					return
				}
				seen := counts[key]
				runtime.Gosched()
				counts[key] = seen + 1
				unlock()
			}
		})
	}
	if wg.Wait(); counts != [3]int{800, 800, 800} || table.size() != 0 {
		t.Errorf("counts %v, and %d locks left", counts, table.size())
	}
}

func TestWaitEndsWithItsContext(t *testing.T) {
	var table Table
	unlock, err := table.Lock(t.Context(), 1)
	if err != nil {
		t.Fatal(err)
	}
	cause := errors.New("gave up")
	ctx, cancel := context.WithCancelCause(t.Context())
	cancel(cause)
	if _, err := table.Lock(ctx, 1); !errors.Is(err, cause) {
		t.Errorf("got %v", err)
	}
	neighbour, err := table.Lock(t.Context(), 1+uint64(len(table.stripes)))
	if err != nil {
		t.Fatal(err)
	}
	neighbour()
	if unlock(); table.size() != 0 {
		t.Errorf("%d locks are left", table.size())
	}
}
