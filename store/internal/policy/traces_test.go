package policy

import (
	"bufio"
	"compress/gzip"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// loadTrace reads lines of KEY, or of KEY BYTES for a run of 512-byte blocks.
func loadTrace(t *testing.T, name string) (keys []uint64) {
	dir := os.Getenv("ELCACHE_TRACES")
	if dir == "" {
		t.Skip("set ELCACHE_TRACES to the directory of the traces named in docs/reference/policies.md")
	}
	f, err := os.Open(filepath.Join(dir, name+".txt.gz"))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = f.Close() }() // only read
	z, err := gzip.NewReader(f)
	if err != nil {
		t.Fatal(err)
	}
	number := func(s string) uint64 {
		n, err := strconv.ParseUint(s, 10, 64)
		if err != nil {
			t.Fatal(err)
		}
		return n
	}
	lines := bufio.NewScanner(z)
	for lines.Scan() {
		first, size, extent := strings.Cut(lines.Text(), " ")
		key, blocks := number(first), uint64(1)
		if extent {
			blocks = number(size) / 512
		}
		for i := range blocks {
			keys = append(keys, key+i)
		}
	}
	if err := lines.Err(); err != nil {
		t.Fatal(err)
	}
	return keys
}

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
			keys := loadTrace(t, trace)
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
