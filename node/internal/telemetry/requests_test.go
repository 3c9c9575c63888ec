package telemetry

import (
	"errors"
	"reflect"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/elcache/elcache/wire"
)

func gets(s *shard) *histogram   { return &s.get }
func writes(s *shard) *histogram { return &s.put }

func byTier(memory, disk, peer, origin uint64) map[string]uint64 {
	return map[string]uint64{"memory": memory, "disk": disk, "peer": peer, "origin": origin}
}

func expectTraffic(t *testing.T, r *Requests, pool int, want Traffic) {
	t.Helper()
	if got := traffic(r.pool(pool)); !reflect.DeepEqual(got, want) {
		t.Errorf("pool %d:\n got %+v\nwant %+v", pool, got, want)
	}
}

func observed(l Latency) uint64 { return l.Counts[len(l.Counts)-1] }

func TestTalliesKeepPoolsApartAndLoseNothing(t *testing.T) {
	const workers, rounds, n = 8, 500, 8 * 500
	r := NewRequests(3)
	var running sync.WaitGroup
	for range workers {
		running.Go(func() {
			var tally Tally
			for range rounds {
				tally.Hit(r, 0, wire.TierMemory, 10)
				tally.Miss(r, 2)
				tally.Put(r, 0, 7)
				tally.Hit(r, 2, wire.TierOrigin, 1)
				tally.Delete(r, 2)
				tally.Flush(r, time.Now())
				tally.Flush(r, time.Now())
			}
		})
	}
	running.Wait()
	expectTraffic(t, r, 0, Traffic{Hits: n, HitRatio: 1, CachedRatio: 1, HitsByTier: byTier(n, 0, 0, 0), Puts: n, BytesRead: 10 * n, BytesWritten: 7 * n})
	expectTraffic(t, r, 1, Traffic{HitsByTier: byTier(0, 0, 0, 0)})
	expectTraffic(t, r, 2, Traffic{Hits: n, Misses: n, HitRatio: 0.5, HitsByTier: byTier(0, 0, 0, n), Deletes: n, BytesRead: n})
	if got, put := observed(r.latency(gets)), observed(r.latency(writes)); got != 3*n || put != n {
		t.Errorf("%d reads and %d writes were timed, want %d and %d", got, put, 3*n, n)
	}
}

func TestAFailedReadIsNeitherHitNorMiss(t *testing.T) {
	r := NewRequests(1)
	for _, err := range []error{nil, wire.Errorf(wire.CodeNotFound, "gone"), wire.Errorf(wire.CodeUnavailable, "busy"), errors.New("odd")} {
		r.Read(0, wire.TierDisk, time.Now(), err)
		r.Read(0, wire.TierPeer, time.Now(), err)
	}
	expectTraffic(t, r, 0, Traffic{Hits: 2, Misses: 2, HitRatio: 0.5, CachedRatio: 0.5, HitsByTier: byTier(0, 1, 1, 0)})
}

func TestMissesAndPeersCodesAreNotErrors(t *testing.T) {
	r := NewRequests(1)
	for _, code := range []wire.Code{wire.CodeNotFound, wire.CodeInternal, 0x8000} {
		r.Failed(code)
	}
	for code := range r.errors {
		if got := r.errors[code].Load(); got != uint64(oneIf(wire.Code(code) == wire.CodeInternal)) {
			t.Errorf("code %d was counted %d times", code, got)
		}
	}
}

func TestABucketIncludesItsBound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := NewRequests(1)
		for _, took := range []time.Duration{0, time.Millisecond, time.Millisecond + 1, time.Minute - 1} {
			r.Wrote(0, 0, time.Now().Add(-took))
		}
		l := r.latency(writes)
		at := slices.Index(l.Bounds, 1)
		got := []uint64{l.Counts[0], l.Counts[at-1], l.Counts[at], l.Counts[at+1], l.Counts[len(l.Bounds)-1], observed(l)}
		if want := []uint64{1, 1, 2, 3, 3, 4}; !slices.Equal(got, want) || l.Sum < 60001.999 || l.Sum > 60002.001 {
			t.Errorf("counts %v and sum %v, want %v and 60002", got, l.Sum, want)
		}
	})
}

func TestCountingAllocatesNothing(t *testing.T) {
	r, now := NewRequests(2), time.Now()
	if n := testing.AllocsPerRun(100, func() {
		r.Read(1, wire.TierMemory, now, nil)
		r.Wrote(0, 1, now)
		r.Sent(1, 1)
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
