package store

import (
	"bytes"
	"errors"
	"path"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/store/internal/vfs/faultfs"
	"github.com/elcache/elcache/wire"
)

// find returns the file below dir that holds the given bytes, and their offset.
func (r *rig) find(dir string, needle []byte) (file string, offset int64) {
	names, err := r.fs.List(dir)
	r.must(err)
	for _, name := range names {
		info, err := r.fs.Stat(path.Join(dir, name))
		r.must(err)
		if info.Dir {
			file, offset = r.find(path.Join(dir, name), needle)
			if file != "" {
				return file, offset
			}
			continue
		}
		data, err := vfs.ReadFile(r.fs, path.Join(dir, name), info.Size)
		r.must(err)
		if at := bytes.Index(data, needle); at >= 0 {
			return path.Join(dir, name), int64(at)
		}
	}
	return "", 0
}

// flip changes the first of the given bytes on the disk.
func (r *rig) flip(dir string, needle []byte) {
	file, at := r.find(path.Join(r.o.Dir, dir), needle)
	r.must(vfs.With(r.fs, file, vfs.Write, func(f vfs.File) error {
		_, err := f.WriteAt([]byte{^needle[0]}, at)
		return err
	}))
}

func TestCorruptionIsFoundDroppedAndCounted(t *testing.T) {
	t.Parallel()
	large, tiny := content(1, 300*kib), content(1<<19, 500)
	for what, c := range map[string]struct {
		value  []byte
		damage func(r *rig)
	}{
		"flipped record": {tiny, func(r *rig) { r.flip("descriptors", tiny[100:]) }},
		"flipped block":  {large, func(r *rig) { r.flip("chunks", large[200*kib:]) }},
		"flipped hash":   {large, func(r *rig) { sum := r.o.Hash.Sum(large[:wire.BlockSize]); r.flip("chunks", sum[:]) }},
		"missing chunk":  {large, func(r *rig) { file, _ := r.find("/cache/chunks", large); r.must(r.fs.Remove(file)) }},
		"truncated chunk": {large, func(r *rig) {
			file, _ := r.find("/cache/chunks", large)
			r.must(vfs.With(r.fs, file, vfs.Write, func(f vfs.File) error { return f.Truncate(100 * kib) }))
		}},
	} {
		t.Run(what, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				r := newRig(t, Options{Memory: 4 * mib, Disk: 8 * mib})
				r.put("k", []byte("older"), through)
				r.put("k", c.value, through)
				r.put("other", []byte("sound"), through)
				r.restart()
				before := r.Stats().DiskEntries
				c.damage(r)
				r.wantMiss("k")
				r.wantMiss("k")
				if st := r.Stats(); st.Corruptions != 1 || st.DiskEntries != before-1 || r.Health() != nil {
					t.Errorf("%d corruptions, %d of %d entries, health %v", st.Corruptions, st.DiskEntries, before, r.Health())
				}
				r.want("other", []byte("sound"))
				r.crash()
				r.wantMiss("k")
				r.put("k", c.value, through)
				r.crash()
				r.want("k", c.value)
			})
		})
	}
}

func TestThroughWriteMendsACorruptChunk(t *testing.T) {
	for _, restart := range []bool{true, false} {
		r, value := newRig(t, Options{Memory: 4 * mib, Disk: 8 * mib}), content(1, 300*kib)
		r.put("a", value, through)
		if restart {
			r.restart()
		}
		r.flip("chunks", value[200*kib:])
		r.put("b", value, through)
		r.crash()
		r.want("b", value)
	}
}

func TestCorruptChunkIsAskedForAgain(t *testing.T) {
	r, value := newRig(t, Options{Memory: 4 * mib, Disk: 8 * mib}), content(1, 300*kib)
	r.put("k", value, through)
	r.must(r.demote("k"))
	r.flip("chunks", value[200*kib:])
	if sizes, err := r.Pool(nil).Keep(r.ctx, r.entry("k").IDs, through); err != nil || sizes[0] != 0 {
		t.Errorf("got %v, %v", sizes, err)
	}
}

func TestOnePutMendsAllChunksOnceOneHasProvedCorrupt(t *testing.T) {
	r, values := newRig(t, Options{Memory: 4 * mib, Disk: 8 * mib}), [][]byte{content(1, 100*kib), content(1<<16, 100*kib)}
	for i, value := range values {
		r.put(name("k", i), value, through)
		r.must(r.demote(name("k", i)))
		r.flip("chunks", value[70*kib:])
	}
	r.wantMiss("k0")
	r.put("k1", values[1], wire.WriteBack)
	r.restart()
	r.want("k1", values[1])
}

// butTheMark spares the one write that needs no room and no other file.
func butTheMark(r *rig, fault func() error) {
	r.fs.Inject(func(op faultfs.Op) error {
		if strings.HasSuffix(op.Path, "elcache.lock") {
			return nil
		}
		return fault()
	})
}

var diskFaults = map[string]struct {
	begin func(r *rig) (end func())
	why   string
}{
	"full": {func(r *rig) func() {
		used, _ := r.fs.Used()
		r.fs.SetCapacity(used)
		return func() { r.fs.SetCapacity(1 << 40) }
	}, "full"},
	"failing": {func(r *rig) func() {
		butTheMark(r, func() error { return syscall.EIO })
		return func() { r.fs.Inject(nil) }
	}, syscall.EIO.Error()},
	"hung": {func(r *rig) func() {
		ended := make(chan struct{})
		butTheMark(r, func() error { <-ended; return nil })
		return func() { close(ended) }
	}, "degraded"},
	"vanished": {func(r *rig) func() {
		r.fs.Inject(func(op faultfs.Op) error { return map[string]error{"mkdir": syscall.EROFS}[op.Kind] })
		r.must(r.fs.RemoveAll(r.o.Dir))
		return func() { r.fs.Inject(nil) }
	}, "degraded"},
}

func TestMemoryServesThroughDiskFaults(t *testing.T) {
	t.Parallel()
	for what, fault := range diskFaults {
		for _, ending := range []string{"returns", "crashes"} {
			t.Run(what+" and "+ending, func(t *testing.T) {
				t.Parallel()
				r := prepare(t, Options{Memory: 8 * mib, Disk: 32 * mib, SyncDelay: 40 * time.Millisecond})
				if what == "hung" {
					r.o.diskTimeout = 3 * time.Second
				}
				r.start()
				const count = 8
				value := func(i, round int) []byte { return content(2*i+round, []int{100, 200 * kib}[i%2]) }
				for i := range count {
					r.put(name("k", i), value(i, 0), through)
				}
				r.put("deleted", []byte("v"), through)
				r.put("untouched", []byte("v"), through)
				r.restart()
				end := fault.begin(r)
				for i := range count {
					r.put(name("k", i), value(i, 1), modes[i/2%2])
				}
				r.remove("deleted")
				r.fill("flood", 12, 256*kib, back) // more than may be dirty
				r.eventually("the fault shows", func() bool { return r.Health() != nil })
				if err := r.Health(); !strings.Contains(err.Error(), fault.why) {
					t.Errorf("health: %v", err)
				}
				if err := r.tryPut("k0", []byte("refused"), PutOptions{Mode: through}); !errors.Is(err, wire.CodeUnavailable) {
					t.Errorf("a put in through mode gives %v", err)
				}
				for i := range count {
					r.want(name("k", i), value(i, 1))
				}
				r.wantMiss("deleted")
				if what == "full" {
					r.want("untouched", []byte("v"))
				}

				if ending == "crashes" {
					next := r.fs.Restart()
					end()
					r.resume(next)
				} else {
					end()
				}
				r.eventually("the tier is back", func() bool { return r.Health() == nil })
				r.put("after", content(1, 100*kib), through)
				r.fill("evict", 40, 256*kib, inMemory)
				for range 2 {
					for i := range count {
						r.has(name("k", i), value(i, 1))
					}
					r.wantMiss("deleted")
					r.want("after", content(1, 100*kib))
					r.crash()
				}
			})
		}
	}
}

func TestWriteIsRefusedIfNothingCanInvalidateTheOlderOne(t *testing.T) {
	bubble(t, func(t *testing.T) {
		r := newRig(t, Options{Memory: 4 * mib, Disk: 8 * mib})
		r.put("k", []byte("old"), through)
		r.fs.Fail(syscall.EIO)
		for range 2 {
			if err := r.tryPut("k", []byte("new"), PutOptions{Mode: inMemory}); !errors.Is(err, wire.CodeUnavailable) {
				t.Errorf("put: %v", err)
			}
			if _, err := r.Delete(r.ctx, []byte("k")); !errors.Is(err, wire.CodeUnavailable) {
				t.Errorf("delete: %v", err)
			}
		}
		r.put("fresh", []byte("v"), back)
		r.want("fresh", []byte("v"))
		r.fs.Fail(nil)
		r.eventually("the tier is back", func() bool { return r.Health() == nil })
		r.remove("k")
		r.crash()
		r.wantMiss("k")
	})
}

func TestClockThatJumpsBackReordersNothing(t *testing.T) {
	bubble(t, func(t *testing.T) {
		r := newRig(t, Options{Memory: 4 * mib, Disk: 8 * mib})
		var last uint64
		for i := range 9 {
			r.put("k", content(i, 100), back)
			if version := r.entry("k").Version; version <= last {
				t.Fatalf("version %d follows %d", version, last)
			}
			last = r.entry("k").Version
			r.skew.Add(int64(-24 * time.Hour))
			pass(time.Second)
			if i%3 == 0 {
				r.powerCut(1)
			}
			r.want("k", content(i, 100))
		}
		r.must(r.tryPut("brief", []byte("v"), PutOptions{TTL: time.Minute}))
		pass(59 * time.Second)
		r.want("brief", []byte("v"))
		pass(time.Second)
		r.wantMiss("brief")
	})
}

func TestWantOfDescriptorsIsNoMiss(t *testing.T) {
	r := newRig(t, Options{Memory: 4 * mib, Disk: 8 * mib})
	r.put("k", []byte("v"), through)
	r.restart()
	butTheMark(r, func() error { return syscall.EMFILE })
	if _, err := r.Lookup(r.ctx, r.key("k"), LookupOptions{}); !errors.Is(err, wire.CodeUnavailable) {
		t.Errorf("got %v", err)
	}
	r.fs.Inject(nil)
	r.want("k", []byte("v"))
}

func TestDeleteIsSyncedWhileTheTierIsDown(t *testing.T) {
	for seed := range uint64(20) {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, Options{Memory: 4 * mib, Disk: 8 * mib})
			r.put("k", []byte("old"), through)
			r.fs.Inject(func(op faultfs.Op) error {
				if strings.Contains(op.Path, "chunks/") || strings.HasSuffix(op.Path, "reserve") {
					return syscall.EIO
				}
				return nil
			})
			if r.tryPut("large", content(1, 100*kib), PutOptions{Mode: through}) == nil {
				t.Fatal("the tier is not down")
			}
			r.remove("k")
			pass(2 * time.Second)
			r.powerCut(seed)
			r.wantMiss("k")
		})
	}
}
