package budget

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

const (
	block = 64 << 10
	chunk = 4 * mib
)

// holder is a client whose account closes when it is cut.
type holder struct {
	*Account
	*Client
	ctx context.Context // ends with the cut
}

func newHolder(t *testing.T, s *Share) holder {
	ctx, cancel := context.WithCancel(context.Background())
	h := holder{Client: NewClient(cancel), ctx: ctx}
	h.Account = s.Open(h.Client)
	context.AfterFunc(ctx, h.Close)
	t.Cleanup(cancel)
	return h
}

func (h holder) wasCut() bool { return h.ctx.Err() != nil }

// receive grows by size bytes of a chunk of most, and waits for the client after each block.
func (h holder) receive(size, most int64, wait func() time.Duration) error {
	for got := int64(0); got < size; got += block {
		if err := h.Grow(h.ctx, block, most-got); err != nil {
			return err
		}
		h.Moved()
		h.Await()
		select {
		case <-time.After(wait()):
		case <-h.ctx.Done():
			return h.ctx.Err()
		}
		h.Awaited(block)
	}
	return nil
}

func every(d time.Duration) func() time.Duration { return func() time.Duration { return d } }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Error(err)
	}
}

func wantUnused(t *testing.T, s *Share) {
	t.Helper()
	synctest.Wait()
	if s.Used() != 0 || s.Free() != s.Size() || len(s.accounts) != 0 {
		t.Errorf("%d bytes are used and %d are free, with %d accounts", s.Used(), s.Free(), len(s.accounts))
	}
}

// Pauses make reservations lapse, so that the share fills up with half-arrived chunks.
func TestTransfersNeverDeadlockOrExceedTheShare(t *testing.T) {
	for seed := range uint64(12) {
		synctest.Test(t, func(t *testing.T) {
			s, pausing := NewShare([]int64{chunk, chunk + block, 3 * chunk}[seed%3]), seed >= 3
			var finished atomic.Int32
			var all sync.WaitGroup
			for i := range uint64(20) {
				all.Go(func() {
					rng, h := rand.New(rand.NewPCG(seed, i)), newHolder(t, s)
					defer h.Close()
					most := min(1+rng.Int64N(128), 64) * block
					err := h.receive(min(block+rng.Int64N(2*most)/block*block, most), most, func() time.Duration {
						if s.Used() > s.Size() {
							t.Errorf("seed %d: %d bytes of %d are used", seed, s.Used(), s.Size())
						}
						if pausing && rng.IntN(64) == 0 {
							return stallTime + 3*reviewInterval
						}
						return time.Duration(rng.IntN(1000)) * time.Microsecond
					})
					switch {
					case err == nil:
						finished.Add(1)
					case !pausing || h.awaiting.Load() == 0:
						t.Errorf("seed %d: a transfer that had not stalled ended with %v", seed, err)
					}
				})
			}
			all.Wait()
			if finished.Load() < 5 {
				t.Errorf("seed %d: only %d finished", seed, finished.Load())
			}
			wantUnused(t, s)
		})
	}
}

func TestTransfersBeyondTheShareWaitAndTheRestKeepTheirSpeed(t *testing.T) {
	const places, perBlock = 32, 65 * time.Millisecond
	for count, rounds := range map[int]float64{places: 1, 4 * places: 6} {
		synctest.Test(t, func(t *testing.T) {
			s, began := NewShare(places*chunk), time.Now()
			var all sync.WaitGroup
			for range count {
				all.Go(func() {
					h := newHolder(t, s)
					defer h.Close()
					must(t, h.receive(chunk, chunk, every(perBlock)))
				})
			}
			all.Wait()
			if took := float64(time.Since(began)) / float64(64*perBlock); took > rounds {
				t.Errorf("%d transfers took %.2f times as long as one", count, took)
			}
		})
	}
}

func TestTransferHoldsOnlyWhatHasArrived(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := NewShare(4 * chunk)
		for range 100 {
			must(t, newHolder(t, s).receive(block, chunk, every(0)))
		}
		if s.Used() != 100*block {
			t.Errorf("100 blocks take %d bytes", s.Used())
		}
	})
}

func TestOldestAndNewestWaiterTakeTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := NewShare(1)
		must(t, s.Take(t.Context(), 1))
		served := make(chan byte, 5)
		for _, name := range []byte("abcde") {
			go func() {
				must(t, s.Take(t.Context(), 1))
				served <- name
				s.Give(1)
			}()
			synctest.Wait()
		}
		s.Give(1)
		if got := string([]byte{<-served, <-served, <-served, <-served, <-served}); got != "aebdc" {
			t.Errorf("the order is %s", got)
		}
	})
}

func TestWaitEndsAndLetsTheNextOneIn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := NewShare(chunk)
		busy, large, small := newHolder(t, s), newHolder(t, s), newHolder(t, s)
		busy.Charge(block)
		ctx, cancel := context.WithTimeout(t.Context(), stallTime)
		defer cancel()
		go func() {
			if err := large.Take(ctx, chunk); !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("the wait ends with %v", err)
			}
		}()
		synctest.Wait()
		if small.Try(block) {
			t.Error("a newcomer passed the queue")
		}
		must(t, small.Take(t.Context(), block))
		if s.Used() != 2*block {
			t.Errorf("%d bytes are used", s.Used())
		}
	})
}

func TestOwnWorkGetsInOneAtATimeWhateverClientsHold(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := NewShare(chunk)
		busy := newHolder(t, s)
		busy.Charge(chunk)
		var running atomic.Int32
		var all sync.WaitGroup
		for range 3 {
			all.Go(func() {
				must(t, s.Take(t.Context(), 2*chunk))
				if running.Add(1) > 1 {
					t.Error("two overdraw the share")
				}
				time.Sleep(stallTime)
				running.Add(-1)
				s.Give(2 * chunk)
			})
		}
		all.Wait()
		if busy.wasCut() {
			t.Error("a client was cut for it")
		}
	})
}
