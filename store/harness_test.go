package store

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/elcache/elcache/store/internal/policy"
	"github.com/elcache/elcache/store/internal/vfs/faultfs"
	"github.com/elcache/elcache/wire"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	inMemory = wire.WriteMemory
	back     = wire.WriteBack
	through  = wire.WriteThrough
)

var (
	modes    = []wire.WriteMode{inMemory, back, through}
	policies = policy.Names()
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var noise = sync.OnceValue(func() []byte {
	b := make([]byte, 48*mib)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b) // documented never to fail
	return b
})

// content returns up to 40 MiB that no other n shares a chunk with. It is not to be changed.
func content(n, size int) []byte { return noise()[n*13%(8*mib-1):][:size:size] }

func name(prefix string, i int) string { return prefix + strconv.Itoa(i) }

// seedFor gives the same seed each time, unless ELCACHE_SEED has another.
func seedFor(t *testing.T) uint64 {
	base, err := strconv.ParseUint(cmp.Or(os.Getenv("ELCACHE_SEED"), "1"), 10, 64)
	if err != nil {
		t.Fatal(err)
	}
	t.Logf("ELCACHE_SEED=%d", base)
	return base + wire.KeyPoint([]byte(t.Name()))
}

// rig is a store that poisons freed blocks and must not leak one. Without a Dir,
// its disk is a filesystem in memory.
type rig struct {
	*Store
	t    testing.TB
	ctx  context.Context
	o    Options // applies at the next start
	fs   *faultfs.FS
	skew atomic.Int64 // of its clock
}

func prepare(t testing.TB, o Options) *rig {
	r := &rig{t: t, ctx: context.Background(), o: o}
	r.o.poison, r.o.diskTimeout = true, time.Hour                                // a busy machine must not pass for a hung disk
	r.skew.Store(int64(time.Until(time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)))) // a bubble starts before the first version
	r.o.Now = func() time.Time { return time.Now().Add(time.Duration(r.skew.Load())) }
	if o.Dir == "" && o.Disk != 0 {
		r.fs, r.o.Dir = faultfs.New(), "/cache"
	}
	t.Cleanup(r.stop)
	return r
}

func newRig(t testing.TB, o Options) *rig {
	t.Helper()
	r := prepare(t, o)
	r.start()
	return r
}

// bubble runs a parallel test in which time passes only when all goroutines wait.
func bubble(t *testing.T, test func(t *testing.T)) {
	t.Parallel()
	synctest.Test(t, test)
}

// bulky skips a test under the race detector, which is slow at moving many bytes
// and has little to find behind a single caller.
func bulky(t *testing.T) {
	if stride > 1 {
		t.Skip("runs without the race detector")
	}
}

// pass lets time go by in a bubble, and the work that is due by then end.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// eventually waits for a condition, for far longer than it should take.
func (r *rig) eventually(what string, holds func() bool) {
	r.t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.t.Fatalf("timed out waiting until %s", what)
		}
	}
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) tryStart() (err error) {
	if r.fs != nil {
		r.o.fs = r.fs
	}
	r.Store, err = Open(r.o)
	return err
}

func (r *rig) start() {
	r.t.Helper()
	r.must(r.tryStart())
}

func (r *rig) stop() {
	r.t.Helper()
	if s := r.Store; s != nil {
		r.Store = nil
		r.must(s.Close())
	}
}

func (r *rig) restart() {
	r.t.Helper()
	r.stop()
	r.start()
}

// abandon ends a store whose filesystem has been taken away.
func (r *rig) abandon() {
	r.t.Helper()
	if s := r.Store; s != nil {
		r.Store = nil
		_ = s.Close() // it fails, for the disk is gone
		if n := s.arena.InUse(); n != 0 {
			r.t.Fatalf("%d blocks leaked", n)
		}
	}
}

// crash is kill -9 and a new start.
func (r *rig) crash() { r.t.Helper(); r.resume(r.fs.Restart()) }

func (r *rig) powerCut(seed uint64) { r.t.Helper(); r.resume(r.fs.PowerCut(seed)) }

func (r *rig) resume(fs *faultfs.FS) {
	r.t.Helper()
	r.abandon()
	r.fs = fs
	r.start()
}

func (r *rig) key(key string) Key { return r.Key([]byte(key)) }

func (r *rig) tryPut(key string, value []byte, o PutOptions) error {
	_, err := r.Put(r.ctx, []byte(key), bytes.NewReader(value), o)
	return err
}

func (r *rig) put(key string, value []byte, mode wire.WriteMode) {
	if err := r.tryPut(key, value, PutOptions{Mode: mode}); err != nil {
		r.t.Helper()
		r.t.Fatalf("put %s: %v", key, err)
	}
}

// fill puts values under the keys from prefix0 on. holds counts those that are left.
func (r *rig) fill(prefix string, count, size int, mode wire.WriteMode) {
	for i := range count {
		r.put(name(prefix, i), filling(prefix, i, size), mode)
	}
}

func filling(prefix string, i, size int) []byte {
	return content(int(wire.KeyPoint([]byte(prefix))>>40)+i, size)
}

func (r *rig) holds(prefix string, count, size int) (n int) {
	r.t.Helper()
	for i := range count {
		if r.has(name(prefix, i), filling(prefix, i, size)) {
			n++
		}
	}
	return n
}

func (r *rig) remove(key string) bool {
	r.t.Helper()
	existed, err := r.Delete(r.ctx, []byte(key))
	r.must(err)
	return existed
}

func span(offset, length int) wire.Range {
	return wire.Range{Offset: uint64(offset), Length: uint64(length)}
}

func (r *rig) readAll(rd *Reader) ([]byte, wire.Tier, error) {
	data := make([]byte, rd.Remaining().Length)
	_, err := io.ReadFull(rd.Stream(r.ctx), data)
	return data, rd.Tier(), errors.Join(err, rd.Close())
}

func (r *rig) get(key string, at wire.Range) ([]byte, wire.Tier, error) {
	rd, err := r.Get(r.ctx, []byte(key), at)
	if err != nil {
		return nil, 0, err
	}
	return r.readAll(rd)
}

// getNoPromote reads as get does, but leaves the eviction order as it is.
func (r *rig) getNoPromote(key string, at wire.Range) ([]byte, wire.Tier, error) {
	k := r.key(key)
	e, err := r.Lookup(r.ctx, k, LookupOptions{Range: at, NoPromote: true})
	if err != nil {
		return nil, 0, err
	}
	rd := k.pool.NewReader(e, localSource{k, e.Version}, true)
	if err := rd.Select(at); err != nil {
		return nil, 0, err
	}
	return r.readAll(rd)
}

// serve reads as a node does: by Peek, if that can.
func (r *rig) serve(key string, at wire.Range) ([]byte, wire.Tier, error) {
	var p Peeked
	data, ok := r.Peek(new(r.key(key)), &wire.Get{Range: at}, r.o.Now(), nil, &p)
	switch {
	case !ok:
		return r.get(key, at)
	case p.Version == 0:
		return nil, 0, wire.CodeNotFound
	}
	defer p.Release()
	return append(data, bytes.Join(p.Slices(nil), nil)...), wire.TierMemory, nil
}

// has fails the test unless the key misses or has the value. It warms nothing.
func (r *rig) has(key string, value []byte) bool {
	got, _, err := r.getNoPromote(key, wire.Range{})
	if !errors.Is(err, wire.CodeNotFound) && (err != nil || !bytes.Equal(got, value)) {
		r.t.Helper()
		r.t.Fatalf("%s gives %s and error %v, want %s", key, brief(got), err, brief(value))
	}
	return err == nil
}

// want reads a value, and returns where it was.
func (r *rig) want(key string, value []byte) wire.Tier {
	got, tier, err := r.get(key, wire.Range{})
	if err != nil || !bytes.Equal(got, value) {
		r.t.Helper()
		r.t.Fatalf("%s gives %s and error %v, want %s", key, brief(got), err, brief(value))
	}
	return tier
}

func (r *rig) wantMiss(key string) {
	r.t.Helper()
	if got, _, err := r.serve(key, wire.Range{}); !errors.Is(err, wire.CodeNotFound) {
		r.t.Fatalf("%s gives %s and error %v, want a miss", key, brief(got), err)
	}
}

func brief(b []byte) string { return fmt.Sprintf("%d bytes (%.6x)", len(b), b) }

func (r *rig) entry(key string) Entry {
	r.t.Helper()
	e, err := r.Lookup(r.ctx, r.key(key), LookupOptions{Whole: true, NoPromote: true})
	r.must(err)
	return e
}

// demote takes a value out of memory, as a node does.
func (r *rig) demote(key string) error {
	k := r.key(key)
	e, err := r.Lookup(r.ctx, k, LookupOptions{Whole: true, NoPromote: true})
	if err != nil {
		return err
	}
	return errors.Join(k.pool.Demote(r.ctx, e.IDs), r.Demote(r.ctx, k))
}

// resident reports whether all of a value is in memory.
func (r *rig) resident(key string) bool {
	k := r.key(key)
	e, err := r.Lookup(r.ctx, k, LookupOptions{Whole: true, NoPromote: true})
	if err != nil || e.Tier != wire.TierMemory {
		return false
	}
	for i := range e.IDs.Len() {
		c := k.pool.Chunk(e.IDs.At(i))
		c.Disk = false
		if !c.Covers(0, c.Size) {
			return false
		}
	}
	return true
}

func (r *rig) residents(prefix string, count int) (n int) {
	for i := range count {
		if r.resident(name(prefix, i)) {
			n++
		}
	}
	return n
}

func small(value []byte) *wire.Descriptor {
	return &wire.Descriptor{Size: uint64(len(value)), Tail: value}
}
