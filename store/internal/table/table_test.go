package table

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/elcache/elcache/store/internal/arena"
)

// newTable returns a table on poisoned memory, and fails the test if it leaks.
func newTable(tb testing.TB) *Table {
	tb.Helper()
	a, err := arena.New(4096, true)
	if err != nil {
		tb.Fatal(err)
	}
	t := New(a)
	tb.Cleanup(func() {
		t.Close()
		if err := a.Close(); err != nil {
			tb.Error(err)
		}
	})
	return t
}

func TestEverySizeGetsTheSmallestSlotThatFits(t *testing.T) {
	for size := range MaxData + 1 {
		for timed, need := range map[bool]int{false: nodeSize + size, true: nodeSize + timerSize + size} {
			s := ShapeFor(size, timed)
			if s.Bytes() < need || s.Bytes()%align != 0 || (s.class > 0 && slotSize(s.class-1) >= need) {
				t.Fatalf("%d bytes get a slot of %d", need, s.Bytes())
			}
		}
	}
}

func TestCompactFreesAllThatItCan(t *testing.T) {
	tab, shape := newTable(t), ShapeFor(96, false)
	perBlock := arena.BlockSize / shape.Bytes()
	for hash := range uint64(10 * perBlock) {
		tab.Add(hash, shape, 1)
	}
	if tab.held != 10 || tab.HasRoom(shape) || tab.Compact() {
		t.Fatalf("%d blocks, or holes in them", tab.held)
	}
	for hash := range uint64(10 * perBlock) {
		if hash%5 != 0 {
			tab.Remove(tab.Find(hash))
		}
	}
	freed := 0
	for tab.Compact() {
		freed++
	}
	if freed != 8 || tab.held != 2 {
		t.Errorf("%d blocks were freed and %d are left, want 8 and 2", freed, tab.held)
	}
}

func TestColdestGetsPastPinnedEntries(t *testing.T) {
	tab := newTable(t)
	var last Ref
	for hash := range uint64(3*pinnedScan + 1) {
		last = tab.Add(hash, ShapeFor(0, false), 1)
		tab.Node(last).Pins = 1
		tab.PushFront(1, last)
	}
	tab.Node(last).Pins = 0
	for _, want := range []Ref{0, 0, 0, last, last} {
		if got := tab.Coldest(1); got != want {
			t.Fatalf("got %d, want %d", got, want)
		}
	}
}

// due returns the hashes that fire by now, and the number of steps taken.
func due(t *Table, now uint32) (hashes []uint64, steps int) {
	for ; ; steps++ {
		r, done := t.Due(now)
		if r != 0 {
			hashes = append(hashes, t.Node(r).Hash)
		}
		if done {
			return hashes, steps
		}
	}
}

func TestClockJumpsCostFewSteps(t *testing.T) {
	tab := newTable(t)
	seconds := []uint32{1, 64, 1_800_000_000, math.MaxUint32}
	for _, second := range seconds {
		tab.Schedule(tab.Add(uint64(second), ShapeFor(0, true), 1), second, 0)
	}
	for _, second := range seconds {
		early, before := due(tab, second-1)
		fired, after := due(tab, second)
		if len(early) != 0 || len(fired) != 1 || fired[0] != uint64(second) || before+after > 3*levels {
			t.Errorf("second %d: %v fired early and %v on time, in %d steps", second, early, fired, before+after)
		}
	}
}

const benchEntries = 1 << 20

func filled(b *testing.B) *Table {
	t := newTable(b)
	for hash := range uint64(benchEntries) {
		t.PushFront(1, t.Add(hash, ShapeFor(128, true), 1))
	}
	b.ReportAllocs()
	return t
}

func BenchmarkFindAndTouch(b *testing.B) {
	t := filled(b)
	for b.Loop() {
		t.PushFront(1, t.Find(rand.Uint64N(benchEntries)))
	}
}

func BenchmarkEvictAndAdd(b *testing.B) {
	t := filled(b)
	for hash := uint64(benchEntries); b.Loop(); hash++ {
		t.Remove(t.Coldest(1))
		t.PushFront(1, t.Add(hash, ShapeFor(128, true), 1))
	}
}

func BenchmarkExpireAndSchedule(b *testing.B) {
	t, now := filled(b), uint32(0)
	for r := t.Back(1); r != 0; r = t.Warmer(r) {
		t.Schedule(r, rand.Uint32N(3600), now)
	}
	for b.Loop() {
		r, done := t.Due(now)
		for ; r == 0; r, done = t.Due(now) {
			if done {
				now++
			}
		}
		t.Schedule(r, now+3600, now)
	}
}
