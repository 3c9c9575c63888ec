package hashmap

import (
	"math/rand/v2"
	"testing"
)

func TestAMapAgreesWithGosOwn(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for _, size := range []int{1, 7, 40, 1000} {
		hashes := make([]uint64, size)
		for i := 1; i < size; i++ { // the first is 0
			hashes[i] = random.Uint64() << 4
		}
		var m Map[int]
		want := map[uint64]*int{}
		for step := range 50000 {
			hash := hashes[random.IntN(size)]
			switch random.IntN(5) {
			case 0, 1:
				want[hash] = new(step)
				m.Set(hash, want[hash])
			case 2, 3:
				delete(want, hash)
				m.Delete(hash)
			default:
				m.Trim()
			}
			other := hashes[random.IntN(size)]
			if m.Get(hash) != want[hash] || m.Get(other) != want[other] || m.Len() != len(want) {
				t.Fatalf("%d hashes, step %d: the maps differ at %#x or %#x, or in their lengths %d and %d", size, step, hash, other, m.Len(), len(want))
			}
		}
	}
}
