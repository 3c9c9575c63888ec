package policy

import (
	"math/rand/v2"
	"testing"
)

func TestSketchNeverUndercountsWhileItGrows(t *testing.T) {
	s, rng, counts := newSketch(1<<20), rand.New(rand.NewPCG(1, 0)), map[uint64]uint64{}
	for range 50_000 { // too few for any halving
		key := skewed(rng, 5000) << 8 // as in one shard, some bits never vary
		counts[key]++
		s.add(key, 2*len(counts))
	}
	exact := 0
	for key, n := range counts {
		got, want := s.count(key), min(n, maxCount)
		if got < want {
			t.Fatalf("key %d counts %d, want at least %d", key, got, want)
		}
		if got == want {
			exact++
		}
	}
	if len(s.lines) <= firstLines || exact < len(counts)*9/10 {
		t.Errorf("%d lines, and %d of %d counts are exact", len(s.lines), exact, len(counts))
	}
}

func TestSketchAges(t *testing.T) {
	s := newSketch(1 << 20)
	for range 20 {
		s.add(1, 100)
	}
	for _, want := range []uint64{15, 7, 3, 1, 0} {
		if got := s.count(1); got != want {
			t.Fatalf("count is %d, want %d", got, want)
		}
		for range agePeriod * 100 {
			s.add(2, 100)
		}
	}
}

func TestSketchSize(t *testing.T) {
	for _, c := range []struct{ entries, weight, least, most int }{
		{3, 4 << 20, lineBytes, 4 << 10},
		{10_000, 4 << 20, 8 * 10_000, 16 * 10_000},
		{5_000_000, 100, 4_500_000, 5_000_000},
		{1, 32, lineBytes, lineBytes},
	} {
		p, err := New(Config{Name: "tinylfu"}, newHarness(t, Config{}, 1).t, int64(c.entries*c.weight))
		if err != nil {
			t.Fatal(err)
		}
		s := &p.(*tinyLFU).sketch
		for key := range uint64(100) {
			s.add(key, c.entries)
		}
		if size := len(s.lines) * lineBytes; size < c.least || size > c.most {
			t.Errorf("%+v: the sketch takes %d bytes", c, size)
		}
	}
}
