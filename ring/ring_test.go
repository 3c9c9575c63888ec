package ring

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

const virtualNodes = 150

func randomIDs(rng *rand.Rand, n int) []uint64 {
	ids := make([]uint64, n)
	for i := range ids {
		ids[i] = rng.Uint64()
	}
	return ids
}

// Clients in other languages depend on these values, which were computed with
// the C++ FarmHash library.
func TestGolden(t *testing.T) {
	for _, c := range []struct {
		id   uint64
		i    uint32
		want uint64
	}{
		{0x1, 0, 0x39037b1e859cfcda},
		{0x1, 149, 0xb0c391bbf30f291d},
		{0x123456789abcdef, 1, 0x8d877372eeb86e9a},
	} {
		if got := position(c.id, c.i); got != c.want {
			t.Errorf("virtual node %d of %#x is at %#016x, want %#016x", c.i, c.id, got, c.want)
		}
	}
	r := New([]uint64{1, 2, 3, 4, 5}, virtualNodes)
	for point, want := range map[uint64][]uint64{
		0x0000000000000000: {5, 3, 2},
		0x4000000000000000: {1, 2, 5},
		0x8000000000000000: {1, 4, 3},
		0xfedcba9876543210: {1, 2, 4},
		0xffffffffffffffff: {5, 3, 2},
	} {
		if got := r.Owners(nil, point, 3); !slices.Equal(got, want) {
			t.Errorf("owners of %#x are %v, want %v", point, got, want)
		}
	}
}

// The model ranks members by how far clockwise their nearest virtual node is.
func TestOwnersMatchModel(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 0))
	ids := randomIDs(rng, 7)
	r := New(ids, 5)
	points := append(randomIDs(rng, 500), 0, math.MaxUint64)
	for _, p := range r.positions {
		points = append(points, p-1, p, p+1)
	}
	for _, point := range points {
		nearest := map[uint64]uint64{}
		var distances, want []uint64
		for _, id := range ids {
			d := uint64(math.MaxUint64)
			for i := range uint32(5) {
				d = min(d, position(id, i)-point)
			}
			nearest[d], distances = id, append(distances, d)
		}
		slices.Sort(distances)
		for _, d := range distances {
			want = append(want, nearest[d])
		}
		for n := range len(ids) + 2 {
			if got := r.Owners(nil, point, n); !slices.Equal(got, want[:min(n, len(ids))]) {
				t.Fatalf("%d owners of %#x are %x, want the first of %x", n, point, got, want)
			}
		}
	}
}

func TestOrderAndRepeatsDoNotMatter(t *testing.T) {
	input := []uint64{3, 1, 2, 3}
	a, b := New(input, virtualNodes), New([]uint64{1, 2, 3}, virtualNodes)
	if a.Len() != 3 || !slices.Equal(a.positions, b.positions) || !slices.Equal(a.ids, b.ids) {
		t.Error("the rings differ")
	}
	if !slices.Equal(input, []uint64{3, 1, 2, 3}) {
		t.Errorf("New changed its input to %v", input)
	}
}

func TestSmallRings(t *testing.T) {
	empty, one := New[uint64](nil, virtualNodes), New([]uint64{7}, 0)
	if got := empty.Owners(nil, 1, 2); len(got) != 0 || empty.Len() != 0 || empty.Share(7, 1) != 0 {
		t.Errorf("the empty ring has owners %v, %d members and share %v", got, empty.Len(), empty.Share(7, 1))
	}
	if got := one.Owners([]uint64{7}, 1, 2); !slices.Equal(got, []uint64{7, 7}) {
		t.Errorf("appending the only owner to [7] gave %v", got)
	}
	if got := [...]float64{one.Share(7, 1), one.Share(7, 0), one.Share(8, 1)}; got != [...]float64{1, 0, 0} {
		t.Errorf("shares are %v", got)
	}
}

func TestOwnersDoesNotAllocate(t *testing.T) {
	r, dst := New([]uint64{1, 2, 3}, virtualNodes), make([]uint64, 0, 2)
	if n := testing.AllocsPerRun(100, func() { r.Owners(dst, 12345, 2) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestShareMatchesSampling(t *testing.T) {
	const samples = 50_000
	rng := rand.New(rand.NewPCG(2, 0))
	ids := randomIDs(rng, 5)
	r := New(ids, 3) // uneven, so that the shares differ
	owned := map[uint64]float64{}
	for range samples {
		for _, id := range r.Owners(nil, rng.Uint64(), 2) {
			owned[id] += 1.0 / samples
		}
	}
	sum := 0.0
	for _, id := range ids {
		share := r.Share(id, 2)
		sum += share
		if math.Abs(share-owned[id]) > 0.01 {
			t.Errorf("share is %.3f, but %.3f of the samples were owned", share, owned[id])
		}
	}
	if math.Abs(sum-2) > 1e-9 {
		t.Errorf("shares add up to %v, want 2", sum)
	}
}

// balance returns the standard deviation of the members' shares with two
// replicas, and the largest share, both relative to an even share.
func balance(rng *rand.Rand, members int) (deviation, largest float64) {
	ids := randomIDs(rng, members)
	r := New(ids, virtualNodes)
	for _, id := range ids {
		load := r.Share(id, 2) * float64(members) / 2
		deviation += (load - 1) * (load - 1) / float64(members)
		largest = max(largest, load)
	}
	return math.Sqrt(deviation), largest
}

func TestBalance(t *testing.T) {
	for _, members := range []int{3, 10, 50} {
		if deviation, largest := balance(rand.New(rand.NewPCG(3, 0)), members); deviation > 0.08 || largest > 1.2 {
			t.Errorf("%d members: deviation %.3f, largest share %.3f", members, deviation, largest)
		}
	}
}

func TestJoinMovesOnlyTheNewShare(t *testing.T) {
	const samples = 20_000
	rng := rand.New(rand.NewPCG(4, 0))
	ids := randomIDs(rng, 4)
	before, after := New(ids[:3], virtualNodes), New(ids, virtualNodes)
	moved := 0.0
	for range samples {
		point := rng.Uint64()
		old, now := before.Owners(nil, point, 2), after.Owners(nil, point, 2)
		kept := slices.DeleteFunc(now, func(id uint64) bool { return id == ids[3] })
		if !slices.Equal(kept, old[:len(kept)]) {
			t.Fatalf("point %#x moved between old members: %x, then %x", point, old, kept)
		}
		moved += float64(len(old)-len(kept)) / (2 * samples)
	}
	if math.Abs(moved-0.25) > 0.04 {
		t.Errorf("%.3f of the copies moved, want about a quarter", moved)
	}
}

func eachSize(b *testing.B, run func(b *testing.B, rng *rand.Rand, members int)) {
	for _, members := range []int{3, 10, 100, 1000} {
		b.Run(fmt.Sprint(members), func(b *testing.B) { run(b, rand.New(rand.NewPCG(5, 0)), members) })
	}
}

func BenchmarkOwners(b *testing.B) {
	eachSize(b, func(b *testing.B, rng *rand.Rand, members int) {
		r, dst := New(randomIDs(rng, members), virtualNodes), make([]uint64, 0, 2)
		b.ReportAllocs()
		for b.Loop() {
			r.Owners(dst, rng.Uint64(), 2)
		}
	})
}

func BenchmarkNew(b *testing.B) {
	eachSize(b, func(b *testing.B, rng *rand.Rand, members int) {
		ids := randomIDs(rng, members)
		for b.Loop() {
			New(ids, virtualNodes)
		}
	})
}

// BenchmarkBalance reports the means over b.N random clusters.
func BenchmarkBalance(b *testing.B) {
	eachSize(b, func(b *testing.B, rng *rand.Rand, members int) {
		var deviations, largests float64
		for b.Loop() {
			deviation, largest := balance(rng, members)
			deviations, largests = deviations+deviation, largests+largest
		}
		b.ReportMetric(100*deviations/float64(b.N), "%deviation")
		b.ReportMetric(largests/float64(b.N), "largest/even")
	})
}
