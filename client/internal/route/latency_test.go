package route

import (
	"context"
	"errors"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/elcache/elcache/client/internal/fakenode"
	"github.com/elcache/elcache/wire"
)

// pair is the two owners of a key, with no sockets, for use on synctest's clock.
type pair struct {
	router        *Router
	first, second *endpoint
	delays        map[*endpoint]time.Duration
	asked         map[*endpoint]int
	abandoned     int
}

func newPair(first, second time.Duration) *pair {
	started := time.Now()
	p := &pair{router: &Router{now: func() time.Duration { return time.Since(started) }}, first: new(endpoint), second: new(endpoint)}
	p.delays = map[*endpoint]time.Duration{p.first: first, p.second: second}
	return p
}

// readFor makes one read after another for a while, and counts afresh.
func (p *pair) readFor(d time.Duration, size Size) {
	p.asked, p.abandoned = map[*endpoint]int{}, 0
	for end := time.Now().Add(d); time.Now().Before(end); {
		owners := []*endpoint{p.first, p.second}
		timed := p.router.steer(owners, size)
		if timed == nil {
			p.ask(context.Background(), owners[0])
			continue
		}
		ctx := timed.start(context.Background())
		p.ask(ctx, owners[0])
		if errors.Is(timed.stop(ctx.Err()), errOverdue) {
			p.abandoned++
			p.ask(context.Background(), owners[1])
		}
		timed.release()
	}
}

func (p *pair) ask(ctx context.Context, e *endpoint) {
	p.asked[e]++
	sleep(ctx, p.delays[e])
}

const ms = time.Millisecond

func TestReadsStayWithTheFirstOwner(t *testing.T) {
	for name, delays := range map[string][2]time.Duration{
		"both are near":        {ms, ms},
		"the gap is too small": {4 * ms, ms / 10},
		"both are far":         {90 * ms, 70 * ms},
	} {
		synctest.Test(t, func(t *testing.T) {
			p := newPair(delays[0], delays[1])
			p.readFor(3*time.Second, Small)
			p.readFor(3*time.Second, Small)
			if p.asked[p.second] > 0 {
				t.Errorf("%s: the second owner got %d reads", name, p.asked[p.second])
			}
		})
	}
}

func TestReadsAvoidASlowOwnerUntilItRecovers(t *testing.T) {
	for _, delay := range []time.Duration{10 * ms, 200 * ms, time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			p := newPair(delay, ms)
			p.readFor(10*time.Second, Small)
			if p.asked[p.first] > 11 || p.asked[p.second] < 9000 {
				t.Errorf("with a delay of %v, the slow owner got %d reads and the other %d", delay, p.asked[p.first], p.asked[p.second])
			}
			p.delays[p.first] = ms
			p.readFor(recheckInterval+ms, Small)
			p.readFor(time.Second, Small)
			if p.asked[p.second] > 0 {
				t.Errorf("after a delay of %v ended, the second owner got %d reads", delay, p.asked[p.second])
			}
		})
	}
}

func TestExtraRequestsKeepToTheBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, abandoned := newPair(2*minWait, ms), 0
		for end := time.Now().Add(time.Second); time.Now().Before(end); {
			p.first.latency.average.Store(0) // as if it had been fast in between
			p.readFor(1, Small)
			abandoned += p.abandoned
		}
		if abandoned < 2 || abandoned > int(time.Second/abandonInterval) {
			t.Errorf("%d reads were abandoned in a second", abandoned)
		}
	})
}

func TestBulkReadsFollowOnlyRecentMeasurements(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPair(time.Second, ms)
		p.readFor(1, Small)
		p.readFor(recheckInterval, Bulk)
		if p.asked[p.first] > 0 {
			t.Error("a bulk read went to the slow owner")
		}
		time.Sleep(recheckInterval)
		p.readFor(1, Bulk)
		if p.asked[p.first] != 1 || p.abandoned > 0 {
			t.Error("an old measurement kept a bulk read from the first owner")
		}
	})
}

func TestALongReplyIsNotASlowOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPair(0, 0)
		timed := p.router.steer([]*endpoint{p.first, p.second}, Unknown)
		ctx := timed.start(t.Context())
		time.Sleep(ms)
		timed.replyBegan()
		time.Sleep(time.Minute)
		if err := timed.stop(ctx.Err()); err != nil || p.first.latency.get() != ms {
			t.Errorf("got %v, and a latency of %v", err, p.first.latency.get())
		}
	})
}

func TestAReadLeavesASilentOwner(t *testing.T) {
	for name, read := range map[string]func(context.Context, Link) error{
		"Call": func(ctx context.Context, link Link) error {
			_, err := link.Call(ctx, wire.TypeCheck)
			return err
		},
		"Stream": func(ctx context.Context, link Link) error {
			return link.Stream(ctx, wire.TypeGet, nil, func(io.Reader, int) (bool, error) { return false, nil })
		},
	} {
		t.Run(name, func(t *testing.T) {
			var silent wire.NodeID
			nodes := fakenode.Start(t, 3, 1, func(r fakenode.Request, _ *wire.Cluster) ([]byte, error) {
				if r.Node == silent {
					return nil, fakenode.ErrSilent
				}
				return nil, nil
			})
			r := newRouter(t, nodes.Addresses[0])
			ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
			defer cancel()
			v, err := r.current(ctx)
			if err != nil {
				t.Fatal(err)
			}
			nodes.Edit(func(*wire.Cluster) { silent = v.ring.Owners(nil, 0, 1)[0] })
			// An owner that is slow to connect would be passed over untimed.
			e := v.members[silent].endpoint
			if _, err := e.connect(ctx, e.shared(), true); err != nil {
				t.Fatal(err)
			}
			if err := r.Do(ctx, Request{}, func(link Link) error { return read(ctx, link) }); err != nil {
				t.Fatal(err)
			}
			if e.latency.get() < minWait || e.latency.timing.Load() {
				t.Errorf("the silent owner's latency is %v, and its timing is held: %v", e.latency.get(), e.latency.timing.Load())
			}
		})
	}
}
