package workload

import (
	"math"
	"slices"
	"strings"
	"testing"
)

const seed = 1

func basic() Mix {
	return Mix{Keys: 100, Distribution: Uniform, Sizes: Size(128), Reads: 1, Seed: seed}
}

func draw(t *testing.T, m Mix, share Share, n int) []Op {
	t.Helper()
	t.Log("seed", m.Seed)
	plan, err := m.Plan()
	if err != nil {
		t.Fatal(err)
	}
	source, ops := plan.Source(share), make([]Op, n)
	for i := range ops {
		source.Next(&ops[i])
	}
	return ops
}

// expectShare allows five standard deviations.
func expectShare(t *testing.T, what string, ops []Op, want float64, is func(Op) bool) {
	t.Helper()
	var count float64
	for _, op := range ops {
		if is(op) {
			count++
		}
	}
	n := float64(len(ops))
	if math.Abs(count-want*n) > 5*math.Sqrt(n*want*(1-want))+0.5 {
		t.Errorf("%s: a share of %.5f, want %.5f", what, count/n, want)
	}
}

func TestUniformKeysAndReadShare(t *testing.T) {
	m := basic()
	m.First, m.Keys, m.Reads = 50, 10, 0.9
	ops := draw(t, m, Share{0, 1}, 50_000)
	for key := uint32(50); key < 60; key++ {
		expectShare(t, "one key", ops, 0.1, func(op Op) bool { return op.Key == key })
	}
	expectShare(t, "other keys", ops, 0, func(op Op) bool { return op.Key < 50 || op.Key >= 60 })
	expectShare(t, "puts", ops, 0.1, func(op Op) bool { return op.Put })
}

func TestZipfFollowsItsLaw(t *testing.T) {
	for _, skew := range []float64{0.5, 0.99, 1, 1.5} {
		m := basic()
		m.Keys, m.Distribution, m.Skew = 100_000, Zipf, skew
		below := make([]float64, m.Keys+1)
		for rank := range m.Keys {
			below[rank+1] = below[rank] + math.Pow(float64(rank+1), -skew)
		}
		ops := draw(t, m, Share{0, 1}, 100_000)
		for _, rank := range []uint32{1, 2, 10, 300, 5000, 60_000, 100_000} {
			expectShare(t, "the first ranks", ops, below[rank]/below[m.Keys], func(op Op) bool { return op.Key < rank })
		}
	}
}

func TestSharesFillEachKeyOnceWithNewContent(t *testing.T) {
	m := basic()
	m.Only = []uint32{3, 5, 8, 13, 21, 34, 55}
	m, pace := m.Fill()
	var keys []uint32
	generations := map[uint64]bool{}
	for range 2 { // with the same seed
		keys = nil
		for i := range 3 {
			share := Share{i, 3}
			for _, op := range draw(t, m, share, int(share.of(pace.Count))) {
				if !op.Put || generations[op.Value.Generation] {
					t.Fatalf("%+v is no put of new content", op)
				}
				keys, generations[op.Value.Generation] = append(keys, op.Key), true
			}
		}
	}
	if slices.Sort(keys); !slices.Equal(keys, m.Only) {
		t.Errorf("filled %v, want %v", keys, m.Only)
	}
}

func TestSizesAndRanges(t *testing.T) {
	for text, want := range map[string][]uint64{"1KiB": {1024}, "16, 2kB": {16, 2000}, "30-33": {30, 31, 32, 33}} {
		m := basic()
		var err error
		m.Sizes, err = ParseSizes(text)
		if err != nil {
			t.Fatal(err)
		}
		m.Range = 31
		sizeOf := map[uint32]uint64{}
		var sizes []uint64
		for _, op := range draw(t, m, Share{0, 1}, 2000) {
			if size, ok := sizeOf[op.Key]; ok && size != op.Size || op.Length != min(op.Size, 31) || op.Offset+op.Length > op.Size {
				t.Fatalf("%s: %+v changes its size or has a bad range", text, op)
			}
			sizeOf[op.Key], sizes = op.Size, append(sizes, op.Size)
		}
		if slices.Sort(sizes); !slices.Equal(slices.Compact(sizes), want) {
			t.Errorf("%s does not give the sizes %v", text, want)
		}
	}
	for _, text := range []string{"", "x", "15", "1TiB", "9-", "200-100", "100,", "100-200,300"} {
		if _, err := ParseSizes(text); err == nil {
			t.Errorf("%q passed", text)
		}
	}
}

func TestKeysOfOtherSizesDiffer(t *testing.T) {
	name := func(size uint64) string {
		m := basic()
		m.Prefix, m.Sizes = "pool/", Size(size)
		plan, err := m.Plan()
		if err != nil {
			t.Fatal(err)
		}
		return string(plan.AppendKey(nil, 0x1234abcd))
	}
	if a := name(128); a == name(129) || len(a) != len("pool/")+16 || !strings.HasPrefix(a, "pool/") || !strings.HasSuffix(a, "-1234abcd") {
		t.Errorf("the keys are %q and %q", a, name(129))
	}
}
