package histogram

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func TestQuantilesAgreeWithSorting(t *testing.T) {
	const seed, n = 1, 20_000
	t.Log("seed", seed)
	r := rand.New(rand.NewPCG(seed, 0))
	var halves [2]Histogram
	all := make([]time.Duration, n)
	for i := range all {
		all[i] = time.Duration(math.Exp2(r.Float64() * 40))
		halves[i%2].Add(all[i], 1)
	}
	h := &halves[0]
	h.Merge(&halves[1])
	slices.Sort(all)
	for _, q := range []float64{0, 0.01, 0.1, 0.18, 0.2, 0.5, 0.9, 0.99, 0.999, 1} {
		want := all[max(int(math.Ceil(q*n))-1, 0)]
		if got := h.Quantile(q); got < want || got > want+want/100 {
			t.Errorf("quantile %v is %v, want %v or up to 1%% more", q, got, want)
		}
	}
	if h.Max() != all[n-1] {
		t.Errorf("max is %v, want %v", h.Max(), all[n-1])
	}
}

func TestEdges(t *testing.T) {
	var h Histogram
	if got := h.Quantile(0.5); got != 0 {
		t.Errorf("the median of nothing is %v", got)
	}
	h.Add(-time.Second, 1)
	h.Add(100, 98)
	h.Add(100*time.Hour, 1)
	for q, want := range map[float64]time.Duration{0.01: 0, 0.02: 100, 0.99: 100, 0.995: 100 * time.Hour} {
		if got := h.Quantile(q); got != want {
			t.Errorf("quantile %v is %v, want %v", q, got, want)
		}
	}
}
