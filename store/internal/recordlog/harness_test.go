package recordlog

import (
	"fmt"
	"testing"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/disk/order"
	"github.com/elcache/elcache/store/internal/policy"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/store/internal/vfs/faultfs"
	"github.com/elcache/elcache/wire"
)

const testRegionSize = 16 << 10

// fixture is a log of strings that a test can stop and open again.
type fixture struct {
	*Log
	t      *testing.T
	arena  *arena.Arena
	fs     vfs.FS
	dir    string
	damage []string // what the last Open reported
}

// newFixture opens a log on a faultfs.
func newFixture(t *testing.T) *fixture { return newFixtureOn(t, faultfs.New(), "/") }

func newFixtureOn(t *testing.T, fs vfs.FS, dir string) *fixture {
	a, err := arena.New(16, false)
	f := &fixture{t: t, arena: a, fs: fs, dir: dir}
	f.must(err)
	f.open()
	t.Cleanup(func() {
		f.close()
		f.must(a.Close()) // fails if an index has leaked a block
	})
	return f
}

func (f *fixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) faults() *faultfs.FS { return f.fs.(*faultfs.FS) }

func (f *fixture) open() {
	f.t.Helper()
	account := &accounting.Account{Totals: &accounting.Totals{}, Reporting: true}
	account.Disk.SetLimit(1 << 30)
	account.Index.SetLimit(1 << 20)
	o, err := order.New(order.Config{Arena: f.arena, Policy: policy.Config{Name: "lru"}, Capacity: 1 << 30, Memory: &account.Index})
	f.must(err)
	f.Log, f.damage, err = Open(Config{FS: f.fs, Dir: f.dir, Arena: f.arena, Account: account, Order: o, RegionSize: testRegionSize}, nil)
	f.must(err)
}

// close writes nothing, so what is still buffered is lost, as it is when the process dies.
func (f *fixture) close() {
	if f.Log != nil {
		f.CloseIndex()
		f.Order.Close()
		f.must(f.CloseFiles())
		f.Log = nil
	}
}

func (f *fixture) restart() {
	f.t.Helper()
	f.close()
	f.open()
}

func (f *fixture) cutPower(seed uint64) {
	f.t.Helper()
	f.fs = f.faults().PowerCut(seed)
	f.restart()
}

func (f *fixture) sync() {
	f.t.Helper()
	f.must(f.Flush())
	f.must(f.Sync())
}

func hashOf(key string) uint64 { return wire.KeyPoint([]byte(key)) }

func keyOf(i int) string { return fmt.Sprint("key", i) }

func (f *fixture) put(key, value string) { f.putUntil(key, value, 0) }

func (f *fixture) putUntil(key, value string, expiryMs int64) {
	f.t.Helper()
	if f.Stats().BufferFull {
		f.must(f.Flush())
	}
	if !f.Append(hashOf(key), []byte(key), f.Stats().MaxVersion+1, expiryMs, [][]byte{[]byte(value)}) {
		f.t.Fatalf("%s was refused", key)
	}
}

// get returns "" for a miss.
func (f *fixture) get(key string) string {
	f.t.Helper()
	loc, ok := f.Locate(hashOf(key))
	if !ok {
		return ""
	}
	r, err := f.Read(loc, make([]byte, loc.Len()))
	f.must(err)
	if string(r.Key) != key {
		f.t.Fatalf("%s was read as %s", key, r.Key)
	}
	return string(r.Descriptor)
}

func (f *fixture) want(key, value string) {
	f.t.Helper()
	if got := f.get(key); got != value {
		f.t.Fatalf("%s is %.40q, want %.40q", key, got, value)
	}
}

// editFirstRegion changes the file of the region that starts at position 0.
func (f *fixture) editFirstRegion(edit func(file []byte) []byte) {
	f.t.Helper()
	data, err := vfs.ReadFile(f.fs, f.regionPath(0), 1<<20)
	f.must(err)
	f.must(vfs.With(f.fs, f.regionPath(0), vfs.Write, func(file vfs.File) error { return vfs.Replace(file, edit(data)) }))
}

// flip damages the byte at a position in the first region.
func (f *fixture) flip(pos int64) {
	f.editFirstRegion(func(file []byte) []byte {
		file[regionHeader+pos] ^= 1
		return file
	})
}

// retireAll retires every record that is in the log now.
func (f *fixture) retireAll(plan Plan) error {
	for end := f.Stats().Tail; f.Stats().Floor < end; {
		if err := f.Retire(plan); err != nil {
			return err
		}
	}
	return nil
}
