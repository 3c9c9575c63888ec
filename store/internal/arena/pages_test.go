package arena

import (
	"math/rand/v2"
	"slices"
	"testing"
)

const chunkBlocks = 2 * pageBlocks

func always(PageID) bool { return true }

// splice sends a block until it is spliced, and reports whether that happens.
func splice(a *Arena, b Block) bool {
	for range copiesBeforeSplice + 1 {
		if a.AllowSplice(a.Bytes(b), always) {
			return true
		}
	}
	return false
}

func TestChunksThatArriveTogetherGetPagesOfTheirOwn(t *testing.T) {
	a := newArena(t, 1<<14)
	var chunks [3][]Block
	var small []Block
	for count := 1; count <= chunkBlocks; count++ {
		for i := range chunks {
			chunks[i] = a.Extend(chunks[i], count, chunkBlocks)
		}
		small = append(small, a.Alloc())
	}
	for _, list := range chunks {
		for i, b := range list {
			if int(b%pageBlocks) != i%pageBlocks || b/pageBlocks != list[i/pageBlocks*pageBlocks]/pageBlocks {
				t.Fatalf("a chunk has the blocks %v", list)
			}
		}
		a.Release(list...)
	}
	a.Release(small...)
}

func TestStalledUploadsKeepNoPageFromOthers(t *testing.T) {
	const uploads = 500
	a := newArena(t, uploads+1)
	for range uploads {
		defer a.Release(a.Extend(nil, 1, chunkBlocks)...)
		if a.pages.spare >= a.slack+pageBlocks {
			t.Fatalf("%d blocks are spare beside %d", a.pages.spare, a.InUse())
		}
	}
}

func TestWhatMayBeSpliced(t *testing.T) {
	a := newArena(t, 1<<12)
	rewritten, shared, own := a.Alloc(), a.Extend(nil, 2, 2), a.Extend(nil, pageBlocks, pageBlocks)
	defer a.Release(slices.Concat([]Block{rewritten}, shared, own)...)
	if got := a.AllowSplice(a.Bytes(own[0]), always); got != (discardDetaches && a.hasHugePages) {
		t.Errorf("the first send from a chunk's own page gives %v", got)
	}
	if a.AllowSplice(a.Bytes(shared[0]), always) || splice(a, shared[0]) != discardDetaches {
		t.Error("a block on a shared page is to be spliced after many copies, and not before")
	}
	across := a.mem[int(own[0])*BlockSize+1:][:BlockSize]
	if splice(a, rewritten) || a.AllowSplice(make([]byte, BlockSize), always) || a.AllowSplice(across, always) || a.AllowSplice(nil, always) {
		t.Error("memory that may be written again was spliced")
	}
	if a.AllowSplice(a.Bytes(own[0]), func(PageID) bool { return false }) {
		t.Error("a page that was not admitted was spliced")
	}
}

func TestRandomUseKeepsTheBounds(t *testing.T) {
	const size = 1 << 10
	type holder struct {
		list []Block
		most int
	}
	for seed := range uint64(3) {
		a, rng := newArena(t, size), rand.New(rand.NewPCG(seed, 1))
		a.poison = false // no memory is touched
		var holders []holder
		peak := 0
		for range 3000 {
			i, room := rng.IntN(len(holders)+1), a.InUse() < size/2
			switch op := rng.IntN(20); {
			case op == 0:
				if err := a.Trim(rng.IntN(2) == 0); err != nil {
					t.Fatal(err)
				}
			case op < 3 && room:
				holders = append(holders, holder{[]Block{a.Alloc()}, 1})
			case op < 6 && room:
				most := []int{2, 16, 40, chunkBlocks}[rng.IntN(4)]
				holders = append(holders, holder{a.Extend(nil, 1+rng.IntN(most), most), most})
			case i == len(holders):
			case op < 12 && room:
				h := &holders[i]
				h.list = a.Extend(h.list, min(len(h.list)+rng.IntN(40), h.most), h.most)
			case op < 15:
				for _, b := range holders[i].list {
					splice(a, b)
				}
			default: // a reader may keep some of the blocks
				list := holders[i].list
				kept := rng.IntN(2) * rng.IntN(len(list))
				a.Release(list[kept:]...)
				holders[i] = holder{list[:kept], kept}
				holders = slices.DeleteFunc(holders, func(h holder) bool { return h.most == 0 })
			}
			peak = max(peak, a.InUse())
			held := make([]blockMask, len(a.pages.all))
			for _, h := range holders {
				for _, b := range h.list {
					if (held[b/pageBlocks]|a.pages.of(b).free())&(1<<(b%pageBlocks)) != 0 {
						t.Fatalf("seed %d: block %d is given out twice", seed, b)
					}
					held[b/pageBlocks] |= 1 << (b % pageBlocks)
				}
			}
			checkPages(t, a, held, peak)
		}
		for _, h := range holders {
			a.Release(h.list...)
		}
	}
}

func checkPages(t *testing.T, a *Arena, held []blockMask, peak int) {
	t.Helper()
	var counted pageTable
	inUse, free := 0, 0
	for i := range a.pages.all {
		p := &a.pages.all[i]
		counted.tally(p, 1)
		inUse, free = inUse+held[i].count(), free+p.free().count()
		for reusable := p.idle; reusable != 0; {
			if b := p.block(reusable.takeLowest()); a.blocks[b].sends.Load()&wasSpliced != 0 {
				t.Fatalf("block %d was spliced, and can be reused as it is", b)
			}
		}
	}
	switch table := &a.pages; {
	case inUse != a.InUse() || inUse+free != len(a.blocks)-1:
		t.Fatalf("%d blocks are held and %d free, but %d count as in use", inUse, free, a.InUse())
	case counted.idle != table.idle || counted.stale != table.stale || counted.spare != table.spare:
		t.Fatal("the counts are not those of the pages")
	case table.stale > a.slack || inUse+table.spare > peak+2*a.slack+pageBlocks:
		t.Fatalf("%d blocks are spare and %d stale, beside %d in use and at most %d", table.spare, table.stale, inUse, peak)
	}
}
