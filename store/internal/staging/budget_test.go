package staging

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func grow(t *testing.T, l *Lease, need, most int) {
	t.Helper()
	if err := l.Grow(t.Context(), need, most, time.Hour); err != nil {
		t.Error(err)
	}
}

func wantUnused(t *testing.T, b *Budget) {
	t.Helper()
	if b.free != b.total || b.piecemeal != 0 || len(b.leases)+len(b.waiters) != 0 {
		t.Errorf("%d of %d blocks are free, %d piecemeal; %d leases, %d waiters", b.free, b.total, b.piecemeal, len(b.leases), len(b.waiters))
	}
}

func TestGrowingLeasesNeverDeadlockOrExceedTheBudget(t *testing.T) {
	for _, total := range []int{chunkBlocks, chunkBlocks + 1, 3 * chunkBlocks} {
		synctest.Test(t, func(t *testing.T) {
			b := NewBudget(total, 0)
			var held atomic.Int64
			var all sync.WaitGroup
			for seed := range uint64(40) {
				all.Go(func() {
					rng, l := rand.New(rand.NewPCG(seed, 0)), b.NewLease(nil)
					for range 5 {
						most := min(1+rng.IntN(2*chunkBlocks), chunkBlocks)
						blocks := min(1+rng.IntN(2*most), most)
						for need := 1; need <= blocks; need++ {
							if grow(t, l, need, most); held.Add(1) > int64(total) {
								t.Errorf("more than %d blocks are held", total)
							}
							time.Sleep(time.Duration(rng.IntN(100)) * time.Microsecond)
						}
						held.Add(int64(-blocks))
						l.Close()
					}
				})
			}
			all.Wait()
			wantUnused(t, b)
		})
	}
}

func TestLongestIdleLeaseIsAborted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := NewBudget(4*chunkBlocks, 0)
		var aborted []int
		var leases [4]*Lease
		for i := range leases {
			leases[i] = b.NewLease(func() { aborted = append(aborted, i); go leases[i].Close() })
			grow(t, leases[i], chunkBlocks, chunkBlocks)
		}
		for _, i := range []int{2, 1, 3} { // 0 is busy
			leases[i].Idle(true)
			time.Sleep(time.Minute)
		}
		if b.Aborts() != 0 {
			t.Error("a lease was aborted although nobody waited")
		}
		waiter := b.NewLease(nil)
		if grow(t, waiter, 1, chunkBlocks); !slices.Equal(aborted, []int{2}) || b.Aborts() != 1 {
			t.Errorf("aborted %v", aborted)
		}
	})
}

func TestSlowSenderIsWaitedForUntilTheTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := NewBudget(chunkBlocks, 0)
		slow, waiter := b.NewLease(func() { t.Error("a sender that makes progress was aborted") }), b.NewLease(nil)
		grow(t, slow, 1, chunkBlocks)
		ended := make(chan error, 1)
		go func() { ended <- waiter.Grow(t.Context(), 1, 1, 5*patience) }()
		for range 12 {
			slow.Idle(true)
			time.Sleep(patience / 2)
		}
		if err := <-ended; !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("the wait ends with %v", err)
		}
		slow.Close()
		wantUnused(t, b)
	})
}

func TestLeaseCanOutgrowWhatItReserved(t *testing.T) {
	b := NewBudget(3*chunkBlocks, 0)
	l := b.NewLease(nil)
	grow(t, l, 2, 2)
	grow(t, l, 3, chunkBlocks)
	l.Close()
	wantUnused(t, b)
}

func TestOneBlockPassesTheLargeLeasesThatWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := NewBudget(chunkBlocks, 1)
		large, small, next := b.NewLease(nil), b.NewLease(nil), b.NewLease(nil)
		grow(t, large, chunkBlocks, chunkBlocks)
		grow(t, small, 1, 1)
		if err := next.Grow(t.Context(), 1, 1, time.Second); err == nil {
			t.Error("one spare block was lent twice")
		}
		small.Close()
		grow(t, next, 1, 1)
		next.Close()
		large.Close()
		if wantUnused(t, b); b.spare != 1 {
			t.Errorf("%d blocks are spare", b.spare)
		}
	})
}

func TestPeersAndSmallValuesPassSlowUploads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := NewBudget(chunkBlocks, 0).WithLanes()
		slow, peer, small := b.NewLease(nil), b.NewLease(nil), b.NewLease(nil)
		grow(t, slow, 1, chunkBlocks)
		grow(t, small, 1, smallBlocks)
		if err := peer.Reserve(t.Context(), chunkBlocks, time.Second); err != nil {
			t.Error(err)
		}
		if b.NewLease(nil).Reserve(t.Context(), 2, time.Second) == nil {
			t.Error("a lane lent more than it has")
		}
		small.Close()
		if small.Grow(t.Context(), 1, smallBlocks+1, time.Second) == nil {
			t.Error("a large upload took a lane")
		}
		slow.Close()
		peer.Close()
		for _, part := range []*Budget{b, b.reserved, b.small} {
			wantUnused(t, part)
		}
	})
}
