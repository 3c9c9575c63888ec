package store

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/elcache/elcache/store/internal/vfs/faultfs"
	"github.com/elcache/elcache/wire"
)

// These tests store chunks without their descriptors, as a member of a cluster does.

const looseSize = 256 * kib

func looseID(prefix string, i int) wire.ChunkID {
	return wire.HashFarm.ID(filling(prefix, i, looseSize))
}

// sendChunk stores a chunk as a peer would that names the given pool.
func (r *rig) sendChunk(pool string, data []byte, mode wire.WriteMode) wire.IDs {
	r.t.Helper()
	st := r.Pool([]byte(pool)).NewStage(nil)
	defer st.Close()
	r.must(st.Fill(r.ctx, bytes.NewReader(data), len(data)))
	r.must(st.Store(r.ctx, mode))
	return wire.IDs(nil).Add(st.ID())
}

func (r *rig) fillChunks(prefix string, count int) {
	r.t.Helper()
	for i := range count {
		_, err := r.Pool([]byte(prefix)).Commit(r.ctx, r.sendChunk(prefix, filling(prefix, i, looseSize), through), through)
		r.must(err)
	}
}

type noPeers struct{}

func (noPeers) Describe(context.Context, wire.Range) (*wire.Descriptor, error) {
	return nil, wire.CodeNotFound
}
func (noPeers) Fetch(context.Context, Need) (Fetched, error) { return Fetched{}, wire.CodeNotFound }

// readChunks returns how many of a prefix's chunks its pool can read.
func (r *rig) readChunks(prefix string, count int, noPromote bool) (hits int) {
	pool := r.Pool([]byte(prefix))
	for i := range count {
		id := looseID(prefix, i)
		d := &wire.Descriptor{Size: looseSize, Chunked: looseSize, IDs: id[:]}
		got, _, err := r.readAll(pool.NewReader(Entry{Descriptor: d}, noPeers{}, noPromote))
		switch {
		case errors.Is(err, wire.CodeNotFound):
		case err != nil || !bytes.Equal(got, filling(prefix, i, looseSize)):
			r.t.Errorf("chunk %d of %q gives %s and error %v", i, prefix, brief(got), err)
		case !pool.Chunk(id).Covers(0, looseSize):
			r.t.Errorf("chunk %d of %q was read, and is said to be missing", i, prefix)
		default:
			hits++
		}
	}
	return hits
}

func (r *rig) wantWithinBudgets() {
	r.t.Helper()
	for i, u := range r.Stats().Pools {
		if u.DiskUsed > u.DiskSize || u.MemoryUsed > u.MemorySize {
			r.t.Errorf("pool %d is over its budget: %+v", i, u)
		}
	}
	if used, _ := r.fs.Used(); used > r.o.Disk {
		r.t.Errorf("the directory has %d bytes", used)
	}
}

func refuseLinks(op faultfs.Op) error {
	if op.Kind == "link" {
		return syscall.EPERM
	}
	return nil
}

func TestChunksWithoutRecordsOutliveChangesOfPools(t *testing.T) {
	bulky(t)
	t.Parallel()
	counts := map[string]int{"x": 8, "a/": 16, "a/b/": 64} // 22 of the disk's 32 MiB
	changes := [][]PoolOptions{
		{{Prefix: "a/", Memory: 4 * mib, Disk: 28 * mib}},
		{{Prefix: "a/b/", Disk: 22 * mib}},
		{{Prefix: "a/b/", Memory: 2 * mib}},
		{{Prefix: "a/", Disk: 6 * mib}, {Prefix: "a/b/", Disk: 22 * mib}},
		{{Prefix: "a", Disk: 28 * mib}},
		nil,
	}
	for _, noPromote := range []bool{false, true} {
		r := newRig(t, Options{Memory: 8 * mib, Disk: 32 * mib})
		for prefix, count := range counts {
			r.fillChunks(prefix, count)
		}
		for _, pools := range changes {
			r.o.Pools = pools
			r.restart()
			r.crash() // a second start, before anything is used
			for prefix, count := range counts {
				if hits := r.readChunks(prefix, count, noPromote); hits != count {
					t.Fatalf("with %+v, %q has %d of %d chunks", pools, prefix, hits, count)
				}
			}
			r.wantWithinBudgets()
			if st := r.Stats(); st.DiskEntries != 88 || st.DiskWritten > mib || st.Corruptions > 0 {
				t.Errorf("with %+v, chunks were copied or lost: %+v", pools, st)
			}
		}
	}
}

func TestChunksThatWereReadAreSafeInTheirNewPool(t *testing.T) {
	t.Parallel()
	r := newRig(t, Options{Memory: 8 * mib, Disk: 16 * mib})
	r.fillChunks("b/", 24)
	r.o.Pools = []PoolOptions{{Prefix: "b/", Disk: 8 * mib}}
	r.restart()
	var readers sync.WaitGroup
	for range 4 { // they meet chunks that are moving
		readers.Go(func() {
			if hits := r.readChunks("b/", 24, false); hits != 24 {
				t.Errorf("%d of 24 chunks were read", hits)
			}
		})
	}
	readers.Wait()
	r.fillChunks("flood", 64)
	r.restart()
	if hits, u := r.readChunks("b/", 24, true), r.Stats().Pools[1]; hits != 24 || u.DiskEntries != 24 {
		t.Errorf("%d of 24 chunks are left, and the pool has %+v", hits, u)
	}
}

func TestHostedChunksGiveWayToAPoolsOwn(t *testing.T) {
	bulky(t)
	t.Parallel()
	r := newRig(t, Options{Memory: 8 * mib, Disk: 16 * mib})
	r.fillChunks("x", 48)
	r.o.Pools = []PoolOptions{{Prefix: "b/", Disk: 12 * mib}}
	r.restart()
	if hits := r.readChunks("x", 48, true); hits != 48 {
		t.Errorf("%d of 48 chunks are left while there is room for all", hits)
	}
	r.fillChunks("b/", 40)
	if hits := r.readChunks("b/", 40, true); hits != 40 {
		t.Errorf("the pool keeps %d of its 40 chunks", hits)
	}
	r.wantWithinBudgets()
}

func TestReadingSharedContentTakesItFromNoPool(t *testing.T) {
	r := newRig(t, Options{Memory: 8 * mib, Disk: 16 * mib, Pools: []PoolOptions{{Prefix: "b/", Disk: 8 * mib}}})
	r.sendChunk("b/", filling("x", 0, looseSize), through)
	r.restart()
	hits := r.readChunks("x", 1, false)
	if pools := r.Stats().Pools; hits != 1 || pools[0].DiskEntries != 1 || pools[1].DiskEntries != 1 {
		t.Errorf("%d hits, and the pools have %+v", hits, pools)
	}
}

func TestChunksFromAPeerWithOtherPools(t *testing.T) {
	pools := map[string]PoolOptions{
		"memory": {Prefix: "b/", Memory: 4 * mib},
		"disk":   {Prefix: "b/", Disk: 8 * mib},
		"both":   {Prefix: "b/", Memory: 4 * mib, Disk: 8 * mib},
	}
	for budget, pool := range pools {
		for _, mode := range modes {
			r := newRig(t, Options{Memory: 8 * mib, Disk: 16 * mib, SyncDelay: time.Hour, Pools: []PoolOptions{pool}})
			r.sendChunk("", filling("b/", 0, looseSize), mode)
			for _, noPromote := range []bool{true, false} {
				if r.readChunks("b/", 1, noPromote) != 1 {
					t.Errorf("own %s, mode %v: the chunk is not read", budget, mode)
				}
			}
			// A client may send the chunk here, and then commit it through that peer.
			ids := r.sendChunk("b/", filling("x", 0, looseSize), mode)
			sizes, err := r.Pool(nil).Commit(r.ctx, ids, mode)
			if err != nil || sizes[0] != looseSize {
				t.Errorf("own %s, mode %v: the commit gives %v, %v", budget, mode, sizes, err)
			}
			r.wantWithinBudgets()
		}
	}
}

func TestCommitAdoptsAChunkFromTheDisk(t *testing.T) {
	for _, inject := range []func(faultfs.Op) error{nil, refuseLinks} {
		r := newRig(t, Options{Memory: 8 * mib, Disk: 16 * mib, Pools: []PoolOptions{{Prefix: "b/", Disk: 8 * mib}}})
		ids := r.sendChunk("", filling("b/", 0, looseSize), through)
		r.restart()
		r.fs.Inject(inject)
		sizes, err := r.Pool([]byte("b/")).Commit(r.ctx, ids, through)
		r.must(err)
		r.powerCut(1)
		if u := r.Stats().Pools[1]; sizes[0] != looseSize || u.DiskEntries != 1 || r.readChunks("b/", 1, true) != 1 {
			t.Errorf("the commit gives %v, and the pool has %+v", sizes, u)
		}
	}
}
