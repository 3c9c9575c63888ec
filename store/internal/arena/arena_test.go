package arena

import (
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"unsafe"
)

// newArena returns a poisoning arena, and fails the test if a block leaks.
func newArena(tb testing.TB, blocks int) *Arena {
	tb.Helper()
	a, err := New(blocks, true)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() {
		if err := a.Close(); err != nil {
			tb.Error(err)
		}
	})
	return a
}

func expectPanic(t *testing.T, want string, f func()) {
	t.Helper()
	defer func() {
		if got := recover(); got != want {
			t.Errorf("got panic %v, want %q", got, want)
		}
	}()
	f()
}

func TestLifeOfABlock(t *testing.T) {
	a := newArena(t, 2)
	b := a.Alloc()
	p := a.Bytes(b)
	if b == 0 || cap(p) != BlockSize || uintptr(unsafe.Pointer(&p[0]))%4096 != 0 {
		t.Fatalf("block %d has %d bytes at %p", b, cap(p), p)
	}
	p[0] = 1
	a.Pin(b)
	a.Release(b)
	if a.InUse() != 1 || p[0] != 1 || a.Close() == nil {
		t.Fatal("a pinned block was let go")
	}
	a.Release(b)
	if a.InUse() != 0 || p[0] == 1 {
		t.Fatal("the block was not freed and poisoned")
	}
	if again := a.Alloc(); again != b {
		t.Errorf("block %d was touched while %d was free", again, b)
	}
	last := a.Alloc()
	a.Bytes(last)[BlockSize-1] = 1
	expectPanic(t, "arena: out of blocks", func() { a.Alloc() })
	a.Release(last)
	a.Release(b)
	expectPanic(t, "arena: block released twice", func() { a.Release(b) })
}

func TestViewsShareMemory(t *testing.T) {
	a := newArena(t, 1)
	b := a.Alloc()
	defer a.Release(b)
	*At[Block](a, b, 8) = 77
	if got := Blocks(a.Bytes(b)[:12]); !slices.Equal(got, []Block{0, 0, 77}) || *As[Block](a.Bytes(b)[8:]) != 77 {
		t.Errorf("the views differ: %v", got)
	}
}

func TestNoBlockHasTwoOwners(t *testing.T) {
	const workers, each = 4, 3
	a := newArena(t, workers*each)
	var wg sync.WaitGroup
	for worker := range byte(workers) {
		wg.Go(func() {
			for range 500 {
				var held [each]Block
				for i := range held {
					held[i] = a.Alloc()
					a.Bytes(held[i])[0] = worker
				}
				for _, b := range held {
					if got := a.Bytes(b)[0]; got != worker {
						t.Errorf("worker %d finds %#x in its block", worker, got)
					}
					a.Release(b)
				}
			}
		})
	}
	wg.Wait()
}

func TestVectorMatchesSlice(t *testing.T) {
	type element [125]uint64 // does not divide a block
	const perBlock = BlockSize / 1000
	for seed := range uint64(5) {
		a, rng := newArena(t, 16), rand.New(rand.NewPCG(seed, 0))
		v := NewVector[element](a)
		var want []element
		var places []*element
		for range 40 {
			n := max(rng.IntN(8)*perBlock+rng.IntN(3)-1, 0)
			for len(want) < n {
				e := element{0: rng.Uint64(), 124: rng.Uint64()}
				v.Push(e)
				want, places = append(want, e), append(places, v.At(len(want)))
			}
			for ; len(want) > n; want = want[:len(want)-1] {
				if v.Pop() != want[len(want)-1] {
					t.Fatalf("seed %d: popped the wrong element at %d", seed, len(want)-1)
				}
			}
			places = places[:n]
			if blocks := (n + perBlock - 1) / perBlock; v.Len() != n || v.Blocks() != blocks || a.InUse() != blocks {
				t.Fatalf("seed %d: %d elements in %d blocks, want %d in %d", seed, v.Len(), a.InUse(), n, blocks)
			}
			for i := range want {
				if v.At(i) != places[i] || *v.At(i) != want[i] {
					t.Fatalf("seed %d: element %d moved or changed", seed, i)
				}
			}
		}
		v.Clear()
	}
}

func BenchmarkAllocRelease(b *testing.B) {
	a := newArena(b, 1)
	a.poison = false
	for b.Loop() {
		a.Release(a.Alloc())
	}
}

func BenchmarkPinRelease(b *testing.B) {
	a := newArena(b, 1)
	block := a.Alloc()
	defer a.Release(block)
	for b.Loop() {
		a.Pin(block)
		a.Release(block)
	}
}

func BenchmarkVectorAt(b *testing.B) {
	const n = 1 << 16
	v := NewVector[uint32](newArena(b, 4))
	defer v.Clear()
	for range n {
		v.Push(0)
	}
	for i := 0; b.Loop(); i++ {
		*v.At(i * 7919 % n)++
	}
}
