package node

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/testdata/stalecheck"
	"github.com/elcache/elcache/node/testdata/testrun"
	"github.com/elcache/elcache/wire"
)

func checkerPool(cfg *Config) {
	cfg.Pools = []PoolConfig{{Prefix: stalecheck.EvictablePrefix, Memory: stalecheck.EvictableMemory, Policy: "lru", Write: "memory"}}
}

func clusterCheck(t *testing.T, seed uint64, replicas int, withoutHints bool, faults ...stalecheck.Fault) *stalecheck.Report {
	policies := []string{"auto", "arc", "lru", "2q", "slru", "tinylfu"}
	var added atomic.Uint64
	w := newClusterNet(t, shortFailureTimeout, withDisk, checkerPool, func(cfg *Config) {
		cfg.Cluster.Replicas = replicas
		cfg.Disk.Policy = policies[(3*seed+added.Add(1))%uint64(len(policies))] // so that two seeds meet them all
	})
	if withoutHints {
		w.tamper = askForAnothersHints
	}
	return stalecheck.Run(t, stalecheck.Config{
		Seed: seed, Faults: faults, Dial: w.dial, Pace: 30 * time.Millisecond, Light: raceEnabled(),
		NewNode: func() stalecheck.Node { return w.add() },
	})
}

// askForAnothersHints changes the node ID in each request for hints.
func askForAnothersHints(_ *clusterRelay, data []byte) {
	start := wire.Header{Type: peer.TypeHints}.Append(nil)[:8]
	const id = wire.HeaderSize + 8
	for i := bytes.Index(data, start); i >= 0 && i+id < len(data); i = bytes.Index(data, start) {
		data[i+id] ^= 1
		data = data[i+id:]
	}
}

// ELCACHE_SEED repeats a schedule, though not the timing of its requests.
func TestClusterSchedules(t *testing.T) {
	t.Parallel()
	seeds := []uint64{1, 2}
	switch seed, given := testrun.GivenSeed(); {
	case given:
		seeds = []uint64{seed}
	case raceEnabled():
		seeds = seeds[:1]
	case testrun.Long():
		for range 22 {
			seeds = append(seeds, rand.Uint64())
		}
	}
	subtests := newSubtestGroup(t)
	defer subtests.wait()
	for _, seed := range seeds {
		replicas := 2
		if seed%4 == 2 {
			replicas = 3
		}
		subtests.run(fmt.Sprintf("seed=%d,replicas=%d", seed, replicas), func(t *testing.T) {
			clusterCheck(t, seed, replicas, false, stalecheck.AllFaults()...).Require(t)
		})
	}
}

func TestClusterCheckerFindsStaleReadsWithoutCatchUp(t *testing.T) {
	t.Parallel()
	subtests := newSubtestGroup(t)
	defer subtests.wait()
	for _, fault := range []stalecheck.Fault{stalecheck.Crash, stalecheck.Stall} {
		subtests.run(string(fault), func(t *testing.T) {
			report := clusterCheck(t, 1, 2, true, fault)
			if len(report.Violations) == 0 || slices.ContainsFunc(report.Violations, func(v *stalecheck.Violation) bool { return !v.Stale }) {
				t.Fatalf("want stale reads and nothing worse, got %v: %v", report, report.Violations)
			}
			t.Logf("%v; the first: %v", report, report.Violations[0])
		})
	}
}
