package policy

import (
	"fmt"
	"slices"
	"testing"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/testdata/traces"
)

// wantNearBest fails if auto is more than 3 points behind another policy.
func wantNearBest(t *testing.T, name string, entries int, keys []uint64) {
	t.Helper()
	const points = 3
	percent := func(policy string) float64 {
		hits, err := Replay(Config{Name: policy}, entries, slices.Values(keys))
		if err != nil {
			t.Fatal(err)
		}
		return 100 * float64(hits) / float64(len(keys))
	}
	got := percent("auto")
	for _, other := range []string{"arc", "lru", "2q", "slru", "tinylfu"} {
		if want := percent(other); got < want-points {
			t.Errorf("%s with %d entries: auto has %.2f%%, and %s %.2f%%", name, entries, got, other, want)
		}
	}
}

func TestAutoIsNearTheBestOnSeededWorkloads(t *testing.T) {
	t.Parallel()
	const entries = 500
	for _, seed := range []uint64{2, 3} {
		for name, keys := range workloads(seed, entries) {
			name := fmt.Sprint(name, ", seed ", seed)
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				wantNearBest(t, name, entries, keys)
			})
		}
	}
}

func TestAutoIsNearTheBestOnPublishedTraces(t *testing.T) {
	for name, sizes := range map[string][]int{
		"oltp": {1000, 5000, 15000}, "web12": {300, 1200, 3000}, "p3-extents": {8192, 32768, 131072}, "glimpse": {500, 1000, 2000},
	} {
		keys := traces.Load(t, name)
		if name == "glimpse" {
			keys = slices.Repeat(keys, 10)
		}
		for _, entries := range sizes {
			wantNearBest(t, name, entries, keys)
		}
	}
}

func TestAutoKeepsTheNewestUnreadEntries(t *testing.T) {
	eachFill(t, Config{Name: "auto"}, func(t *testing.T, h *harness, weight int64) {
		h.ratio(0, 20_000, 1, weight)
		kept := 0
		for key := uint64(19_100); key < 20_000; key++ {
			if h.find(key) != 0 {
				kept++
			}
		}
		if kept != 900 {
			t.Errorf("%d of the newest 900 are kept", kept)
		}
	})
}

func TestAutoKeepsPartOfALoop(t *testing.T) {
	eachFill(t, Config{Name: "auto"}, func(t *testing.T, h *harness, weight int64) {
		if got := h.ratio(0, 2000, 4, weight); got < 0.42 {
			t.Errorf("hit ratio %.2f, of a possible 0.5", got)
		}
	})
}

// The disk makes room for several writes at once, before the policy hears of any.
func TestAutoKeepsALoopThatIsWrittenInBatches(t *testing.T) {
	const entries, loop, batch, passes = 1000, 1500, 8, 10
	h := newHarness(t, Config{Name: "auto"}, entries)
	var missed []uint64
	hits := 0
	for i := range loop * passes {
		if r := h.find(uint64(i % loop)); r != 0 {
			h.Hit(r)
			hits += i / (loop * (passes - 1))
			continue
		}
		missed = append(missed, uint64(i%loop))
		if len(missed) < batch {
			continue
		}
		for ; h.used+batch > entries; h.used-- {
			h.Evict(h.Victim())
		}
		h.read(missed...)
		missed = missed[:0]
	}
	if hits < entries*97/100 {
		t.Errorf("the last pass has %d hits, of a possible %d", hits, entries)
	}
}

func TestHistoryIsSmallAndSurvivesResizing(t *testing.T) {
	const entries, evicted = 200_000, 20_000
	h := history{newHarness(t, Config{}, 1).t.History()}
	for hash := range uint64(evicted) {
		h.add(hash, 5, entries/2)
	}
	h.add(evicted, 5, entries)
	if bytes := h.words.Blocks() * arena.BlockSize; bytes > entries*7/2+arena.BlockSize {
		t.Errorf("%d bytes for %d entries", bytes, entries)
	}
	remembered, invented := 0, 0
	for hash := range uint64(evicted) {
		if age, known := h.take(hash, 12); known && age == 7 {
			remembered++
		}
		if _, known := h.take(hash+1<<40, 12); known {
			invented++
		}
	}
	if remembered < evicted*9/10 || invented > evicted/500 {
		t.Errorf("of %d hashes, %d are remembered and %d invented", evicted, remembered, invented)
	}
}
