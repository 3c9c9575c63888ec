package packed

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/elcache/elcache/store/internal/arena"
)

func TestLittleIsLostAtAnyLength(t *testing.T) {
	for length := 1; length <= 4<<20; length++ {
		taken := (length + arena.BlockSize - 1) &^ (arena.BlockSize - 1)
		if size := int(SizeFor(length)); size != 0 {
			taken += size - arena.BlockSize
		}
		if taken < length || taken-length > max(length/15, minStep) {
			t.Fatalf("%d bytes take %d", length, taken)
		}
	}
}

func TestRowsMatchModel(t *testing.T) {
	type item struct {
		slot Slot
		data []byte
	}
	type pin struct {
		run  Run
		data []byte
	}
	a, err := arena.New(512, true)
	if err != nil {
		t.Fatal(err)
	}
	rng, noise := rand.New(rand.NewPCG(1, 0)), make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise) // documented never to fail
	p, lengths := New(a), []int{1, 7001, 9000, 32768, 33000, 60000}
	var items [120]item
	var pins [6]pin
	check := func(run Run, want []byte) {
		if !bytes.Equal(bytes.Join(run.Slices(nil, a), nil), want) {
			t.Fatalf("a run of %d bytes has changed", len(want))
		}
	}
	runOf := func(it *item) Run { return p.Run(SizeFor(len(it.data)), it.slot, len(it.data)) }
	for step := range 10_000 {
		owner := rng.IntN(len(items))
		switch it := &items[owner]; {
		case it.slot == 0 && (step/1000%2 == 0 || rng.IntN(8) == 0):
			it.data = noise[step:][:lengths[rng.IntN(len(lengths))]]
			size, cut := SizeFor(len(it.data)), rng.IntN(len(it.data))
			room, before := p.HasRoom(size), p.Blocks()
			it.slot = p.Add(size, uint64(owner), it.data[:cut], it.data[cut:])
			if grown := p.Blocks() - before; grown > 1 || room != (grown == 0) {
				t.Fatalf("HasRoom said %v, and Add took %d blocks", room, grown)
			}
		case it.slot == 0:
		case rng.IntN(2) == 0:
			old, from := &pins[rng.IntN(len(pins))], rng.IntN(len(it.data))
			check(old.run, old.data)
			old.run.Release(a)
			to := from + 1 + rng.IntN(len(it.data)-from)
			*old = pin{runOf(it).Cut(from, to), it.data[from:to]}
			old.run.Pin(a)
		default:
			check(runOf(it), it.data)
			p.Remove(SizeFor(len(it.data)), it.slot)
			*it = item{}
		}
		if step%50 != 0 {
			continue
		}
		for p.Compact(func(owner uint64, to Slot) { items[owner].slot = to }) {
		}
		used, want := map[Size]int{}, 0
		for _, it := range items {
			used[SizeFor(len(it.data))] += int(SizeFor(len(it.data)))
		}
		for _, n := range used {
			want += (n + arena.BlockSize - 1) / arena.BlockSize
		}
		if p.Blocks() != want {
			t.Fatalf("compacted rows hold %d blocks, want %d", p.Blocks(), want)
		}
	}
	for _, it := range items {
		if it.slot != 0 {
			p.Remove(SizeFor(len(it.data)), it.slot)
		}
	}
	for _, old := range pins {
		check(old.run, old.data)
		old.run.Release(a)
	}
	if err := a.Close(); err != nil {
		t.Error(err)
	}
}
