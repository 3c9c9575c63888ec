package budget

import (
	"context"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// stallers returns clients that hold so many bytes each, and stall one after another.
func stallers(t *testing.T, s *Share, count int, bytes int64) (all []holder) {
	for range count {
		h := newHolder(t, s)
		h.Charge(bytes)
		h.Await()
		all = append(all, h)
		time.Sleep(100 * time.Millisecond)
	}
	return all
}

func wantCut(t *testing.T, all []holder, want ...int) {
	t.Helper()
	synctest.Wait()
	var cut []int
	for i, h := range all {
		if h.wasCut() {
			cut = append(cut, i)
		}
	}
	if !slices.Equal(cut, want) {
		t.Errorf("cut %v, want %v", cut, want)
	}
}

func TestLongestStalledIsCutAndOnlyForAWaiter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := NewShare(5 * chunk)
		newHolder(t, s).Charge(chunk) // it waits for the node
		all := stallers(t, s, 4, chunk)
		all[0].Moved()
		time.Sleep(time.Minute)
		wantCut(t, all)
		must(t, newHolder(t, s).Take(t.Context(), chunk))
		wantCut(t, all, 1)
	})
}

func TestStalledClientsStayWhileOthersGetOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := NewShare(8 * chunk)
		paused := stallers(t, s, 4, chunk)
		var uploads sync.WaitGroup
		for range 20 {
			uploads.Go(func() {
				h := newHolder(t, s)
				defer h.Close()
				must(t, h.receive(chunk, chunk, every(stallTime/10)))
			})
		}
		uploads.Wait()
		wantCut(t, paused)
	})
}

func TestStalledClientLosesItsReservationAndNotItsConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := NewShare(2 * chunk)
		all := stallers(t, s, 2, 0)
		for _, h := range all {
			must(t, h.Reserve(t.Context(), chunk))
			must(t, h.Grow(t.Context(), block, chunk))
		}
		newcomer := newHolder(t, s)
		must(t, newcomer.receive(chunk, chunk, every(0)))
		newcomer.Close()
		wantCut(t, all)
		all[0].Awaited(block)
		must(t, all[0].receive(chunk-block, chunk-block, every(0)))
	})
}

func TestKeptReservationOutlastsASilence(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := NewShare(2 * chunk)
		newHolder(t, s).Charge(chunk)
		peer := stallers(t, s, 1, 0)[0]
		must(t, peer.Reserve(t.Context(), chunk))
		peer.KeepReservation()
		ctx, cancel := context.WithTimeout(t.Context(), 3*reservationTime)
		defer cancel()
		if newHolder(t, s).Take(ctx, block) == nil {
			t.Error("another got what was reserved")
		}
		must(t, peer.Grow(ctx, chunk, chunk))
	})
}

func TestIdleClientIsCutHoweverLittleItHolds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := NewShare(chunk)
		newHolder(t, s).Charge(chunk - 2*block)
		all := stallers(t, s, 2, block)
		all[1].SetIdle(true)
		must(t, newHolder(t, s).Take(t.Context(), block))
		wantCut(t, all, 1)
	})
}

func TestOverdraftIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := NewShare(8 * mib)
		var all []holder
		for h := newHolder(t, s); h.Overdraw(mib); h = newHolder(t, s) {
			all = append(all, h)
			time.Sleep(time.Microsecond)
		}
		if len(all) != 11 {
			t.Errorf("%d MiB were overdrawn", len(all))
		}
		time.Sleep(2 * reviewInterval)
		wantCut(t, all, 0)
		all[1].Close() // so that the reviews end
		all[2].Close()
	})
}

func TestClientThatIsSlowToEndHoldsNobodyUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := NewShare(2 * chunk)
		lingering := NewClient(func() {})
		s.Open(lingering).Charge(chunk)
		lingering.Await()
		time.Sleep(time.Second)
		all := stallers(t, s, 1, chunk)
		ctx, cancel := context.WithTimeout(t.Context(), 3*stallTime)
		defer cancel()
		must(t, newHolder(t, s).Take(ctx, block))
		wantCut(t, all, 0)
	})
}

func TestOverloadSlowsHealthyRequestsAndCutsNone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := NewShare(8 * mib)
		var requests sync.WaitGroup
		for range 200 {
			h := newHolder(t, s)
			h.Charge(20 << 10)
			requests.Go(func() {
				defer h.Close()
				time.Sleep(time.Millisecond) // until all have connected
				must(t, h.Take(h.ctx, 512<<10))
				time.Sleep(2 * deadlockTime)
				if h.wasCut() {
					t.Error("a request was cut while it waited for the node")
				}
			})
		}
		requests.Wait()
		wantUnused(t, s)
	})
}

func TestWaitersThatHoldEverythingLoseOneOfTheirNumber(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := NewShare(4 * chunk)
		all := stallers(t, s, 4, chunk)
		var requests sync.WaitGroup
		for _, h := range all {
			h.Awaited(0)
			requests.Go(func() {
				defer h.Close()
				if err := h.Take(h.ctx, chunk); err != nil && !h.wasCut() {
					t.Error(err)
				}
			})
		}
		requests.Wait()
		wantCut(t, all, 0)
	})
}

func TestNewcomerNeedNotOutwaitACrowdOfStallers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := NewShare(8 * mib)
		for range 500 {
			h := newHolder(t, s)
			go func() {
				if h.Take(h.ctx, 256<<10) == nil {
					h.Await()
				}
			}()
		}
		time.Sleep(5 * stallTime / 2)
		ctx, cancel := context.WithTimeout(t.Context(), stallTime)
		defer cancel()
		must(t, newHolder(t, s).Take(ctx, 256<<10))
	})
}
