package disk

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/policy"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/store/internal/vfs/faultfs"
	"github.com/elcache/elcache/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	kib = 1 << 10
	mib = 1 << 20
)

var policies = policy.Names()

// rig uses a Tier as the store does. The content of a value follows from its
// version, so every read is checked.
type rig struct {
	testing.TB
	ctx     context.Context
	opts    Options
	fs      *faultfs.FS // nil on a real disk
	tier    *Tier
	version atomic.Uint64
	nowMs   atomic.Int64

	mu    sync.Mutex
	drops map[string]Reason
}

func newRig(t testing.TB, size int64) *rig {
	a, err := arena.New(2048, true)
	if err != nil {
		t.Fatal(err)
	}
	r := &rig{TB: t, ctx: context.Background(), fs: faultfs.New(), drops: map[string]Reason{}}
	r.nowMs.Store(1_700_000_000_000)
	r.opts = Options{
		Dir: "/cache", Arena: a, Cluster: "test", Shards: 2,
		Now:    func() time.Time { return time.UnixMilli(r.nowMs.Load()) },
		Spaces: []SpaceOptions{{Size: size, IndexBytes: 8 * mib}},
		Route:  func(key []byte) int { return r.route(string(key)) },
		OnDrop: func(_ int, key []byte, id wire.ChunkID, why Reason) {
			r.mu.Lock()
			defer r.mu.Unlock()
			if key == nil {
				key = id[:]
			}
			r.drops[string(key)] = why
		},
	}
	t.Cleanup(r.end)
	return r
}

func (r *rig) end() {
	if r.opts.Arena == nil {
		return
	}
	r.abandon()
	r.must(r.opts.Arena.Close())
	r.opts.Arena, r.fs, r.opts.FS = nil, nil, nil
}

func (r *rig) onRealDisk() *rig {
	r.fs, r.opts.Dir = nil, filepath.Join(r.TempDir(), "cache")
	return r
}

func (r *rig) withPolicy(name string) *rig {
	r.opts.Policy.Name = name
	return r
}

func (r *rig) addPool(prefix string, size int64) *rig {
	r.opts.Spaces = append(r.opts.Spaces, SpaceOptions{Prefix: prefix, Size: size, IndexBytes: mib})
	return r
}

func (r *rig) must(err error) {
	if err != nil {
		r.Helper()
		r.Fatal(err)
	}
}

func (r *rig) tryOpen() (err error) {
	r.opts.FS = (vfs.OS{})
	if r.fs != nil {
		r.opts.FS = r.fs
	}
	r.tier, err = Open(r.opts)
	return err
}

func (r *rig) open() *rig {
	r.Helper()
	r.must(r.tryOpen())
	return r
}

func (r *rig) close() {
	r.Helper()
	err := r.tier.Close()
	r.tier = nil
	r.must(err)
}

func (r *rig) reopen() {
	r.Helper()
	r.close()
	r.open()
}

// abandon frees a tier whose process may be dead.
func (r *rig) abandon() {
	if r.tier != nil {
		_ = r.tier.Close() // after a crash it can only fail
		r.tier = nil
	}
}

func (r *rig) kill() {
	r.fs = r.fs.Restart()
	r.abandon()
}

func (r *rig) cutPower(seed uint64) {
	r.fs = r.fs.PowerCut(seed)
	r.abandon()
}

func (r *rig) route(key string) (best int) {
	for i, s := range r.opts.Spaces {
		if strings.HasPrefix(key, s.Prefix) && len(s.Prefix) > len(r.opts.Spaces[best].Prefix) {
			best = i
		}
	}
	return best
}

func (r *rig) space(key string) *Space { return r.tier.Space(r.route(key)) }

func (r *rig) dropped(key string) (why Reason, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	why, ok = r.drops[key]
	return why, ok
}

func hashOf(key string) uint64 { return wire.KeyPoint([]byte(key)) }

func content(seed uint64, size int) []byte {
	word := fmt.Appendf(nil, "%d of %d.", seed, size)
	return bytes.Repeat(word, size/len(word)+1)[:size]
}

func seeded(t testing.TB, seed uint64) *rand.Rand {
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("seed %d", seed)
		}
	})
	return rand.New(rand.NewPCG(seed, 1))
}

func (r *rig) remove(key string) error {
	_, ticket := r.space(key).Invalidate(hashOf(key))
	return r.space(key).Barrier(r.ctx, ticket)
}

// record appends without invalidating first.
func (r *rig) record(key string, d wire.Descriptor) error {
	head, s := d.AppendHead(nil), r.space(key)
	for !s.Append(hashOf(key), []byte(key), d.Version, d.Expiry, [][]byte{head, d.IDs, d.Tail}) {
		if err := s.Reserve(r.ctx, len(key)+len(head)+len(d.IDs)+len(d.Tail)); err != nil {
			return err
		}
	}
	return nil
}

// write stores a value of up to a chunk, and syncs it if through is set.
func (r *rig) write(key string, version uint64, size int, expiryMs int64, through bool) error {
	d := wire.Descriptor{Version: version, Size: uint64(size), Expiry: expiryMs, Tail: content(version, size)}
	if size > wire.BlockSize {
		id, err := r.writeChunk(r.space(key), d.Tail)
		d.Chunked, d.IDs, d.Tail = d.Size, id[:], nil
		if err == nil && through {
			err = r.space(key).SyncChunks(r.ctx, d.IDs)
		}
		if err != nil {
			return err
		}
	}
	if err := r.remove(key); err != nil {
		return err
	}
	if err := r.record(key, d); err != nil || !through {
		return err
	}
	return r.space(key).SyncLog(r.ctx)
}

func (r *rig) put(key string, size int) uint64 {
	r.Helper()
	version := r.version.Add(1)
	r.must(r.write(key, version, size, 0, false))
	return version
}

func (r *rig) alloc(n int) (blocks []arena.Block, free func()) {
	for range n {
		blocks = append(blocks, r.opts.Arena.Alloc())
	}
	return blocks, func() {
		for _, b := range blocks {
			r.opts.Arena.Release(b)
		}
	}
}

func (r *rig) writeChunk(s *Space, data []byte) (wire.ChunkID, error) {
	blocks, free := r.alloc(wire.Blocks(len(data)))
	defer free()
	var sums wire.IDs
	for i, b := range blocks {
		memory := r.opts.Arena.Bytes(b)
		n := copy(memory, data[i*wire.BlockSize:])
		clear(memory[n:vfs.RoundUp(int64(n))])
		sums = sums.Add(r.opts.Hash.Sum(memory[:n]))
	}
	id := wire.ChunkID(r.opts.Hash.Sum(sums))
	return id, s.WriteChunk(r.ctx, id, len(data), sums, blocks)
}

func (r *rig) putChunk(seed uint64, size int) wire.ChunkID {
	r.Helper()
	id, err := r.writeChunk(r.tier.Space(0), content(seed, size))
	r.must(err)
	return id
}

func (r *rig) readChunk(s *Space, id wire.ChunkID) (data []byte, err error) {
	sums := make([]byte, kib)
	size, err := s.ReadSums(r.ctx, id, sums)
	if err != nil {
		return nil, err
	}
	blocks, free := r.alloc(wire.Blocks(size))
	defer free()
	if _, err := s.ReadBlocks(r.ctx, id, size, nil, 0, blocks); err != nil {
		return nil, err
	}
	for _, b := range blocks {
		data = append(data, r.opts.Arena.Bytes(b)...)
	}
	return data[:size], nil
}

// read returns the version of a value, or 0 for a miss.
func (r *rig) read(key string) (version uint64, err error) {
	s := r.space(key)
	for {
		loc, ok := s.Locate(hashOf(key))
		if !ok {
			return 0, nil
		}
		gotKey, encoded, err := s.Read(r.ctx, loc)
		if errors.Is(err, ErrGone) {
			continue
		}
		var d wire.Descriptor
		if err == nil {
			err = d.Parse(encoded)
		}
		if err == nil && d.Chunked > 0 {
			d.Tail, err = r.readChunk(s, d.IDs.At(0))
			if errors.Is(err, ErrGone) {
				return 0, nil
			}
		}
		if err != nil {
			return 0, err
		}
		if string(gotKey) != key || !bytes.Equal(d.Tail, content(d.Version, int(d.Size))) {
			r.Errorf("%s has wrong bytes", key)
		}
		return d.Version, nil
	}
}

func (r *rig) get(key string) uint64 {
	r.Helper()
	version, err := r.read(key)
	r.must(err)
	return version
}

func (r *rig) want(key string, version uint64) {
	r.Helper()
	if got := r.get(key); got != version {
		r.Fatalf("%s has version %d, want %d", key, got, version)
	}
}

func (r *rig) sync() {
	r.Helper()
	r.must(r.tier.Sync(r.ctx))
}

// maintainUntil also serves to wait for abandoned operations.
func (r *rig) maintainUntil(what string, done func() bool) {
	r.Helper()
	for deadline := time.Now().Add(30 * time.Second); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatalf("never %s; health: %v", what, r.tier.Health())
		}
		r.tier.Maintain(r.ctx)
	}
}

func (r *rig) heal() {
	r.Helper()
	r.maintainUntil("healthy", func() bool { return r.tier.Health() == nil })
}

// wantSound closes the tier, and checks its directory.
func (r *rig) wantSound() Report {
	r.Helper()
	r.close()
	report, err := CheckFS(r.opts.FS, r.opts.Dir)
	r.must(err)
	if len(report.Problems) > 0 {
		r.Fatalf("problems: %q", report.Problems)
	}
	return report
}

// walk visits dir and everything below it.
func (r *rig) walk(dir string, visit func(path string, info vfs.Info)) {
	info, err := r.opts.FS.Stat(dir)
	r.must(err)
	visit(dir, info)
	if !info.Dir {
		return
	}
	names, err := r.opts.FS.List(dir)
	r.must(err)
	for _, name := range names {
		r.walk(filepath.Join(dir, name), visit)
	}
}

func (r *rig) du() (used int64) {
	r.walk(r.opts.Dir, func(_ string, info vfs.Info) { used += info.Used })
	return used
}

// files returns the files whose paths have part in them.
func (r *rig) files(part string) (paths []string) {
	r.walk(r.opts.Dir, func(path string, info vfs.Info) {
		if info.Regular && strings.Contains(strings.TrimPrefix(path, r.opts.Dir), part) {
			paths = append(paths, path)
		}
	})
	return paths
}

func (r *rig) readFile(path string) []byte {
	data, err := vfs.ReadFile(r.opts.FS, path, 64*mib)
	r.must(err)
	return data
}

func (r *rig) writeFile(path string, data []byte) {
	r.must(r.opts.FS.Mkdir(filepath.Dir(path)))
	r.must(vfs.With(r.opts.FS, path, vfs.Create, func(f vfs.File) error { return vfs.Replace(f, data) }))
}

func (r *rig) flip(path string, offset int) {
	data := r.readFile(path)
	data[offset] ^= 0x10
	r.writeFile(path, data)
}

func (r *rig) snapshot() map[string]string {
	files := map[string]string{}
	for _, path := range r.files("") {
		files[path] = string(r.readFile(path))
	}
	return files
}

// restore gives the rig a new filesystem with the files of a snapshot.
func (r *rig) restore(files map[string]string) {
	r.abandon()
	r.fs = faultfs.New()
	r.opts.FS = r.fs
	r.must(r.opts.makeDirs())
	for path, data := range files {
		r.writeFile(path, []byte(data))
	}
	for _, dir := range []string{"/", r.opts.Dir} {
		r.walk(dir, func(path string, _ vfs.Info) { r.must(r.fs.SyncDir(path)) })
	}
}

func key(i int) string { return fmt.Sprint("key", i) }
