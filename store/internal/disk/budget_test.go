package disk

import (
	"errors"
	"fmt"
	"sync"
	"testing"

	"github.com/elcache/elcache/wire"
)

func TestStaysWithinSize(t *testing.T) {
	for _, r := range []*rig{newRig(t, mib), newRig(t, 8*mib).onRealDisk()} {
		size, rng := r.open().opts.totalSize(), seeded(t, 1)
		r.must(r.tier.SaveState(r.ctx, "notes", make([]byte, r.tier.StateBytes())))
		var peak int64
		for i, written := 0, int64(0); written < 5*size; i++ {
			n := []int{10, 300, 5 * kib, 60 * kib, 66 * kib, 66 * kib, int(size / 16)}[rng.IntN(7)]
			r.put(key(rng.IntN(400)), n)
			r.putChunk(uint64(i), 1+i%9000)
			written += int64(n)
			if i%10 == 0 {
				r.sync()
				r.tier.Maintain(r.ctx)
				peak = max(peak, r.du())
			}
		}
		if r.fs != nil {
			_, peak = r.fs.Used() // at any moment
		}
		if peak > size || peak < size/2 {
			t.Errorf("used up to %d bytes of %d", peak, size)
		}
		r.wantSound()
	}
}

func TestChunkThatNeverFits(t *testing.T) {
	r := newRig(t, 2*mib).open()
	version := r.put("k", 10)
	if _, err := r.writeChunk(r.tier.Space(0), content(1, 2*mib)); !errors.Is(err, ErrTooLarge) {
		t.Errorf("got %v", err)
	}
	r.want("k", version)
}

func TestGarbageDisplacesNothing(t *testing.T) {
	r := newRig(t, 8*mib).open()
	r.fill(200, 10*kib, 0)
	large := r.put("large", 2*mib)
	for range 500 {
		r.put("hot", 30*kib)
	}
	r.want("large", large)
	r.want(key(0), 1)
	if n := r.tier.Counters().Evictions; n != 0 {
		t.Errorf("%d evictions", n)
	}
}

func TestUsedRecordOutlivesItsRegionUnderLRU(t *testing.T) {
	r := newRig(t, 2*mib).withPolicy("lru").open()
	used, unused := r.put("used", 100), r.put("unused", 100)
	for i := range 40 {
		r.put(key(500+i), 20*kib)
	}
	r.tier.Space(0).Use(hashOf("used"))
	for i := 0; r.get("unused") == unused; i++ {
		r.put(key(i), 20*kib)
	}
	r.want("used", used)
	if why, ok := r.dropped("unused"); !ok || why != Evicted {
		t.Errorf("drop: %v, %v", why, ok)
	}
	for i := range 120 {
		r.put(key(1000+i), 20*kib)
	}
	r.want("used", 0)
}

func TestDescriptorOutlivesItsChunks(t *testing.T) {
	r := newRig(t, 2*mib).withPolicy("lru").open()
	version := r.put("large", 100*kib)
	id := r.opts.Hash.ID(content(version, 100*kib))
	for i := range 300 {
		r.put(key(i), 20*kib)
		r.tier.Space(0).UseChunk(id)
	}
	r.want("large", version)
	for i := range 300 {
		r.put(key(1000+i), 20*kib)
	}
	if _, ok := r.tier.Space(0).Locate(hashOf("large")); ok || r.tier.Space(0).ChunkCount() != 0 {
		t.Error("the cold value was never evicted")
	}
}

func TestChunkOrderSurvivesRestart(t *testing.T) {
	r := newRig(t, 4*mib).withPolicy("lru").open()
	var ids []wire.ChunkID
	for i := range 10 {
		ids = append(ids, r.putChunk(uint64(i), 200*kib))
	}
	r.tier.Space(0).UseChunk(ids[0])
	r.tier.Space(0).CoolChunk(ids[7])
	r.opts.Shards = 7
	r.reopen()
	next := uint64(100)
	for _, i := range []int{7, 1, 2, 3, 4, 5, 6, 8, 9, 0} {
		for before := r.tier.Counters().Evictions; r.tier.Counters().Evictions == before; next++ {
			r.putChunk(next, 200*kib)
		}
		if _, ok := r.dropped(string(ids[i][:])); !ok {
			t.Fatalf("chunk %d was not the next to go", i)
		}
	}
}

func TestFloodStaysInItsSpace(t *testing.T) {
	r := newRig(t, 2*mib).addPool("p/", 2*mib).open()
	small, large := r.put("p/small", 10), r.put("p/large", 100*kib)
	r.must(r.write("same content", large, 100*kib, 0, false))
	for i := range 100 {
		r.put(key(i), 20*kib+i%2*80*kib)
	}
	r.want("same content", 0)
	r.want("p/small", small)
	r.want("p/large", large)
}

func TestIndexCap(t *testing.T) {
	const n = 30_000
	r := newRig(t, 256*mib)
	r.opts.Spaces[0].IndexBytes = 1280 * kib
	id := r.open().putChunk(1, 100*kib)
	r.fill(n, 1, 0)
	for _, limit := range []int64{1280 * kib, 640 * kib} {
		s := r.tier.Space(0)
		if _, ok := s.HasChunk(id); !ok || s.IndexBytes() > limit || int64(s.Records()) < (limit-448*kib)/48 {
			t.Fatalf("cap %d: %d bytes for %d records; chunk kept: %v", limit, s.IndexBytes(), s.Records(), ok)
		}
		r.want(key(n-1), n)
		r.sync()
		r.kill()
		r.opts.Spaces[0].IndexBytes /= 2
		r.open()
	}
	// What the cap evicted stays away when there is room again.
	kept := r.tier.Space(0).Records()
	r.kill()
	r.opts.Spaces[0].IndexBytes = 8 * mib
	if got := r.open().tier.Space(0).Records(); got != kept {
		t.Errorf("%d records, and %d before", got, kept)
	}
}

func TestSmallerSizeKeepsTheNewest(t *testing.T) {
	r := newRig(t, 1<<30).open()
	r.fill(600, 10*kib, 0)
	r.close()
	r.opts.Spaces[0].Size = 3 * mib
	r.open()
	if r.du() > 3*mib {
		t.Errorf("%d bytes", r.du())
	}
	for i := 420; i < 600; i++ {
		r.want(key(i), uint64(i+1))
	}
	r.wantSound()
}

func TestRestartsDoNotCreep(t *testing.T) {
	r := newRig(t, 2*mib).open()
	for i := range 300 {
		r.must(r.write(key(i), uint64(i+1), 10, 0, true))
		r.kill()
		r.open().tier.Maintain(r.ctx)
	}
	if n := r.tier.Space(0).Records(); n != 300 || r.du() > 200*kib {
		t.Errorf("%d records in %d bytes", n, r.du())
	}
}

func TestMovingBetweenSpaces(t *testing.T) {
	t.Parallel()
	r := newRig(t, 8*mib).addPool("old/", 4*mib).open()
	versions := map[string]uint64{}
	for i := range 9 {
		k := fmt.Sprint([]string{"", "old/", "new/"}[i%3], key(i))
		versions[k] = r.put(k, 100+i/6*wire.BlockSize)
	}
	versions["twin"] = versions["new/key8"] // its chunk is needed on both sides
	r.must(r.write("twin", versions["twin"], 100+wire.BlockSize, 0, false))
	unnamed, err := r.writeChunk(r.tier.Space(1), content(99, kib))
	r.must(err)
	r.close()
	files := r.snapshot()
	setPool := func(prefix string) {
		r.opts.Spaces, r.opts.Routing = r.opts.Spaces[:1], "by prefix"
		r.addPool(prefix, 4*mib)
	}
	for n, reached := 1, true; reached; n += stride {
		r.restore(files)
		setPool("new/")
		r.fs.KillAt(n)
		reached = r.tryOpen() != nil
		r.kill()
		if n%3 != 0 {
			r.cutPower(uint64(n))
		}
		// Half of the time the change is undone before it was complete.
		for _, prefix := range [][]string{{"new/", "old/"}, {"old/", "new/"}}[n%2] {
			setPool(prefix)
			r.open()
			for k, version := range versions {
				r.want(k, version)
			}
			if a, b := r.tier.Space(0), r.tier.Space(1); a.Records()+b.Records() != len(versions) {
				t.Fatalf("crash at %d: %d and %d records", n, a.Records(), b.Records())
			}
			r.close()
		}
		if len(r.files(unnamed.String())) == 0 {
			t.Fatalf("crash at %d: the chunk without a record is gone", n)
		}
	}
}

func TestRouteChangesAndSpacesDoNot(t *testing.T) {
	r := newRig(t, 2*mib).addPool("p/", 2*mib)
	r.opts.Routing = "before"
	r.open().put("p/k", 10)
	r.close()
	route := r.opts.Route
	r.opts.Route, r.opts.Routing = func([]byte) int { return 0 }, "after"
	if existed, ticket := r.open().tier.Space(0).Invalidate(hashOf("p/k")); !existed || r.tier.Space(0).Barrier(r.ctx, ticket) != nil {
		t.Fatal("the record did not move")
	}
	r.kill()
	r.opts.Route, r.opts.Routing = route, "before"
	r.open().want("p/k", 0)
}

func TestWritersTakeTurnsInATinyBudget(t *testing.T) {
	r := newRig(t, 2*mib).onRealDisk().open()
	var wg sync.WaitGroup
	for w := range 4 {
		wg.Go(func() {
			for i := range 5 {
				if _, err := r.writeChunk(r.tier.Space(0), content(uint64(w*5+i), mib)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	if r.tier.Space(0).ChunkCount() > 1 || r.du() > 2*mib {
		t.Errorf("%d chunks in %d bytes", r.tier.Space(0).ChunkCount(), r.du())
	}
}

func TestChunksAloneFillTheIndex(t *testing.T) {
	r := newRig(t, 256*mib)
	r.opts.Spaces[0].IndexBytes = MinIndexBytes
	version := r.open().put("k", 10)
	for i := range 1500 {
		r.putChunk(uint64(i), 30)
	}
	if s := r.tier.Space(0); s.IndexBytes() > MinIndexBytes || s.ChunkCount() < 1000 || s.ChunkCount() == 1500 {
		t.Errorf("%d chunks in %d bytes", s.ChunkCount(), s.IndexBytes())
	}
	r.want("k", version)
}
