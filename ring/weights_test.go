package ring

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

// weighted returns the ring of the members 1, 2 and so on, with the given weights.
func weighted(virtualNodes int, weights ...uint32) *Ring[uint64] {
	var ids []uint64
	for i := range weights {
		ids = append(ids, uint64(i+1))
	}
	return NewWeighted(ids, virtualNodes, func(id uint64) uint32 { return weights[id-1] })
}

func TestAWeightSetsTheNumberOfPositions(t *testing.T) {
	for weight, count := range map[uint32]uint32{0: 150, 1000: 150, 2500: 375, 999: 149, 1: 1, 100_000: 15_000} {
		var want []uint64
		for i := range count {
			want = append(want, position(1, i))
		}
		slices.Sort(want)
		if got := weighted(virtualNodes, weight).positions; !slices.Equal(got, want) {
			t.Errorf("a weight of %d gives %d positions, want the first %d", weight, len(got), count)
		}
	}
}

func TestSharesFollowTheWeights(t *testing.T) {
	weights := []uint32{500, 1000, 2500, 4000}
	shares := weighted(2000, weights...).Shares(1)
	for i, weight := range weights {
		if got, want := shares[uint64(i+1)], float64(weight)/8000; math.Abs(got/want-1) > 0.1 {
			t.Errorf("a weight of %d has a share of %.3f, want about %.3f", weight, got, want)
		}
	}
}

func TestSharesAddUpToTheCopies(t *testing.T) {
	r := weighted(virtualNodes, 10, 1000, 100_000)
	for n := range 5 {
		var sum float64
		for _, share := range r.Shares(n) {
			sum += share
		}
		if math.Abs(sum-float64(min(n, 3))) > 1e-9 {
			t.Errorf("the shares of %d copies add up to %v", n, sum)
		}
	}
	if shares := weighted(virtualNodes).Shares(2); len(shares) > 0 {
		t.Errorf("an empty ring has the shares %v", shares)
	}
}

func TestAHigherWeightMovesDataOnlyToItsMember(t *testing.T) {
	before, after := weighted(virtualNodes, 0, 0, 0, 0, 500), weighted(virtualNodes, 0, 0, 3000, 0, 500)
	points, moved := randomIDs(rand.New(rand.NewPCG(1, 0)), 20_000), 0
	for _, point := range points {
		was := before.Owners(nil, point, 2)
		for _, id := range after.Owners(nil, point, 2) {
			if slices.Contains(was, id) {
				continue
			}
			if id != 3 {
				t.Fatalf("the point %#x moved to member %d", point, id)
			}
			moved++
		}
	}
	if got, want := float64(moved)/float64(len(points)), after.Share(3, 2)-before.Share(3, 2); want <= 0 || math.Abs(got-want) > 0.02 {
		t.Errorf("%.3f of the points moved, for a gain of %.3f", got, want)
	}
}
