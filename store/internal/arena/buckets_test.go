package arena

import (
	"math/rand/v2"
	"testing"
)

// stack is a hash table whose entries are the numbers from 1 to its length.
type stack struct {
	Buckets
	next []uint32
}

func newStack(tb testing.TB, seed uint64) *stack {
	s := &stack{Buckets: NewBuckets(newArena(tb, 128)), next: []uint32{0}}
	s.seed = seed
	tb.Cleanup(s.Close)
	return s
}

func (s *stack) Link(entry uint32) (uint64, *uint32) { return uint64(entry), &s.next[entry] }

// find returns the field that points at entry, or ends its chain.
func (s *stack) find(entry uint32) *uint32 {
	p := s.Head(uint64(entry))
	for *p != 0 && *p != entry {
		p = &s.next[*p]
	}
	return p
}

func (s *stack) resize(n int) {
	for len(s.next)-1 != n {
		if top := uint32(len(s.next) - 1); int(top) < n {
			head := s.Head(uint64(top + 1))
			s.next, *head = append(s.next, *head), top+1
		} else {
			*s.find(top) = s.next[top]
			s.next = s.next[:top]
		}
		s.Fit(len(s.next)-1, s)
	}
}

// walk counts how often each entry is met, and calls between after each step.
func (s *stack) walk(between func()) map[uint32]int {
	met := map[uint32]int{}
	for cursor := uint64(0); ; between() {
		var entry uint32
		for entry, cursor = s.Next(cursor); entry != 0; entry = s.next[entry] {
			met[entry]++
		}
		if cursor == 0 {
			return met
		}
	}
}

func TestBucketsGrowAndShrink(t *testing.T) {
	s := newStack(t, 1)
	for _, n := range []int{0, 1, 2, 3, 5, 64, 65, 1000, 40_000, 9000, 100, 0} {
		s.resize(n)
		if buckets := s.heads.Len(); buckets < n || buckets > 2*n+64 || s.Blocks() != (buckets*4+BlockSize-1)/BlockSize {
			t.Fatalf("%d entries have %d buckets in %d blocks", n, buckets, s.Blocks())
		}
		met := s.walk(func() {})
		for entry := uint32(1); int(entry) <= n; entry++ {
			if *s.find(entry) != entry || met[entry] != 1 {
				t.Fatalf("entry %d of %d: found %d, and met %d times", entry, n, *s.find(entry), met[entry])
			}
		}
	}
}

func TestWalkSurvivesResizing(t *testing.T) {
	for seed := range uint64(200) {
		rng, s := rand.New(rand.NewPCG(seed, 0)), newStack(t, seed)
		kept := 1 + rng.IntN(100)
		s.resize(kept + rng.IntN(2)*rng.IntN(600))
		met := s.walk(func() {
			if rng.IntN(20) == 0 {
				s.resize(kept + rng.IntN(2)*rng.IntN(600))
			}
		})
		for entry := range uint32(kept) {
			if met[entry+1] == 0 {
				t.Fatalf("seed %d: the walk missed entry %d", seed, entry+1)
			}
		}
	}
}

func BenchmarkBucketsFind(b *testing.B) {
	const n = 1 << 20
	s := newStack(b, 1)
	s.resize(n)
	for i := uint32(0); b.Loop(); i++ {
		s.find(i*7919%n + 1)
	}
}
