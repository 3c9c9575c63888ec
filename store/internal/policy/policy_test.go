package policy

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/elcache/elcache/store/internal/table"
)

func (h *harness) expect(t *testing.T, want string, lists ...table.List) {
	t.Helper()
	var keys [][]uint64
	for _, l := range lists {
		keys = append(keys, h.keys(l))
	}
	if got := fmt.Sprint(keys); got != "["+want+"]" {
		t.Fatalf("the lists are %s, want [%s]", got, want)
	}
}

// OrientDB's manual walks through eight pages in a cache of four. Its last
// state has page 5 in Am by a slip, in place of page 2.
func TestTwoQEightPages(t *testing.T) {
	h := newHarness(t, Config{Name: "2q"}, 4)
	for _, step := range []struct {
		pages []uint64
		want  string
	}{
		{[]uint64{0, 1, 2, 3}, "[] [3 2 1 0] []"},
		{[]uint64{4, 5}, "[] [5 4 3 2] [1 0]"},
		{[]uint64{6, 7}, "[] [7 6 5 4] [3 2]"},
		{[]uint64{2, 3}, "[3 2] [7 6] [5 4]"},
		{[]uint64{4}, "[4 3 2] [7] [6 5]"},
		// Beyond the example: a hit in A1in does nothing, and Am leaves no ghost.
		{[]uint64{7, 2, 0}, "[2 4] [0 7] [6 5]"},
	} {
		h.read(step.pages...)
		h.expect(t, step.want, twoQAm, twoQA1in, twoQA1out)
	}
}

func TestLRUInsertionPoint(t *testing.T) {
	for point, want := range map[float64][]uint64{0: {6, 5, 1, 4}, 0.5: {1, 6, 5, 2}} {
		h := newHarness(t, Config{Name: "lru", InsertionPoint: point}, 4)
		h.read(1, 2, 3, 4, 1, 5, 6)
		if got := append(h.keys(lruWarm), h.keys(lruCold)...); !slices.Equal(got, want) {
			t.Errorf("insertion point %v: the order is %v, want %v", point, got, want)
		}
	}
}

func TestSLRUClimbsAndSinks(t *testing.T) {
	h := newHarness(t, Config{Name: "slru"}, 6)
	h.read(1, 2, 3, 4, 5, 6)
	h.expect(t, "[6 5 4 3 2 1] [] []", 1, 2, 3)
	h.read(1, 1, 2, 2, 3, 3, 4, 5)
	h.expect(t, "[6] [5 4] [3 2 1]", 1, 2, 3)
	h.read(4, 6)
	h.expect(t, "[5] [6 1] [4 3 2]", 1, 2, 3)
	h.read(2, 7)
	h.expect(t, "[7] [6 1] [2 4 3]", 1, 2, 3)
}

// eachFill runs a test on tables of about 1,000 entries that fill at their
// capacity, and well below it, one by one and in runs.
func eachFill(t *testing.T, c Config, test func(t *testing.T, h *harness, weight int64)) {
	for _, fill := range []struct{ weight, percent, run int64 }{{4 << 20, 100, 0}, {4 << 20, 60, 0}, {256, 60, 50}} {
		t.Run(fmt.Sprint(fill), func(t *testing.T) {
			h := newHarness(t, c, 1000*fill.weight*100/fill.percent)
			h.limit, h.slack = 1000*fill.weight, fill.run*fill.weight
			test(t, h, fill.weight)
		})
	}
}

// ratio is the hit ratio of the last of several passes over n keys from first.
func (h *harness) ratio(first, n uint64, passes int, weight int64) (ratio float64) {
	for range passes {
		ratio = 0
		for key := first; key < first+n; key++ {
			if h.access(key, weight) {
				ratio += 1 / float64(n)
			}
		}
	}
	return ratio
}

func TestScanSparesWhatIsUsed(t *testing.T) {
	for name, survives := range map[string]bool{"lru": false, "lru-0.7": true, "arc": true, "2q": true, "slru": true, "tinylfu": true, "auto": true} {
		t.Run(name, func(t *testing.T) {
			eachFill(t, configs()[name], func(t *testing.T, h *harness, weight int64) {
				for round := range uint64(20) {
					h.ratio(0, 300, 2, weight)
					h.ratio(1000+round*200, 200, 1, weight)
				}
				h.ratio(10_000, 5000, 1, weight)
				if got := h.ratio(0, 300, 1, weight); (survives && got < 0.95) || (!survives && got > 0) {
					t.Errorf("%.2f of the used keys outlived the scan", got)
				}
			})
		})
	}
}

func TestNewWorkingSetTakesOver(t *testing.T) {
	for name, c := range configs() {
		t.Run(name, func(t *testing.T) {
			eachFill(t, c, func(t *testing.T, h *harness, weight int64) {
				h.ratio(0, 1000, 10, weight)
				if got := h.ratio(5000, 120, 30, weight); got < 0.95 {
					t.Errorf("the new keys hit %.2f of the time", got)
				}
			})
		})
	}
}

// A loop over more than fits gives LRU no hit at all.
func TestTinyLFUKeepsPartOfALoop(t *testing.T) {
	eachFill(t, Config{Name: "tinylfu"}, func(t *testing.T, h *harness, weight int64) {
		if got := h.ratio(0, 2000, 10, weight); got < 0.35 {
			t.Errorf("hit ratio %.2f, of a possible 0.5", got)
		}
	})
}

func TestBadConfig(t *testing.T) {
	for want, c := range map[string]Config{
		`unknown policy "nope"`: {Name: "nope"},
		"insertion point 1 ":    {InsertionPoint: 1},
		"insertion point -0.1":  {InsertionPoint: -0.1},
		"insertion point NaN":   {InsertionPoint: math.NaN()},
		"9 slru pages":          {Pages: slices.Repeat([]int{1}, 9)},
		"proportion 0":          {Pages: []int{1, 0}},
		"proportion 1000001":    {Pages: []int{maxProportion + 1}},
	} {
		if _, err := Replay(c, 1, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got error %v, want %s", err, want)
		}
	}
	for _, entries := range []int{0, maxReplayEntries + 1} {
		if _, err := Replay(Config{}, entries, nil); err == nil {
			t.Errorf("%d entries were accepted", entries)
		}
	}
}

func TestWarmestFirstHasEveryEntry(t *testing.T) {
	for name, c := range configs() {
		h, rng := newHarness(t, c, 100), rand.New(rand.NewPCG(1, 0))
		for range 2000 {
			h.read(skewed(rng, 100))
			found := 0
			for _, l := range c.WarmestFirst() {
				if r := h.t.Front(l); r != 0 && !h.t.Node(r).Ghost() {
					found += h.t.Count(l)
				}
			}
			if int64(found) != h.used {
				t.Fatalf("%s: its lists have %d of %d entries", name, found, h.used)
			}
		}
	}
}

// skewed draws keys from a range ten times n, the low ones most often.
func skewed(rng *rand.Rand, n uint64) uint64 {
	return rng.Uint64N(1 + rng.Uint64N(1+rng.Uint64N(10*n)))
}

func TestReplayMatchesHarness(t *testing.T) {
	rng, trace := rand.New(rand.NewPCG(1, 0)), make([]uint64, 30_000)
	for i := range trace {
		trace[i] = skewed(rng, 3000)
	}
	for name, c := range configs() {
		for _, entries := range []int{1, 3000} {
			h, want := newHarness(t, c, int64(entries)*replayWeight), 0
			for _, key := range trace {
				if h.access(key, replayWeight) {
					want++
				}
			}
			if got, err := Replay(c, entries, slices.Values(trace)); got != want || err != nil {
				t.Errorf("%s with %d entries: %d hits and error %v, want %d", name, entries, got, err, want)
			}
		}
	}
}

func TestSteadyStateDoesNotAllocate(t *testing.T) {
	for name, c := range configs() {
		h, rng := newHarness(t, c, 500*256), rand.New(rand.NewPCG(1, 0))
		if n := testing.AllocsPerRun(1, func() { // after one run to warm up
			for range 20_000 {
				h.access(skewed(rng, 500), 256)
			}
		}); n != 0 {
			t.Errorf("%s: %v allocations", name, n)
		}
	}
}

// BenchmarkAccess includes the table's work, on 100,000 entries.
func BenchmarkAccess(b *testing.B) {
	const entries, weight = 100_000, 256
	for _, name := range slices.Sorted(maps.Keys(configs())) {
		b.Run(name, func(b *testing.B) {
			h, rng, hits := newHarness(b, configs()[name], entries*weight), rand.New(rand.NewPCG(1, 0)), 0
			for range 5 * entries {
				h.access(skewed(rng, entries), weight)
			}
			b.ReportAllocs()
			for b.Loop() {
				if h.access(skewed(rng, entries), weight) {
					hits++
				}
			}
			b.ReportMetric(100*float64(hits)/float64(b.N), "%hits")
		})
	}
}
