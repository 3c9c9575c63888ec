package content

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/elcache/elcache/wire"
)

const (
	seed = 1
	size = 3*wire.BlockSize + 1000
)

func check(p *Pattern, key uint64, offset, length int, pieces ...[]byte) error {
	var c Checker
	c.Expect(p, key, uint64(offset), uint64(length))
	for _, piece := range pieces {
		c.Feed(piece)
	}
	return c.Finish()
}

// nearEdge picks an offset around a stamp half of the time.
func nearEdge(r *rand.Rand) int {
	if r.IntN(2) == 0 {
		return r.IntN(size)
	}
	return max(r.IntN(4)*wire.BlockSize+r.IntN(2*StampSize)-StampSize/2, 0)
}

func TestAnyRangeCutAnywherePasses(t *testing.T) {
	t.Log("seed", seed)
	p, r := NewPattern(), rand.New(rand.NewPCG(seed, 0))
	for range 400 {
		v := Value{r.Uint64(), r.Uint64()}
		value := p.Append(nil, v, 0, size)
		at := []int{nearEdge(r), nearEdge(r), nearEdge(r), nearEdge(r)}
		slices.Sort(at)
		if err := check(p, v.Key, at[0], at[3]-at[0], value[at[0]:at[1]], value[at[1]:at[2]], value[at[2]:at[3]]); err != nil {
			t.Fatalf("%+v cut at %v: %v", v, at, err)
		}
	}
}

func TestEveryLengthIsAPrefix(t *testing.T) {
	p, v := NewPattern(), Value{1, 2}
	whole := p.Append(nil, v, 0, size)
	for _, n := range []int{0, 1, 15, 16, 17, wire.BlockSize, wire.BlockSize + 1, wire.BlockSize + 16, size} {
		if got := p.Append(nil, v, 0, uint64(n)); !bytes.Equal(got, whole[:n]) {
			t.Errorf("%d bytes are not the start of the value", n)
		}
	}
	if got := p.Append(nil, v, wire.BlockSize, size-wire.BlockSize); !bytes.Equal(got, whole[wire.BlockSize:]) {
		t.Error("the value differs when made from its second block on")
	}
}

func TestEveryFlippedBitOfASmallValueIsCaught(t *testing.T) {
	p, v := NewPattern(), Value{7, 99}
	for _, n := range []int{StampSize, 128} {
		value := p.Append(nil, v, 0, uint64(n))
		for bit := range 8 * n {
			value[bit/8] ^= 1 << (bit % 8)
			if check(p, v.Key, 0, n, value) == nil || check(p, v.Key, 0, n, value[:5], value[5:]) == nil {
				t.Errorf("bit %d of %d bytes passed", bit, n)
			}
			value[bit/8] ^= 1 << (bit % 8)
		}
	}
}

func TestBadRepliesAreCaught(t *testing.T) {
	const key, block = 7, wire.BlockSize
	p := NewPattern()
	of := func(key, generation uint64) []byte { return p.Append(nil, Value{key, generation}, 0, size) }
	good, next, sameVariant := of(key, 100), of(key, 101), of(key, 100+variants)
	for name, c := range map[string]struct {
		offset, length int
		pieces         [][]byte
	}{
		"empty":                        {0, size, nil},
		"short":                        {0, size, [][]byte{good[:size-1]}},
		"long":                         {0, size - 1, [][]byte{good}},
		"zeros":                        {0, size, [][]byte{make([]byte, size)}},
		"last byte wrong":              {0, size, [][]byte{good[:size-1], {^good[size-1]}}},
		"another key":                  {0, size, [][]byte{of(key+1, 100)}},
		"another key, no stamp":        {100, 50, [][]byte{of(key+1, 100)[100:150]}},
		"shifted by a byte":            {100, 50, [][]byte{good[101:151]}},
		"shifted by a block":           {100, 50, [][]byte{good[block+100 : block+150]}},
		"blocks swapped":               {0, 2 * block, [][]byte{good[block : 2*block], good[:block]}},
		"mixed at a block":             {0, size, [][]byte{good[:block], next[block:]}},
		"mixed, with the same variant": {0, size, [][]byte{good[:block], sameVariant[block:]}},
		"mixed within a block":         {0, 128, [][]byte{good[:64], next[64:128]}},
		"mixed, no stamp":              {100, 100, [][]byte{good[100:150], next[150:200]}},
		"mixed before the only stamp":  {block - 50, 100, [][]byte{good[block-50 : block], next[block : block+50]}},
	} {
		if check(p, key, c.offset, c.length, c.pieces...) == nil {
			t.Errorf("%s: passed", name)
		}
	}
}

func TestNoBlockRepeats(t *testing.T) {
	p, seen := NewPattern(), map[[StampSize]byte]bool{}
	for key := range uint64(4) {
		for generation := range uint64(2 * variants) {
			for block := range uint64(2 * wire.ChunkSize / wire.BlockSize) {
				stamp, _ := p.Block(nil, Value{Scramble(key), generation}, block*wire.BlockSize, wire.BlockSize)
				if seen[[StampSize]byte(stamp)] {
					t.Fatalf("key %d, generation %d, block %d repeats an earlier block", key, generation, block)
				}
				seen[[StampSize]byte(stamp)] = true
			}
		}
	}
}

func BenchmarkCheck(b *testing.B) {
	p, v := NewPattern(), Value{1, 2}
	value := p.Append(nil, v, 0, 256<<10)
	b.SetBytes(int64(len(value)))
	for b.Loop() {
		if err := check(p, v.Key, 0, len(value), value); err != nil {
			b.Fatal(err)
		}
	}
}
