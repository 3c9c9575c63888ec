package disk

import (
	"bytes"
	"errors"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/elcache/elcache/store/internal/recordlog"
	"github.com/elcache/elcache/store/internal/vfs/faultfs"
	"github.com/elcache/elcache/wire"
)

// fill appends n small records, without the barriers that put has.
func (r *rig) fill(n, size int, expiryMs int64) {
	r.Helper()
	for i := range n {
		version := r.version.Add(1)
		r.must(r.record(key(i), wire.Descriptor{Version: version, Size: uint64(size), Expiry: expiryMs, Tail: content(version, size)}))
	}
}

func TestTickets(t *testing.T) {
	r := newRig(t, 8*mib).open()
	s := r.tier.Space(0)
	if existed, ticket := s.Invalidate(hashOf("k")); existed || ticket != 0 {
		t.Errorf("without a record: %v, %d", existed, ticket)
	}
	r.put("k", 10)
	r.sync()
	existed, first := s.Invalidate(hashOf("k"))
	again, second := s.Invalidate(hashOf("k"))
	if !existed || again || first == 0 || second < first {
		t.Errorf("first %v, %d; second %v, %d", existed, first, again, second)
	}
	before := r.fs.Ops()
	r.must(s.Barrier(r.ctx, second))
	r.must(s.Barrier(r.ctx, first))
	if n := r.fs.Ops() - before; n != 1 {
		t.Errorf("two barriers took %d operations, want one write", n)
	}
	if _, ticket := s.Invalidate(hashOf("k")); ticket != 0 {
		t.Errorf("after the barrier: ticket %d", ticket)
	}
	r.kill()
	r.open().want("k", 0)
}

func TestOverwriteAllocatesNothing(t *testing.T) {
	r := newRig(t, 1<<30).onRealDisk().open()
	s, k, pieces := r.tier.Space(0), []byte("k"), [][]byte{make([]byte, 128)}
	allocs := testing.AllocsPerRun(200, func() {
		_, ticket := s.Invalidate(1)
		if !s.Append(1, k, 1, 0, pieces) || s.Barrier(r.ctx, ticket) != nil {
			t.Fatal("refused")
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestMoreTombstonesThanBufferAndBudget(t *testing.T) {
	r := newRig(t, 2*mib).open()
	const n = 30_000
	r.fill(n, 0, 0)
	r.sync()
	s, last := r.tier.Space(0), Ticket(0)
	for i := range n - 10 {
		_, ticket := s.Invalidate(hashOf(key(i)))
		last = max(last, ticket)
	}
	r.must(s.Barrier(r.ctx, last))
	if _, peak := r.fs.Used(); peak > 2*mib || r.tier.Health() != nil {
		t.Errorf("used %d bytes; health: %v", peak, r.tier.Health())
	}
	r.kill()
	r.open().want(key(n-1), n)
	if got := r.tier.Space(0).Records(); got != 10 {
		t.Errorf("%d records, want 10", got)
	}
}

func TestLargestRecord(t *testing.T) {
	r := newRig(t, 8*mib).open()
	k, descriptor := content(1, wire.MaxKey), content(2, recordlog.MaxDescriptor)
	if err := r.tier.Space(0).Reserve(r.ctx, 8*mib); !errors.Is(err, ErrTooLarge) {
		t.Errorf("Reserve: %v", err)
	}
	r.fill(100, 60*kib, 0)
	r.must(r.tier.Space(0).Reserve(r.ctx, len(k)+len(descriptor)))
	if !r.tier.Space(0).Append(7, k, 1, 0, [][]byte{descriptor[:5], descriptor[5:]}) {
		t.Fatal("refused after Reserve")
	}
	for range 2 {
		loc, _ := r.tier.Space(0).Locate(7)
		gotKey, got, err := r.tier.Space(0).Read(r.ctx, loc)
		if err != nil || !bytes.Equal(gotKey, k) || !bytes.Equal(got, descriptor) {
			t.Fatalf("read %d and %d bytes: %v", len(gotKey), len(got), err)
		}
		r.reopen()
	}
}

func TestExpiry(t *testing.T) {
	r := newRig(t, 8*mib).open()
	s, start := r.tier.Space(0), r.nowMs.Load()
	r.put(key(0), 10)
	r.fill(1000, 100, start+1500)
	r.must(r.write("later", 5000, 10, start+60_000, false))
	r.nowMs.Add(1400)
	r.tier.Maintain(r.ctx)
	if s.Records() != 1001 {
		t.Fatalf("%d records before any expired", s.Records())
	}
	r.nowMs.Add(600)
	r.maintainUntil("expired", func() bool { return s.Records() == 1 })
	if why, ok := r.dropped(key(7)); !ok || why != Expired {
		t.Errorf("drop: %v, %v", why, ok)
	}

	// A put that finds no record, and then the clock goes back.
	r.must(r.remove(key(0)))
	r.kill()
	r.nowMs.Store(start)
	r.open().want(key(0), 0)
	r.want("later", 5000)
	r.nowMs.Add(60_000)
	r.maintainUntil("empty", func() bool { return r.tier.Space(0).Bytes() == 0 })
	if logs := r.files(".log"); len(logs) > 0 {
		t.Errorf("left: %q", logs)
	}
}

func TestIdleTierLeavesTheDiskAlone(t *testing.T) {
	r := newRig(t, 8*mib).open()
	r.fill(100, 3*kib, r.nowMs.Load()+60_000)
	r.putChunk(1, 100*kib)
	r.sync()
	r.tier.Maintain(r.ctx)
	r.fs.Inject(func(op faultfs.Op) error {
		if op.Kind != "stat" && op.Kind != "free" {
			t.Errorf("%+v", op)
		}
		return nil
	})
	r.sync()
	r.tier.Maintain(r.ctx)
	r.fs.Inject(nil)
}

func TestScanMeetsRewrittenRecords(t *testing.T) {
	r := newRig(t, 4*mib).open()
	r.fill(500, 2*kib, 0)
	r.must(r.remove(key(499)))
	seen := map[string]bool{}
	r.must(r.tier.Space(0).Scan(r.ctx, func(k, _ []byte) error {
		seen[string(k)] = true
		if len(seen) < 50 {
			for range 10 {
				r.put("churn", 20*kib) // compaction moves what the scan has not reached
			}
		}
		return nil
	}))
	for i := range 500 {
		if seen[key(i)] != (i != 499) {
			t.Fatalf("%s seen: %v", key(i), seen[key(i)])
		}
	}
	stop := errors.New("stop")
	if err := r.tier.Space(0).Scan(r.ctx, func(_, _ []byte) error { return stop }); !errors.Is(err, stop) {
		t.Errorf("got %v", err)
	}
}

func TestChunkSizesAndRanges(t *testing.T) {
	strict, plain := newRig(t, 32*mib), newRig(t, 32*mib)
	plain.fs.RefuseDirect()
	plain.opts.Hash = wire.HashBLAKE3
	// faultfs refuses any direct transfer that is not aligned to 4,096.
	for _, r := range []*rig{strict.open(), plain.open(), newRig(t, 32*mib).onRealDisk().open()} {
		if r.fs != nil && r.tier.Direct() != (r == strict) {
			t.Errorf("Direct is %v", r.tier.Direct())
		}
		var id wire.ChunkID
		for _, size := range []int{1, 4095, 4096, 4097, wire.BlockSize, wire.BlockSize + 1, wire.ChunkSize - 1} {
			id = r.putChunk(1, size)
			r.reopen()
			got, err := r.readChunk(r.tier.Space(0), id)
			if known, _ := r.tier.Space(0).HasChunk(id); err != nil || known != size || !bytes.Equal(got, content(1, size)) {
				t.Fatalf("size %d: known as %d, read %d: %v", size, known, len(got), err)
			}
		}
		s, sums, before := r.tier.Space(0), make([]byte, kib), r.tier.Counters().BytesRead
		blocks, free := r.alloc(1)
		size, err := s.ReadSums(r.ctx, id, sums)
		r.must(err)
		_, err = s.ReadBlocks(r.ctx, id, size, sums, 5, blocks)
		r.must(err)
		if !bytes.Equal(r.opts.Arena.Bytes(blocks[0]), content(1, size)[5*wire.BlockSize:6*wire.BlockSize]) {
			t.Error("wrong block")
		}
		if read := r.tier.Counters().BytesRead - before; read != 68*kib {
			t.Errorf("one block took %d bytes", read)
		}
		if _, err := s.ReadBlocks(r.ctx, id, size, sums, 64, blocks); err == nil || s.WriteChunk(r.ctx, id, 10, sums, blocks) == nil {
			t.Error("a wrong shape passed")
		}
		free()
		if err := s.SyncChunks(r.ctx, wire.IDs(nil).Add(id).Add(wire.ChunkID{1})); !errors.Is(err, ErrGone) {
			t.Errorf("syncing an absent chunk: %v", err)
		}
		if report := r.wantSound(); report.Chunks != 7 {
			t.Errorf("%+v", report)
		}
	}
}

func TestRacingWritersStoreAChunkOnce(t *testing.T) {
	r := newRig(t, 8*mib).open()
	var writes atomic.Int32
	r.fs.Inject(func(op faultfs.Op) error {
		if op.Kind == "write" {
			writes.Add(1)
		}
		return nil
	})
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			if _, err := r.writeChunk(r.tier.Space(0), content(1, 200*kib)); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	if writes.Load() != 1 {
		t.Errorf("%d writes", writes.Load())
	}
}

func TestChunkWalkSurvivesEviction(t *testing.T) {
	r := newRig(t, 16*mib).open()
	s, seen := r.tier.Space(0), map[wire.ChunkID]bool{}
	var ids []wire.ChunkID
	for i := range 1000 {
		ids = append(ids, r.putChunk(uint64(i), 100))
	}
	for cursor, step := uint64(0), uint64(1); step == 1 || cursor != 0; step++ {
		cursor = s.Chunks(cursor, func(id wire.ChunkID, _ int) { seen[id] = true })
		r.putChunk(step, 500*kib)
	}
	for _, id := range ids {
		if _, ok := s.HasChunk(id); ok && !seen[id] {
			t.Fatalf("missed %v", id)
		}
	}
}
