package store

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

// forEachSize runs a test on values that are records, and on values that are chunks.
// The disk holds about 200 of them, and memory a tenth.
func forEachSize(t *testing.T, policy string, test func(r *rig, size int)) {
	bulky(t)
	t.Parallel()
	for _, size := range []int{50 * kib, 128 * kib} {
		t.Run(fmt.Sprint(policy, "/", size), func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				test(newRig(t, Options{Memory: int64(24 * size), Disk: int64(240 * size), DiskPolicy: Policy{Name: policy}}), size)
			})
		})
	}
}

// readOrPut uses the store as a cache in front of something else.
func (r *rig) readOrPut(prefix string, i, size int) (hit bool) {
	defer pass(20 * time.Millisecond)
	key, value := name(prefix, i), filling(prefix, i, size)
	got, _, err := r.get(key, wire.Range{})
	if errors.Is(err, wire.CodeNotFound) {
		r.put(key, value, back)
	} else if err != nil || !bytes.Equal(got, value) {
		r.t.Fatalf("%s gives %s and error %v", key, brief(got), err)
	}
	return err == nil
}

func (r *rig) onDisk(prefix string, from, to int) (n int) {
	for i := from; i < to; i++ {
		k := r.key(name(prefix, i))
		e, err := r.Lookup(r.ctx, k, LookupOptions{NoPromote: true})
		if _, logged := k.pool.disk().Locate(k.Point()); err == nil && logged && (e.Chunked == 0 || k.pool.Chunk(e.IDs.At(0)).Disk) {
			n++
		}
	}
	return n
}

func TestDiskKeepsMostOfALoopAsReplayDoes(t *testing.T) {
	forEachSize(t, "auto", func(r *rig, size int) {
		const loop, passes = 300, 8
		var trace []uint64
		hits, written := 0, uint64(0)
		for i := range loop * passes {
			if i == loop*(passes-2) {
				written = r.Stats().DiskWritten
			}
			trace = append(trace, uint64(i%loop))
			if r.readOrPut("v", i%loop, size) {
				hits++
			}
		}
		want, err := Policy{Name: "auto"}.Replay(r.onDisk("v", 0, loop), slices.Values(trace))
		r.must(err)
		if hits < want-len(trace)/20 || hits < len(trace)/2 {
			r.t.Errorf("%d hits in %d requests, and replay has %d", hits, len(trace), want)
		}
		written = r.Stats().DiskWritten - written
		if written > uint64(loop*size) {
			r.t.Errorf("the last two passes wrote %d bytes", written)
		}
	})
}

func TestHitsInMemoryKeepTheCopyOnDisk(t *testing.T) {
	for _, policy := range policies {
		t.Run(policy, func(t *testing.T) {
			if policy == "2q" {
				t.Skip("2q ignores the uses of an entry until it has evicted it once")
			}
			forEachSize(t, policy, func(r *rig, size int) {
				for turn := range 100 {
					for i := range 5 {
						if !r.readOrPut("hot", i, size) && turn > 0 {
							r.t.Fatalf("hot value %d misses in turn %d", i, turn)
						}
					}
					for i := range 5 {
						r.readOrPut("once", 5*turn+i, size)
					}
				}
				r.crash()
				if r.onDisk("hot", 0, 5) != 5 {
					r.t.Errorf("%d of 5 hot values are on the disk", r.onDisk("hot", 0, 5))
				}
			})
		})
	}
}

func TestWhatWasProvenBeforeARestartOutlivesAScan(t *testing.T) {
	forEachSize(t, "auto", func(r *rig, size int) {
		for turn, stop := range []func(){r.restart, func() { pass(6 * time.Second); r.crash() }} {
			hot := name("hot", turn)
			for i := range 3 * 50 {
				r.readOrPut(hot, i%50, size)
			}
			stop()
			r.fill(name("scan", turn), 400, size, back)
			if n := r.onDisk(hot, 0, 50); n != 50 {
				r.t.Errorf("after stop %d, %d of 50 are left", turn, n)
			}
		}
	})
}

func TestUseKeepsAValueAndLoadsNothing(t *testing.T) {
	forEachSize(t, "auto", func(r *rig, size int) {
		r.fill("old", 180, size, through)
		for i := range 10 {
			k, ids := r.key(name("old", i)), r.entry(name("old", i)).IDs
			before := r.Stats()
			r.Use(k)
			k.Pool().Use(ids)
			if after := r.Stats(); after.DiskRead != before.DiskRead || after.MemoryEntries != before.MemoryEntries {
				r.t.Errorf("before: %+v, after: %+v", before, after)
			}
		}
		r.fill("new", 100, size, through)
		if used, other, fresh := r.onDisk("old", 0, 10), r.onDisk("old", 10, 30), r.onDisk("new", 0, 100); used != 10 || other != 0 || fresh != 100 {
			r.t.Errorf("left are %d of 10 used values, %d of the 20 next oldest, and %d of 100 new ones", used, other, fresh)
		}
	})
}

func TestLargePutFitsWhateverThePolicyThinksOfNewChunks(t *testing.T) {
	bulky(t)
	t.Parallel()
	for _, policy := range policies {
		r := newRig(t, Options{Memory: 8 * mib, Disk: 40 * mib, DiskPolicy: Policy{Name: policy}})
		r.fill("hot", 32, mib, through)
		for i := range 2 * 32 {
			r.want(name("hot", i%32), filling("hot", i%32, mib))
		}
		large := slices.Concat(content(1, 7*mib), content(99, 7*mib), content(555, 6*mib))
		r.put("large", large, through)
		r.fill("later", 3, wire.ChunkSize, through)
		if !r.has("large", large) {
			t.Errorf("%s: the value is gone", policy)
		}
		r.stop()
	}
}

func TestOverflowBreaksFewValues(t *testing.T) {
	bulky(t)
	t.Parallel()
	const values, chunks = 4, 3
	r := newRig(t, Options{Memory: 8 * mib, Disk: 56 * mib})
	var ids [values]wire.IDs
	for v := range values {
		var value []byte
		for c := range chunks {
			value = append(value, filling(name("v", v), c, wire.ChunkSize)...)
		}
		r.put(name("v", v), value, through)
		ids[v] = r.entry(name("v", v)).IDs
	}
	r.fill("before", 3, mib, through) // these end the pins of the last value
	for c := range chunks {           // side by side
		for v := range values {
			r.Pool(nil).Use(ids[v][c*wire.IDSize:][:wire.IDSize])
		}
	}
	r.fill("after", 12, mib, through)
	whole := 0
	for v := range values {
		if !slices.ContainsFunc([]int{0, 1, 2}, func(c int) bool { return !r.Pool(nil).Chunk(ids[v].At(c)).Disk }) {
			whole++
		}
	}
	if whole != values-1 {
		t.Errorf("%d of %d values are whole", whole, values)
	}
}

func TestDeleteCoolsOnlyChunksThatNoOtherKeyHas(t *testing.T) {
	bubble(t, func(t *testing.T) {
		r, size := newRig(t, Options{Memory: 4 * mib, Disk: 8 * mib}), 200*kib
		r.fill("old", 40, size, through)
		for i, mode := range []wire.WriteMode{back, through} {
			r.put(name("twin", i), filling("twin", i, size), mode)
			r.put(name("alias", i), filling("twin", i, size), mode)
		}
		r.put("single", content(1, size), through)
		single := r.entry("single").IDs.At(0)
		pass(time.Second)
		for _, key := range []string{"alias0", "alias1", "single"} {
			r.remove(key)
		}
		r.fill("new", 5, size, through)
		if twins, kept := r.onDisk("twin", 0, 2), r.Pool(nil).Chunk(single).Disk; twins != 2 || kept {
			t.Errorf("%d of 2 twins are left; the deleted value's chunk is kept: %v", twins, kept)
		}
	})
}

// The first release gave the index half of the memory, at 31 bytes for a record.
func TestIndexHoldsAsManyRecordsAsTheFirstReleaseKept(t *testing.T) {
	bulky(t)
	t.Parallel()
	const memory = 8 * mib
	const records = (memory/2 + 512*kib - 3*wire.BlockSize) / 31
	r := newRig(t, Options{Memory: 2 * memory, Disk: 256 * mib, Shards: 1})
	for i := range records {
		r.put(name("k", i), []byte("v"), back)
	}
	r.o.Memory = memory
	r.restart()
	if kept := r.Stats().DiskEntries; kept != records {
		t.Errorf("%d of %d records are left", kept, records)
	}
	r.put("large", content(1, 9*mib), back) // in the memory that the index leaves
	r.want("large", content(1, 9*mib))
}
