package policy

import (
	"math"
	"slices"
	"testing"

	"github.com/elcache/elcache/store/testdata/traces"
)

func TestPublishedHitRatios(t *testing.T) {
	type ratios map[string]float64
	// The published 2Q was tuned for each size.
	tolerance := ratios{"lru": 0.15, "arc": 0.15, "2q": 1.5}
	for trace, sizes := range map[string]map[int]ratios{
		"oltp":       {1000: {"lru": 32.83, "arc": 38.93, "2q": 40.48}, 5000: {"lru": 53.65, "arc": 55.25, "2q": 55.70}},
		"p3-extents": {32768: {"lru": 3.57, "arc": 17.12}},
		"web12":      {1200: {"lru": 66.85, "arc": 69.43}},
	} {
		t.Run(trace, func(t *testing.T) {
			keys := traces.Load(t, trace)
			for entries, published := range sizes {
				for name, want := range published {
					hits, err := Replay(Config{Name: name}, entries, slices.Values(keys))
					got := 100 * float64(hits) / float64(len(keys))
					t.Logf("%s with %d entries: %.2f%%, published %.2f%%", name, entries, got, want)
					if err != nil || math.Abs(got-want) > tolerance[name] {
						t.Errorf("%s with %d entries is off by %.2f points (error: %v)", name, entries, got-want, err)
					}
				}
			}
		})
	}
}
