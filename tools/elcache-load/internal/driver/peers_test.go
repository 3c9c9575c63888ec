package driver

import (
	"testing"
	"time"

	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
	"github.com/elcache/elcache/tools/elcache-load/internal/workload"
)

// exercise takes an empty server through misses, a fill, and a mix of reads and writes.
func exercise(t *testing.T, target Target, sizes string, ranges bool) {
	t.Helper()
	const keys, count = 12, 60
	target.Connections, target.Depth, target.Threads, target.Timeout = 3, 4, 2, time.Minute
	d, err := Open(t.Context(), target)
	if err != nil {
		t.Fatal(err)
	}
	defer func() {
		if err := d.Close(); err != nil {
			t.Error(err)
		}
	}()
	m := mix(0, keys, 1)
	m.Sizes, err = workload.ParseSizes(sizes)
	if err != nil {
		t.Fatal(err)
	}
	m.Prefix = "by-" + string(target.Protocol) + "/"
	expect := func(step string, job Job, ok func(Result) bool) {
		t.Helper()
		if r, err := d.Run(t.Context(), job); err != nil || r.Err() != nil || r.Ops != job.Count || !ok(r) {
			t.Fatalf("%s: %+v, %v", step, r, err)
		}
	}
	ranged, mixed, pace := m, m, workload.Pace{Count: count}
	mixed.Reads = 0.7
	if ranges {
		ranged.Range = 70_000
	}
	expect("misses", Job{ranged, pace}, func(r Result) bool { return r.Misses == count })
	expect("fill", Fill(m), func(r Result) bool { return r.Puts == keys })
	expect("ranges", Job{ranged, pace}, func(r Result) bool { return r.Hits == count && r.HitRatio == 1 })
	// ElCache may answer a read with a miss when the value is being replaced.
	expect("mix", Job{mixed, pace}, func(r Result) bool { return r.Hits > 0 && r.Puts > 0 && r.P99 >= r.P50 && r.P50 > 0 })
}

func TestPeers(t *testing.T) {
	for _, p := range []servers.Program{servers.Memcached, servers.Redis, servers.Nginx} {
		t.Run(string(p), func(t *testing.T) {
			group, err := servers.NewGroup(servers.Find(), t.TempDir(), servers.NoCore)
			if err != nil {
				t.Fatal(err)
			}
			defer func() {
				if err := group.Close(); err != nil {
					t.Error(err)
				}
			}()
			if !group.Has(p) {
				t.Skip("not installed")
			}
			s, err := group.Start(t.Context(), p, 256<<20, servers.ForSpeed)
			if err != nil {
				t.Fatal(err)
			}
			exercise(t, Target{Protocol: s.Protocol, Addrs: []string{s.Addr}}, "16,128,65537,2MiB", p != servers.Memcached)
		})
	}
}
