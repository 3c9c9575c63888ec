package order

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/policy"
	"github.com/elcache/elcache/store/internal/table"
	"github.com/elcache/elcache/wire"
)

// rig uses an Order as a log and a chunk directory do.
type rig struct {
	*Order
	records Records
	hashes  []uint64
	memory  accounting.Budget
}

func (r *rig) Describe(i int) (uint64, int64) { return r.hashes[i], 100 + int64(r.hashes[i]%900) }

func newRig(t *testing.T, name string) *rig {
	a, err := arena.New(512, true)
	if err != nil {
		t.Fatal(err)
	}
	r := &rig{}
	r.memory.SetLimit(1 << 20)
	r.Order, err = New(Config{Arena: a, Policy: policy.Config{Name: name}, Capacity: 1 << 20, Memory: &r.memory})
	if err != nil {
		t.Fatal(err)
	}
	r.records = r.Records(r)
	t.Cleanup(func() {
		r.Close()
		if err := a.Close(); err != nil {
			t.Error(err)
		}
	})
	return r
}

func (r *rig) add(hash uint64) {
	r.hashes = append(r.hashes, hash)
	r.records.Push()
	r.records.Admit(len(r.hashes) - 1)
}

func (r *rig) delete(i int) {
	r.records.Delete(i)
	last := len(r.hashes) - 1
	r.hashes[i] = r.hashes[last]
	r.hashes = r.hashes[:last]
}

func chunkID(n uint64) (id wire.ChunkID) {
	id[0] = 1
	binary.BigEndian.PutUint64(id[8:], n)
	return id
}

// check walks every list, and compares what it finds with the totals.
func (r *rig) check(t *testing.T, chunks map[uint64]bool) {
	var kept Totals
	x, items := &r.x, 0
	for l := table.List(1); l <= evictableList; l++ {
		head := table.Head{Front: x.Front(l)}
		for at := head.Front; at != 0; {
			warmer, colder, list := x.node(at).links()
			info := x.Info(at)
			if warmer != head.Back || list != l {
				t.Fatalf("list %d is broken at %d", l, at)
			}
			head.Back, head.Len, head.Weight = at, head.Len+1, head.Weight+info.Weight
			if !isItem(at) {
				kept = Totals{kept.Count + 1, kept.Weight + info.Weight}
			} else if x.item(at).kind != ghost && chunks[info.Hash] {
				items++
			}
			at = colder
		}
		if head != x.Heads[l] {
			t.Fatalf("list %d is %+v, and its head says %+v", l, head, x.Heads[l])
		}
	}
	if kept != r.records.Kept() || items != len(chunks) || items+x.ghosts != x.items.Len() || r.memory.Used() != int64(x.ghosts)*ItemCost {
		t.Fatalf("records: %+v and %+v; %d of %d chunks are listed; %d ghosts", kept, r.records.Kept(), items, len(chunks), x.ghosts)
	}
}

func TestListsStaySoundUnderEveryPolicy(t *testing.T) {
	for seed, name := range policy.Names() {
		r, rng, chunks := newRig(t, name), rand.New(rand.NewPCG(uint64(seed), 0)), map[uint64]bool{}
		for step := range 20_000 {
			n := rng.Uint64N(200) // records and chunks share hashes
			switch i, op := slices.Index(r.hashes, n), rng.IntN(12); {
			case op < 3 && i < 0:
				r.add(n)
			case op < 2:
				r.records.Use(i)
			case op == 2:
				r.delete(i)
			case op < 5:
				r.AddChunk(chunkID(n), 20_000, n%7 == 0)
				chunks[n] = true
			case op < 10:
				[]func(wire.ChunkID){r.UseChunk, r.UseChunk, r.RenewChunk, r.CoolChunk, r.Expect}[op-5](chunkID(n))
			default:
				r.ChooseVictims(2000)
				if id, ok := r.NextEvictableChunk(); ok {
					r.RemoveChunk(id)
					delete(chunks, chunkHash(id))
				}
			}
			if step%200 == 0 {
				r.check(t, chunks)
			}
		}
	}
}

func TestRecordsTakeTheirCostWithAFullHistory(t *testing.T) {
	const n = 300_000
	r := newRig(t, "auto")
	for hash := range uint64(n) {
		r.add(hash)
	}
	r.ChooseVictims(1)
	if got := r.Blocks() * arena.BlockSize; r.x.history.Len() == 0 || got > n*RecordCost+SpareBlocks*arena.BlockSize {
		t.Errorf("%d bytes for %d records", got, n)
	}
}

func TestSnapshotBringsBackWhatWasProven(t *testing.T) {
	before := newRig(t, "auto")
	for hash := range uint64(1000) {
		before.add(hash)
		if hash%2 == 0 {
			before.records.Use(int(hash))
		}
	}
	snapshot := before.Snapshot(4096)
	damaged := slices.Clone(snapshot)
	damaged[50]++
	for _, bad := range [][]byte{nil, snapshot[:30], damaged} {
		if _, ok := before.ApplySnapshot(bad); ok {
			t.Errorf("%d damaged bytes were accepted", len(bad))
		}
	}
	after := newRig(t, "arc")
	done, ok := after.ApplySnapshot(snapshot)
	defer done()
	var proven [2]int
	for hash := range uint64(1000) {
		after.add(hash)
		if after.policy.Proven(after.x.node(ref(int(hash))).list()) {
			proven[hash%2]++
		}
	}
	if !ok || proven[0] != 500 || proven[1] > 5 {
		t.Errorf("valid: %v; proven are %d of 500 used records, and %d of 500 others", ok, proven[0], proven[1])
	}
}

func TestChunksTakeTheirCostWithAFullHistory(t *testing.T) {
	const n = 200_000
	r := newRig(t, "auto")
	for i := range uint64(n) {
		r.AddChunk(chunkID(i), 20_000, false)
	}
	r.ChooseVictims(1)
	if got := r.Blocks() * arena.BlockSize; r.x.history.Len() == 0 || got > n*ItemCost+SpareBlocks*arena.BlockSize {
		t.Errorf("%d bytes for %d chunks", got, n)
	}
}

func TestSnapshotBringsBackWhichChunksBelongTogether(t *testing.T) {
	addAll := func(r *rig) {
		for n := range uint64(9) {
			r.AddChunk(chunkID(1+n), 20_000, false)
		}
	}
	commit := func(r *rig, numbers ...uint64) {
		var ids wire.IDs
		for _, n := range numbers {
			ids = ids.Add(chunkID(n))
		}
		r.Commit(ids)
	}
	before, after := newRig(t, "lru"), newRig(t, "lru")
	addAll(before)
	commit(before, 1, 3, 5, 7)
	commit(before, 2, 4, 5, 6)
	commit(before, 8)
	commit(before, 9)
	done, _ := after.ApplySnapshot(before.Snapshot(4096))
	addAll(after)
	done()
	commit(after, 9)
	if !after.Shared(chunkID(5)) || after.Shared(chunkID(8)) || !after.Shared(chunkID(9)) {
		t.Error("the shared chunks are not 5 and 9")
	}
	after.ChooseVictims(1)
	var evictable []uint64
	for id, ok := after.NextEvictableChunk(); ok; id, ok = after.NextEvictableChunk() {
		evictable = append(evictable, chunkHash(id))
		after.RemoveChunk(id)
	}
	if !slices.Equal(evictable, []uint64{1, 3, 7}) {
		t.Errorf("the first victim took the chunks %v", evictable)
	}
}
