package chunkdir

import (
	"bytes"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/disk/order"
	"github.com/elcache/elcache/store/internal/policy"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/store/internal/vfs/faultfs"
	"github.com/elcache/elcache/wire"
)

// fixture is a Dir under LRU that a test can stop and open again.
type fixture struct {
	*Dir
	t      *testing.T
	config Config
}

// newFixture opens a Dir on a faultfs, which also checks the alignment of direct I/O.
func newFixture(t *testing.T) *fixture {
	return newFixtureOn(t, Config{FS: faultfs.New(), Root: "/", Mode: vfs.Direct})
}

func newFixtureOn(t *testing.T, c Config) *fixture {
	a, err := arena.New(32, false)
	c.Arena, c.Hash, c.Shards = a, wire.HashFarm, 2
	f := &fixture{t: t, config: c}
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

func (f *fixture) faults() *faultfs.FS { return f.config.FS.(*faultfs.FS) }

func (f *fixture) open() {
	f.t.Helper()
	c := f.config
	c.Account = &accounting.Account{Totals: &accounting.Totals{}, Reporting: true}
	c.Account.Disk.SetLimit(1 << 30)
	c.Account.Index.SetLimit(1 << 20)
	var err error
	c.Order, err = order.New(order.Config{Arena: c.Arena, Policy: policy.Config{Name: "lru"}, Capacity: 1 << 30, Memory: &c.Account.Index})
	f.must(err)
	f.Dir = New(c)
	inv := f.inventory()
	f.must(inv.RemoveUnusable(c.FS))
	f.must(f.Load(inv.Files))
	f.AddToOrder(math.MaxInt64)
}

func (f *fixture) close() {
	f.Close()
	f.Order.Close()
}

func (f *fixture) restart() {
	f.t.Helper()
	f.close()
	f.open()
}

func (f *fixture) inventory() *Inventory {
	f.t.Helper()
	inv, err := List(f.FS, f.Root)
	f.must(err)
	return inv
}

// content returns bytes that follow from the seed and the size.
func content(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // it never fails
	return data
}

func (f *fixture) write(data []byte, chunkIsNext func() bool) (wire.ChunkID, error) {
	c := Chunk{Size: len(data)}
	for at := 0; at < len(data); at += wire.BlockSize {
		b := f.Arena.Alloc()
		memory := f.Arena.Bytes(b)
		n := copy(memory, data[at:])
		clear(memory[n:])
		c.Blocks, c.Sums = append(c.Blocks, b), wire.IDs(c.Sums).Add(f.Hash.Sum(memory[:n]))
	}
	defer f.Arena.Release(c.Blocks...)
	c.ID = f.Hash.Sum(c.Sums)
	return c.ID, f.Write(c, chunkIsNext)
}

func (f *fixture) put(data []byte) wire.ChunkID {
	f.t.Helper()
	id, err := f.write(data, nil)
	f.must(err)
	return id
}

// readBlock returns the i-th block of a chunk.
func (f *fixture) readBlock(id wire.ChunkID, i int) ([]byte, error) {
	size, sums, err := f.ReadSums(id)
	if err != nil {
		return nil, err
	}
	b := f.Arena.Alloc()
	defer f.Arena.Release(b)
	_, err = f.ReadBlocks(Chunk{ID: id, Size: size, Sums: sums, Blocks: []arena.Block{b}}, i)
	return bytes.Clone(f.Arena.Bytes(b)[:blockLength(size, i)]), err
}

// want checks a chunk's content, or with nil data, its absence.
func (f *fixture) want(id wire.ChunkID, data []byte) {
	f.t.Helper()
	if size, _ := f.Has(id); size != len(data) {
		f.t.Fatalf("chunk %v has %d bytes, want %d", id, size, len(data))
	}
	for i := range wire.Blocks(len(data)) {
		block, err := f.readBlock(id, i)
		f.must(err)
		if !bytes.HasPrefix(data[i*wire.BlockSize:], block) {
			f.t.Fatalf("block %d of chunk %v has wrong bytes", i, id)
		}
	}
}

// wantNothingUsed checks that both budgets have got everything back.
func (f *fixture) wantNothingUsed() {
	f.t.Helper()
	if disk, index := f.Account.Disk.Used(), f.Account.Index.Used(); disk != 0 || index != 0 {
		f.t.Fatalf("%d bytes of disk and %d of index are still in use", disk, index)
	}
}

// flip damages one byte of a chunk's content.
func (f *fixture) flip(id wire.ChunkID, data []byte, offset int) {
	f.t.Helper()
	f.must(vfs.With(f.FS, f.path(id, len(data)), vfs.Write, func(file vfs.File) error {
		_, err := file.WriteAt([]byte{data[offset] ^ 1}, int64(headerSize+offset))
		return err
	}))
}

func (f *fixture) evictOne() {
	f.t.Helper()
	f.Order.ChooseVictims(1)
	if did, err := f.Evict(); !did || err != nil {
		f.t.Fatalf("evicted %v: %v", did, err)
	}
}
