package store

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/elcache/elcache/wire"
)

func TestHotSetOutlivesAScan(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		memory, size, step int // a step of 0 scans by puts
	}{
		{2 * mib, 2 * kib, 0}, {2 * mib, 2 * kib, 2 * kib}, {4 * mib, 32 * kib, 4 * kib},
		{8 * mib, 512 * kib, 0}, {8 * mib, 512 * kib, 16 * kib}, {32 * mib, 12 * mib, 0}, {32 * mib, 12 * mib, 64 * kib},
	} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			bulky(t)
			bubble(t, func(t *testing.T) {
				r := newRig(t, Options{Memory: int64(c.memory), Disk: 8 * int64(c.memory)})
				hot, cold := c.memory*2/5/c.size, 4*c.memory/c.size+1
				if c.step > 0 {
					r.fill("cold", cold, c.size, back)
					r.restart()
				}
				r.fill("hot", hot, c.size, back)
				for i := range 2 * hot {
					r.want(name("hot", i%hot), filling("hot", i%hot, c.size))
				}
				pass(time.Second)
				if c.step == 0 {
					r.fill("cold", cold, c.size, back)
				}
				for at := 0; c.step > 0 && at < cold*c.size; at += c.step {
					_, _, err := r.serve(name("cold", at/c.size), span(at%c.size, c.step))
					r.must(err)
				}
				synctest.Wait()
				if left := r.residents("hot", hot); left != hot || r.Stats().MemoryEvictions == 0 {
					t.Errorf("%d of %d hot values are in memory after %d evictions", left, hot, r.Stats().MemoryEvictions)
				}
			})
		})
	}
}

func TestMemoryFollowsValueSizes(t *testing.T) {
	bulky(t)
	t.Parallel()
	for _, policy := range policies {
		r := newRig(t, Options{Memory: 12 * mib, Policy: Policy{Name: policy}})
		tiny := func(prefix string) {
			for i := range 40000 {
				if _, _, ok := r.TryApply(r.key(name(prefix, i)), Change{Descriptor: small(content(i, 300)), Mode: back}, r.o.Now()); !ok {
					t.Fatalf("%s: put %d was declined", policy, i)
				}
			}
		}
		tiny("tiny")
		if n := r.Stats().MemoryEntries; n < 26000 {
			t.Errorf("%s: 12 MiB hold only %d values of 300 B", policy, n)
		}
		for range 4 {
			for i := range 10 {
				if _, _, err := r.get(name("large", i), span(0, 1)); err != nil {
					r.put(name("large", i), content(i, mib), back)
				}
			}
		}
		if n := r.residents("large", 10); n < 9 {
			t.Errorf("%s: 12 MiB hold only %d values of 1 MiB", policy, n)
		}
		r.stop()
	}
}

func TestChunksOfAReplacedValueLeaveFirst(t *testing.T) {
	bulky(t)
	r := newRig(t, Options{Memory: 8 * mib, Disk: 10 * mib})
	r.fill("kept", 4, mib, through)
	for i := range 20 {
		r.put("churn", content(i, mib), through)
	}
	inMemory := r.residents("kept", 4)
	r.restart()
	if onDisk := r.holds("kept", 4, mib); inMemory != 4 || onDisk != 4 {
		t.Errorf("of 4 values, %d are left in memory and %d on disk", inMemory, onDisk)
	}
}

func TestExpiryReclaimsBothTiers(t *testing.T) {
	bulky(t)
	t.Parallel()
	for _, restart := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, Options{Memory: 16 * mib, Disk: 16 * mib})
			for i := range 500 {
				r.must(r.tryPut(name("brief", i), content(i, 4*kib), PutOptions{TTL: time.Minute}))
			}
			r.must(r.tryPut("renewed", []byte("v"), PutOptions{TTL: time.Minute}))
			r.put("renewed", []byte("v"), back)
			r.must(r.tryPut("later", []byte("v"), PutOptions{TTL: time.Hour}))
			pass(time.Minute - time.Millisecond)
			if restart {
				r.restart()
			}
			r.want("brief0", content(0, 4*kib))
			pass(time.Millisecond)
			r.wantMiss("brief0")
			r.wantMiss("brief1")
			if r.remove("brief0") || r.remove("brief1") {
				t.Error("an expired value counts as deleted")
			}
			r.want("renewed", []byte("v"))
			r.want("later", []byte("v"))
			pass(5 * time.Second)
			if st := r.Stats(); st.MemoryEntries != 2 || st.DiskEntries != 2 || st.DiskUsed > mib {
				t.Errorf("two small values are left, in %+v", st.Usage)
			}
			r.stop()
			r.skew.Add(int64(time.Hour))
			r.start()
			r.wantMiss("later")
			pass(time.Second)
			if r.Stats().DiskEntries != 1 {
				t.Errorf("one value is left, in %+v", r.Stats().Usage)
			}
		})
	}
}

func TestChunksOfAnExpiredValueLeaveFirst(t *testing.T) {
	bulky(t)
	t.Parallel()
	for _, restart := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, Options{Memory: 8 * mib, Disk: 10 * mib})
			r.fill("kept", 3, mib, through)
			pass(time.Second)
			r.must(r.tryPut("brief", content(1, 4*mib), PutOptions{TTL: 5 * time.Second, Mode: through}))
			if restart {
				r.restart()
			}
			pass(7 * time.Second)
			r.fill("new", 4, mib, through)
			r.restart()
			if n := r.holds("kept", 3, mib); n != 3 {
				t.Errorf("restart %v: %d of 3 live values outlived the expired one", restart, n)
			}
		})
	}
}

// listener records evictions. It calls the store, which would hang under a lock.
type listener struct {
	*rig
	mu   sync.Mutex
	seen []string
}

func listen(t *testing.T, o Options) *listener {
	l := &listener{rig: prepare(t, o)}
	var s *Store
	l.o.OnEvict = func(e Eviction) {
		what := string(e.Key)
		s.Stats()
		if e.Key == nil {
			what = "chunk"
			s.Pool([]byte(e.Pool)).Chunk(e.Chunk)
		} else {
			_, _ = s.Lookup(l.ctx, s.Key(e.Key), LookupOptions{NoPromote: true}) // either answer will do
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		l.seen = append(l.seen, fmt.Sprintf("%s[%s] %v%s%s", what, e.Pool, e.Reason,
			map[bool]string{true: " memory"}[e.LeftMemory], map[bool]string{true: " cache"}[e.LeftCache]))
	}
	l.start()
	s = l.Store
	return l
}

func (l *listener) take() []string {
	synctest.Wait()
	l.mu.Lock()
	defer l.mu.Unlock()
	seen := l.seen
	l.seen = nil
	return seen
}

func (l *listener) heard(want ...string) {
	l.t.Helper()
	if got := l.take(); !slices.Equal(got, want) {
		l.t.Errorf("heard %q, want %q", got, want)
	}
}

func (l *listener) heardAmongOthers(want ...string) {
	l.t.Helper()
	got := l.take()
	for _, w := range want {
		if !slices.Contains(got, w) {
			l.t.Errorf("%q is not among %d events", w, len(got))
		}
	}
}

func TestOnEvict(t *testing.T) {
	bubble(t, func(t *testing.T) {
		l := listen(t, Options{Memory: 4 * mib, Disk: 8 * mib, Pools: []PoolOptions{{Prefix: "p/", Memory: 2 * mib, Disk: 4 * mib}}})
		v := content(1, 100)
		l.put("k", v, through)
		l.heard()
		l.put("k", v, through)
		l.heard("k[] replaced memory cache")
		l.must(l.demote("k"))
		l.heard("k[] evicted memory")
		l.put("k", v, through)
		l.heard("k[] replaced cache")
		l.remove("k")
		l.heard("k[] deleted memory cache")
		l.put("k", v, through)
		l.must(l.demote("k"))
		l.remove("k")
		l.heard("k[] evicted memory", "k[] deleted cache")

		l.must(l.tryPut("k", v, PutOptions{TTL: time.Second, Mode: inMemory}))
		pass(3 * time.Second)
		l.heard("k[] expired memory cache")
		l.must(l.tryPut("k", v, PutOptions{TTL: time.Second, Mode: through}))
		l.must(l.demote("k"))
		pass(3 * time.Second)
		l.heard("k[] evicted memory", "k[] expired cache")
		l.must(l.tryPut("k", v, PutOptions{TTL: time.Second, Mode: through}))
		pass(3 * time.Second)
		if got := strings.Join(l.take(), ","); strings.Count(got, "k[] expired memory") != 1 || !strings.Contains(got, "cache") {
			t.Errorf("a value in both tiers expires as %q", got)
		}

		l.put("p/k", content(2, 100*kib), through)
		l.must(l.demote("p/k"))
		l.heard("chunk[p/] evicted memory", "p/k[p/] evicted memory")
		l.flip("chunks", content(2, 100*kib)[:32])
		l.wantMiss("p/k")
		l.heard("chunk[p/] corrupt cache")

		l.fill("m", 100, 40*kib, inMemory)
		l.heardAmongOthers("m0[] evicted memory cache")
		l.fill("b", 200, 40*kib, back)
		l.heardAmongOthers("b0[] evicted memory", "b0[] evicted cache")
		l.fill("p/", 12, 512*kib, back)
		l.heardAmongOthers("chunk[p/] evicted memory", "chunk[p/] evicted cache")
	})
}

func TestOnEvictCanDelete(t *testing.T) {
	t.Parallel()
	r := prepare(t, Options{Memory: mib, Disk: 8 * mib})
	r.o.OnEvict = func(e Eviction) {
		if e.Reason == Evicted && e.Key != nil {
			r.remove(string(e.Key))
		}
	}
	r.start()
	r.fill("k", 100, 40*kib, through)
	if held, resident := r.holds("k", 100, 40*kib), r.residents("k", 100); held != resident || held == 0 {
		t.Errorf("%d values are left, %d of them in memory", held, resident)
	}
	if _, _, err := r.get("k0", wire.Range{}); err == nil {
		t.Error("the first value was never evicted")
	}
}
