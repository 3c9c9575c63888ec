package store

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
)

// overhead puts values until three times the memory has passed through it, so that
// the policy has its ghosts, and returns the memory for each byte of those that stay.
func overhead(t testing.TB, memory int, size func() int) float64 {
	r := newRig(t, Options{Memory: int64(memory), Shards: 1})
	defer r.stop()
	key := func(i int) string { return fmt.Sprintf("density/%08d", i) }
	var sizes []int
	for total := 0; total < 3*memory; {
		i, n := len(sizes), size()
		r.put(key(i), content(i, n), inMemory)
		r.want(key(i), content(i, n)) // ARC keeps ghosts only of what was read
		sizes, total = append(sizes, n), total+n
	}
	held := 0
	for i, n := range sizes {
		if r.has(key(i), content(i, n)) {
			held += n
		}
	}
	return float64(memory) / float64(held)
}

// anySize gives sizes from 1 KiB to 1 MiB, as many in each doubling.
func anySize() func() int {
	rng := rand.New(rand.NewPCG(1, 0))
	return func() int { return int(kib * math.Exp2(10*rng.Float64())) }
}

func TestMemoryHoldsWhatItSays(t *testing.T) {
	bulky(t)
	t.Parallel()
	for _, size := range []int{kib, 6500, 22_000, 33_000, 66_000, 200_000} {
		if got := overhead(t, 16*mib, func() int { return size }); got > 1.15 {
			t.Errorf("values of %d bytes take %.3f times their size", size, got)
		}
	}
	if got := overhead(t, 64*mib, anySize()); got > 1.15 {
		t.Errorf("values of all sizes take %.3f times their size", got)
	}
}

// BenchmarkDensity reports the memory that each byte of a value takes in a full pool.
func BenchmarkDensity(b *testing.B) {
	run := func(name string, size func() int) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				b.ReportMetric(overhead(b, 128*mib, size), "B/B")
			}
		})
	}
	for _, size := range []int{kib, 1072, 4 * kib, 6500, 8 * kib, 16 * kib, 22_000, 33_000, 66_000, 100 * kib, 140_000, 600_000, mib - 60_000, mib} {
		run(fmt.Sprint(size), func() int { return size })
	}
	run("mixed", anySize())
}
