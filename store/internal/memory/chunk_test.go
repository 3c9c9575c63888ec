package memory

import (
	"testing"
	"time"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/wire"
)

// numbered is a chunk of one block.
func numbered(i int) Chunk { return Chunk{ID: wire.ChunkID{15: byte(i)}, Size: arena.BlockSize} }

// withPart calls use with the bytes of a numbered chunk.
func withPart(s *Shard, i int, use func(Part)) {
	p := Part{Chunk: numbered(i), Sums: make([]byte, wire.IDSize), Blocks: []arena.Block{s.Arena.Alloc()}}
	defer p.Release(s.Arena)
	use(p)
}

func putChunks(t *testing.T, s *Shard, from, to int, in Intent) {
	t.Helper()
	for i := from; i < to; i++ {
		withPart(s, i, func(p Part) {
			if status := s.PutChunk(p, in); status != Done {
				t.Fatalf("chunk %d: status %d", i, status)
			}
		})
	}
}

func countChunks(s *Shard, from, to int) (count int) {
	for i := from; i < to; i++ {
		if s.Presence(numbered(i), nil).Size > 0 {
			count++
		}
	}
	return count
}

func TestUnownedCopiesDisplaceOnlyEachOther(t *testing.T) {
	s := newShard(t, 1<<20, 1<<20)
	putChunks(t, s, 0, 8, Intent{})
	for i := 100; i < 130; i++ {
		withPart(s, i, func(p Part) { s.CacheUnowned(p, Arrival{}, ColdOnly, 0) })
		s.UseChunk(numbered(i))
	}
	if owned, newest := countChunks(s, 0, 8), countChunks(s, 127, 130); owned != 8 || newest != 3 {
		t.Fatalf("%d of 8 owned chunks are left, and %d of the 3 newest unowned copies", owned, newest)
	}
	putChunks(t, s, 8, 40, Intent{})
	withPart(s, 200, func(p Part) {
		if s.CacheUnowned(p, Arrival{}, ColdOnly, 0) {
			t.Error("a shard that is full of owned chunks took an unowned copy")
		}
	})
}

func TestATimedPinBreaksOnlyAsALastResort(t *testing.T) {
	s := newShard(t, 1<<20, 1<<20)
	putChunks(t, s, 0, 1, Intent{PinUntil: time.Minute})
	putChunks(t, s, 1, 50, Intent{})
	if countChunks(s, 0, 1) != 1 {
		t.Fatal("a pinned chunk was evicted before unpinned ones")
	}
	putChunks(t, s, 50, 100, Intent{PinUntil: time.Hour})
	if countChunks(s, 0, 1) != 0 {
		t.Error("the pin with the earliest deadline is still there")
	}
}

func TestAReaderDoesNotEndAWritersPin(t *testing.T) {
	s := newShard(t, 1<<20, 1<<20)
	putChunks(t, s, 0, 1, Intent{PinUntil: time.Minute})
	s.PinForReader(numbered(0), time.Hour)
	s.UnpinForReader(numbered(0))
	putChunks(t, s, 1, 50, Intent{})
	if countChunks(s, 0, 1) != 1 {
		t.Fatal("the chunk was evicted before its commit")
	}
	s.ReleaseChunk(numbered(0))
	putChunks(t, s, 50, 100, Intent{})
	if countChunks(s, 0, 1) != 0 {
		t.Error("the chunk is still pinned after both have let go")
	}
}

func TestAShardTakesBorrowedRoomBack(t *testing.T) {
	idle := new(IdleRoom)
	borrower := newShardWith(t, Options{Capacity: 1 << 20, DirtyLimit: 1, IdleRoom: idle, Borrows: true})
	owner := newShardWith(t, Options{Capacity: 1 << 20, DirtyLimit: 1, IdleRoom: idle})
	owner.WakeWriters() // publishes its idle room
	putChunks(t, borrower, 0, 20, Intent{})
	if got := countChunks(borrower, 0, 20); got != 20 {
		t.Fatalf("the borrower has %d of 20 chunks beside an empty shard", got)
	}
	putChunks(t, owner, 0, 12, Intent{})
	if got, blocks := countChunks(owner, 0, 12), owner.Blocks()+borrower.Blocks(); got != 12 || blocks > 32 {
		t.Errorf("the owner has %d of 12 chunks, and both use %d of 32 blocks", got, blocks)
	}
}
