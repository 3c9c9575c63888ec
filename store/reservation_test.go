package store

import (
	"bytes"
	"io"
	"sync"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

// gate is an empty reader that waits until it is closed.
type gate chan struct{}

func (g gate) Read([]byte) (int, error) {
	<-g
	return 0, io.EOF
}

// pauseUploads starts uploads of a chunk each, which stop after sent bytes. The function that
// it returns lets them go on, and waits until all are stored.
func (r *rig) pauseUploads(prefix string, count, sent int, abort func()) (resume func()) {
	data, open := content(7, wire.ChunkSize+count), make(gate)
	var uploads sync.WaitGroup
	for i := range count {
		uploads.Go(func() {
			body := io.MultiReader(bytes.NewReader(data[i:][:sent]), open, bytes.NewReader(data[i+sent:]))
			d, err := r.Pool([]byte(prefix)).Split(r.ctx, Upload{
				Body: body, Size: wire.ChunkSize, Limit: wire.ChunkSize, Abort: abort,
				Keep: func(st *Stage) error { return st.Store(r.ctx, back) },
			})
			if err != nil || d.IDs.At(0) != wire.HashFarm.ID(data[i:][:wire.ChunkSize]) {
				r.t.Errorf("upload %d: %v", i, err)
			}
		})
	}
	pass(5 * time.Second)
	return func() {
		close(open)
		uploads.Wait()
		for _, part := range r.partitions {
			for _, shard := range part.shards {
				if shard.Reserved() != 0 || part.uploads.Chunks.Used() != 0 {
					r.t.Errorf("%d blocks are still reserved, and %d bytes counted", shard.Reserved(), part.uploads.Chunks.Used())
				}
			}
		}
	}
}

func TestPausedUploadsHoldOnlyWhatHasArrivedAndAreNotCut(t *testing.T) {
	bubble(t, func(t *testing.T) {
		r := newRig(t, Options{Memory: 64 * mib})
		resume := r.pauseUploads("", 20, mib, func() { t.Error("an upload was cut") })
		r.put("k", content(2, 9*mib), back)
		if held := r.arena.InUse()*wire.BlockSize - 9*mib; held > 20*(mib+blocksPerRead*wire.BlockSize) {
			t.Errorf("uploads hold %d bytes", held)
		}
		resume()
	})
}

func TestHalfArrivedChunksBorrowHalfOfTheirOwnPoolAndAllFinish(t *testing.T) {
	bulky(t)
	for _, o := range []Options{{Shards: 1}, {Shards: 2, Disk: 256 * mib}} {
		t.Run(name("shards", o.Shards), func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				o.Memory, o.Pools = 72*mib, []PoolOptions{{Prefix: "p/", Memory: 64 * mib}}
				r := newRig(t, o)
				r.put("other", content(1, 6*mib), inMemory)
				r.fill("p/", 70, mib, inMemory)
				resume := r.pauseUploads("p/", 24, 2*mib, nil)
				if held := r.arena.InUse() * wire.BlockSize; held > (6+64+4+1)*mib {
					t.Errorf("the store holds %d bytes", held)
				}
				if cached := r.Stats().Pools[1].MemoryUsed; cached < 30*mib || cached > 50*mib {
					t.Errorf("the pool has %d bytes of values left", cached)
				}
				// Neither a small value nor a peer's chunk waits for them.
				st, began := r.Pool([]byte("p/")).NewStage(nil), time.Now()
				r.must(st.Fill(r.ctx, bytes.NewReader(content(3, mib)), mib))
				st.Close()
				r.must(st.Reserve(r.ctx, wire.ChunkSize))
				st.Close()
				if waited := time.Since(began); waited > 0 {
					t.Errorf("they waited %v", waited)
				}
				resume()
				if !r.has("other", content(1, 6*mib)) {
					t.Error("another pool lost a value")
				}
			})
		})
	}
}

func TestBorrowedRoomBecomesTheChunks(t *testing.T) {
	bubble(t, func(t *testing.T) {
		r := newRig(t, Options{Memory: 32 * mib})
		r.put("k", content(1, 15*mib), back)
		r.pauseUploads("", 4, 3*mib, nil)()
		if evictions := r.Stats().MemoryEvictions; evictions != 0 {
			t.Errorf("31 MiB in a pool of 32 evicted %d entries", evictions)
		}
	})
}
