package farmvec

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/dgryski/go-farm"
)

// widths returns each way to hash that this processor has.
func widths() []int {
	return slices.DeleteFunc([]int{1, 4, 8}, func(lanes int) bool { return lanes > usableLanes() })
}

func noise(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b) // documented never to fail
	return b
}

func wantAsFarm(t *testing.T, blocks [][]byte) {
	t.Helper()
	want := []byte("kept")
	for _, b := range blocks {
		lo, hi := farm.Fingerprint128(b)
		want = appendSum(want, lo, hi)
	}
	for _, lanes := range widths() {
		if got := appendWith(lanes, []byte("kept"), blocks); !bytes.Equal(got, want) {
			t.Fatalf("%d blocks in %d lanes give\n%x, and go-farm\n%x", len(blocks), lanes, got, want)
		}
	}
}

func TestAnyBlocksHashAsInGoFarm(t *testing.T) {
	t.Logf("this processor has %d lanes", usableLanes())
	rng := rand.New(rand.NewPCG(1, 0))
	sources := [][]byte{noise(4 << 20), make([]byte, 2*BlockSize), bytes.Repeat([]byte{0xFF}, 2*BlockSize)}
	for range 60 {
		blocks := make([][]byte, rng.IntN(3*MaxLanes))
		for i := range blocks {
			source, size := sources[max(rng.IntN(10)-7, 0)], BlockSize
			if rng.IntN(12) == 0 {
				size = []int{0, BlockSize - 1, BlockSize + 1, rng.IntN(BlockSize)}[rng.IntN(4)]
			}
			blocks[i] = source[rng.IntN(len(source)-size):][:size] // at any alignment
		}
		wantAsFarm(t, blocks)
	}
}

func TestAppendDoesNotAllocate(t *testing.T) {
	blocks, dst := slices.Collect(slices.Chunk(noise(9*BlockSize), BlockSize)), make([]byte, 0, 9*16)
	if n := testing.AllocsPerRun(5, func() { Append(dst, blocks) }); n > 0 {
		t.Errorf("%v allocations", n)
	}
}

// BenchmarkAppend hashes as much as fits in a core's cache, and far more.
func BenchmarkAppend(b *testing.B) {
	for _, size := range []int{MaxLanes * BlockSize, 256 << 20} {
		blocks := slices.Collect(slices.Chunk(noise(size), BlockSize))
		dst := make([]byte, 0, 16*len(blocks))
		for _, lanes := range widths() {
			b.Run(fmt.Sprintf("KiB=%d/lanes=%d", size>>10, lanes), func(b *testing.B) {
				b.SetBytes(int64(size))
				for b.Loop() {
					appendWith(lanes, dst, blocks)
				}
			})
		}
	}
}
