package store

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

func TestPoolOutlivesAFlood(t *testing.T) {
	bulky(t)
	t.Parallel()
	const size = mib
	for _, flood := range []int{30 * kib, size} {
		r := newRig(t, Options{Memory: 48 * size, Disk: 64 * size, Pools: []PoolOptions{{Prefix: "safe/", Memory: 32 * size, Disk: 32 * size}}})
		r.fill("safe/", 20, size, back)
		for i := range 20 { // the same content, which the flood then evicts from its own pool
			r.put(name("copy", i), filling("safe/", i, size), back)
			r.remove(name("copy", i-10))
		}
		r.fill("flood", 2*64*size/flood, flood, back)
		st, inMemory := r.Stats(), r.residents("safe/", 20)
		if st.Pools[0].MemoryEvictions == 0 || st.Pools[1].MemoryEvictions != 0 || st.DiskEvictions == 0 {
			t.Errorf("statistics: %+v", st)
		}
		r.restart()
		if onDisk := r.holds("safe/", 20, size); inMemory != 20 || onDisk != 20 {
			t.Errorf("of 20 values, %d are in memory and %d on disk", inMemory, onDisk)
		}
		r.stop()
	}
}

func TestSharedContentIsChargedToEachPool(t *testing.T) {
	r := newRig(t, Options{Memory: 16 * mib, Disk: 16 * mib, Pools: []PoolOptions{{Prefix: "p/", Memory: 8 * mib, Disk: 8 * mib}}})
	r.put("k", content(1, 2*mib), through)
	r.put("p/k", content(1, 2*mib), through)
	for i, u := range r.Stats().Pools {
		if u.MemoryUsed < 2*mib || u.DiskUsed < 2*mib {
			t.Errorf("pool %d is charged %+v", i, u)
		}
	}
}

func TestLongestPrefixChoosesTheWriteMode(t *testing.T) {
	r := newRig(t, Options{Memory: 4 * mib, Disk: 4 * mib, SyncDelay: time.Hour, Write: through, Pools: []PoolOptions{
		{Prefix: "a/", Write: inMemory}, {Prefix: "a/b/"},
	}})
	for _, key := range []string{"a", "a/", "a/b", "a/b/c"} {
		r.put(key, []byte(key), wire.WriteDefault)
	}
	r.powerCut(1)
	r.want("a", []byte("a"))
	r.wantMiss("a/")
	r.wantMiss("a/b")
	r.want("a/b/c", []byte("a/b/c"))
}

func TestPoolsChangeAcrossRestarts(t *testing.T) {
	bulky(t)
	t.Parallel()
	r := newRig(t, Options{Memory: 16 * mib, Disk: 64 * mib})
	prefixes := []string{"x", "a/", "a/b/"}
	for _, p := range prefixes {
		r.fill(p+"small", 20, kib, back)
		r.fill(p+"large", 8, 300*kib, back)
	}
	for round, pools := range [][]PoolOptions{
		{{Prefix: "a/", Memory: 4 * mib, Disk: 16 * mib}},
		{{Prefix: "a/", Memory: 4 * mib, Disk: 16 * mib}, {Prefix: "a/b/", Memory: mib}},
		{{Prefix: "a/b/", Disk: 8 * mib}, {Prefix: "a/", Disk: 8 * mib}},
		{{Prefix: "a/", Disk: 32 * mib}, {Prefix: "a/b/", Disk: 8 * mib}},
		nil,
		{{Prefix: "a/", Disk: 16 * mib}},
	} {
		r.put("a/b/changing", content(round, 100), back)
		r.put("a/b/volatile", content(round, 100), through)
		r.put("a/b/volatile", content(round+1, 100), inMemory)
		r.o.Pools = pools
		r.restart()
		r.want("a/b/changing", content(round, 100))
		r.wantMiss("a/b/volatile")
		for _, p := range prefixes {
			if n := r.holds(p+"small", 20, kib) + r.holds(p+"large", 8, 300*kib); n != 28 {
				t.Fatalf("with %+v, %s has %d of 28 values", pools, p, n)
			}
		}
	}
	r.o.Pools[0].Disk = 3 * mib
	r.restart()
	left, u := r.holds("a/large", 8, 300*kib)+r.holds("a/b/large", 8, 300*kib), r.Stats().Pools[1]
	if others := r.holds("xlarge", 8, 300*kib); left < 7 || u.DiskUsed > 3*mib || others != 8 {
		t.Errorf("a pool cut to 3 MiB keeps %d values in %d bytes, and the rest %d of 8", left, u.DiskUsed, others)
	}
}

func TestPoolsThatUseUpTheTotals(t *testing.T) {
	bulky(t)
	t.Parallel()
	r := newRig(t, Options{Memory: 8 * mib, Disk: 8 * mib, Pools: []PoolOptions{
		{Prefix: "a/", Memory: 4 * mib, Disk: 4 * mib}, {Prefix: "b/", Memory: 4 * mib, Disk: 4 * mib},
	}})
	for _, p := range []string{"a/", "b/", "other"} {
		r.fill(p, 100, 100*kib, through)
	}
	r.restart()
	for _, p := range []string{"a/", "b/", "other"} {
		r.want(name(p, 99), filling(p, 99, 100*kib))
	}
	if _, peak := r.fs.Used(); peak > 8*mib {
		t.Errorf("the directory reached %d bytes", peak)
	}
}

func TestBadOptions(t *testing.T) {
	pools := func(p ...PoolOptions) Options {
		return Options{Memory: 8 * mib, Disk: 8 * mib, Dir: t.TempDir(), Pools: p}
	}
	for want, o := range map[string]Options{
		"at least 1 MiB":                {Memory: 1},
		"needs a directory":             {Memory: mib, Disk: mib},
		"negative":                      {Memory: mib, SyncDelay: -1},
		"dirty share":                   {Memory: mib, DirtyShare: math.NaN()},
		"unknown write mode":            {Memory: mib, Write: 9},
		`unknown policy "nope"`:         {Memory: mib, Policy: Policy{Name: "nope"}},
		`pool "a": unknown policy`:      pools(PoolOptions{Prefix: "a", Policy: Policy{Name: "nope"}}),
		`pool "a": its prefix is empty`: pools(PoolOptions{Prefix: "a"}, PoolOptions{Prefix: "a"}),
		`pool "a": a budget must be`:    pools(PoolOptions{Prefix: "a", Disk: -mib}),
		`pool "b": with it the pools'`:  pools(PoolOptions{Prefix: "a", Memory: 5 * mib}, PoolOptions{Prefix: "b", Memory: 5 * mib}),
		`pool "a": it can borrow only`:  pools(PoolOptions{Prefix: "a", Borrow: true}),
		`pool "c": with it the pools'`:  pools(PoolOptions{Prefix: "c", Disk: 9 * mib}),
	} {
		if _, err := Open(o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
