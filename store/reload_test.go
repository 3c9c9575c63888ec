package store

import (
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

// heat reads values twice, so that each has been read in memory.
func (r *rig) heat(prefix string, count, size int) {
	for i := range 2 * count {
		r.want(name(prefix, i/2), filling(prefix, i/2, size))
	}
}

func TestHotSetIsLoadedAfterARestart(t *testing.T) {
	bulky(t)
	bubble(t, func(t *testing.T) {
		r := newRig(t, Options{Memory: 24 * mib, Disk: 64 * mib, Reload: true, Pools: []PoolOptions{
			{Prefix: "m/", Memory: 8 * mib}, {Prefix: "d/", Disk: 8 * mib},
		}})
		hot := map[string]int{"small": 300, "mid": 33_000, "large": 1500 * kib, "m/": 300 * kib, "d/": 100 * kib}
		r.fill("cold", 4, mib, back)
		r.put("sparse", content(1, 4*mib), back)
		for prefix, size := range hot {
			r.fill(prefix, 4, size, back)
		}
		r.restart()
		for prefix, size := range hot {
			r.heat(prefix, 4, size)
		}
		for range 2 {
			_, _, err := r.get("sparse", span(mib, 100))
			r.must(err)
		}
		for range 2 { // the second time, nothing has been read since the first
			r.restart()
			pass(time.Second)
			for prefix, size := range hot {
				if n := r.residents(prefix, 4); n != 4 || r.holds(prefix, 4, size) != 4 {
					t.Errorf("%d of 4 values under %s are in memory", n, prefix)
				}
			}
			blocks := r.key("sparse").pool.Chunk(r.entry("sparse").IDs.At(0)).Memory
			if used := r.Stats().Pools[1].MemoryUsed; r.residents("cold", 4) != 0 || blocks != 1<<16 || used < 1200*kib {
				t.Errorf("%d cold values and the blocks %b are in memory, and m/ has %d bytes", r.residents("cold", 4), blocks, used)
			}
		}
		r.crash()
		pass(time.Second)
		if n := r.Stats().MemoryEntries; n != 0 {
			t.Errorf("after a crash, %d entries were loaded", n)
		}
	})
}

func TestReloadYieldsToRequests(t *testing.T) {
	bulky(t)
	for _, policy := range policies {
		t.Run(policy, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				const size = 100 * kib
				r := newRig(t, Options{Memory: 4 * mib, Disk: 16 * mib, Policy: Policy{Name: policy}, Reload: true})
				r.put("changed", []byte("old"), back)
				r.put("deleted", []byte("old"), back)
				r.fill("hot", 30, size, back)
				r.heat("hot", 30, size)
				r.want("changed", []byte("old"))
				r.want("deleted", []byte("old"))
				r.stop()
				r.o.Reload = false // so that the requests come first
				r.start()
				r.fill("new", 20, size, inMemory)
				r.put("changed", []byte("new"), inMemory)
				r.remove("deleted")
				r.opts.Reload = true
				r.startReload()
				pass(time.Second)
				fresh, hot := r.residents("new", 20), r.residents("hot", 30)
				if fresh != 20 || hot < 12 || !r.resident("hot25") || r.resident("hot5") || r.Stats().MemoryEvictions != 0 {
					t.Errorf("memory has %d new and %d hot values, after %d evictions", fresh, hot, r.Stats().MemoryEvictions)
				}
				if r.want("changed", []byte("new")) != wire.TierMemory {
					t.Error("the new version has left memory")
				}
				r.wantMiss("deleted")
			})
		})
	}
}
