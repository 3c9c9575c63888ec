package store

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/elcache/elcache/store/internal/uring"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

// onRealDisk runs a test on a real directory, once with io_uring and once without.
func onRealDisk(t *testing.T, test func(r *rig)) {
	for how, fsys := range map[string]vfs.FS{"io_uring": nil, "threads": vfs.OS{}} {
		t.Run(how, func(t *testing.T) {
			if fsys == nil {
				ring, err := uring.New()
				if err != nil {
					t.Skip(err)
				}
				ring.Close()
			}
			r := newRig(t, Options{Memory: 32 * mib, Disk: 64 * mib, Dir: t.TempDir(), fs: fsys})
			if got := r.Stats().IOUring; got != (fsys == nil) {
				t.Errorf("Stats.IOUring is %v", got)
			}
			test(r)
		})
	}
}

// putOnDiskOnly leaves nothing of a value in memory.
func (r *rig) putOnDiskOnly(key string, value []byte) {
	r.t.Helper()
	r.put(key, value, through)
	r.must(r.demote(key))
}

// fileWith returns the real file that holds the given bytes, with its content and their offset.
func (r *rig) fileWith(needle []byte) (file string, data []byte, offset int) {
	r.t.Helper()
	r.must(filepath.WalkDir(r.o.Dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err = os.ReadFile(path)
		if at := bytes.Index(data, needle); at >= 0 {
			file, offset = path, at
			return fs.SkipAll
		}
		return err
	}))
	if file == "" {
		r.t.Fatal("no file holds the bytes")
	}
	return file, data, offset
}

func TestARealDiskGivesEachReaderItsBytes(t *testing.T) {
	onRealDisk(t, func(r *rig) {
		sizes := []int{10, 4 * kib, wire.BlockSize, wire.BlockSize + 1, 100 * kib, 300*kib + 7, wire.ChunkSize + 70*kib}
		for i, size := range sizes {
			r.putOnDiskOnly(name("k", i), content(i, size))
		}
		var readers sync.WaitGroup
		for i, size := range sizes {
			for _, from := range []int{0, size / 2, size - 1} {
				readers.Go(func() {
					got, tier, err := r.getNoPromote(name("k", i), span(from, size-from))
					if err != nil || tier != wire.TierDisk || !bytes.Equal(got, content(i, size)[from:]) {
						r.t.Errorf("%d bytes from %d on: %s from tier %v, error %v", size, from, brief(got), tier, err)
					}
				})
			}
		}
		readers.Wait()
		r.restart()
		for i, size := range sizes {
			r.want(name("k", i), content(i, size))
		}
		if st := r.Stats(); st.Corruptions+st.DiskErrors != 0 {
			r.t.Errorf("%d corruptions and %d errors", st.Corruptions, st.DiskErrors)
		}
	})
}

func TestDamageToARealFileIsACountedMiss(t *testing.T) {
	const tiny, large = 500, 300 * kib
	// A damage is given the file's content, and the offset of the value in it.
	type damage func(data []byte, at int) []byte
	flip := func(by int) damage { return func(data []byte, at int) []byte { data[at+by] ^= 1; return data } }
	cut := func(by int) damage { return func(data []byte, at int) []byte { return data[:at+by] } }
	for what, c := range map[string]struct {
		size   int
		damage damage
	}{
		"flipped record":       {tiny, flip(100)},
		"truncated record":     {tiny, cut(100)},
		"flipped header":       {large, flip(40 - vfs.PageSize)},
		"flipped first block":  {large, flip(0)},
		"flipped last block":   {large, flip(large - 1)},
		"empty chunk":          {large, cut(-vfs.PageSize)},
		"truncated in header":  {large, cut(-100)},
		"truncated at a page":  {large, cut(100 * kib)},
		"truncated off a page": {large, cut(100*kib + 1)},
	} {
		t.Run(what, func(t *testing.T) {
			onRealDisk(t, func(r *rig) {
				value := content(1, c.size)
				r.putOnDiskOnly("other", []byte("sound"))
				r.putOnDiskOnly("k", value)
				file, data, at := r.fileWith(value)
				r.must(os.WriteFile(file, c.damage(data, at), 0o600))
				r.wantMiss("k")
				if st := r.Stats(); st.Corruptions != 1 || r.Health() != nil {
					r.t.Errorf("%d corruptions, health %v", st.Corruptions, r.Health())
				}
				r.want("other", []byte("sound"))
			})
		})
	}
}
