package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/store/internal/keyindex"
	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/store/internal/policy"
	"github.com/elcache/elcache/wire"
)

// Store is a cache in memory and, optionally, on a disk. It is safe for concurrent use.
type Store struct {
	hits atomic.Pointer[hitLog] // nil unless LogHits has turned the log on

	opts  Options
	arena *arena.Arena
	tier  *disk.Tier // nil without a disk

	pools      []*Pool // longest prefix first, so the default pool is last
	partitions []*partition
	idleRoom   *memory.IdleRoom // nil unless some pool may borrow
	spaces     []*disk.Space
	versions   versions
	index      *keyindex.Index // the keys in order, kept only while they are being listed

	budget  *budget.Budget // every block is in a shard, borrowed from one, or counted here
	aborted atomic.Uint64  // uploads that were cut off for stalling

	reclaimer  reclaimer
	fitting    sync.Mutex
	shrunkBy   atomic.Int64 // bytes of Options.Memory that Fit withholds
	trimFailed atomic.Bool

	yielder yielder
	flusher flusher
	opened  time.Time

	ctx        context.Context // ends at Close
	cancel     context.CancelFunc
	background sync.WaitGroup
	closed     atomic.Bool
}

func blocks(bytes int64) int { return int(bytes / arena.BlockSize) }

// Open starts a store, and returns once it has recovered what the disk holds.
func Open(o Options) (_ *Store, err error) {
	o = o.withDefaults()
	if err := o.validate(); err != nil {
		return nil, fmt.Errorf("store: %w", err)
	}
	s := &Store{
		opts:      o,
		opened:    o.Now(),
		budget:    budget.New(o.Memory),
		reclaimer: reclaimer{chunks: map[wire.ChunkID]reading{}},
	}
	s.index = keyindex.New(s.budget.Requests)
	s.ctx, s.cancel = context.WithCancel(context.Background())
	// The arena is larger than the budget, for blocks in flight. The margin costs only address
	// space until it is used.
	s.arena, err = arena.New(blocks(o.Memory+o.Memory/4+128<<20)+16*len(o.Pools), o.poison)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			s.cancel()
			err = errors.Join(err, s.release())
		}
	}()
	s.flusher.init(s)
	spaces := s.plan()
	if err := s.openDisk(spaces); err != nil {
		return nil, err
	}
	if err := s.openMemory(); err != nil {
		return nil, err
	}
	s.flusher.start()
	s.startReload()
	return s, nil
}

// Budget returns the bounds on memory beside the values, which a node's servers share.
//
// Node only.
func (s *Store) Budget() *budget.Budget { return s.budget }

// usableCores respects the process's CPU affinity and quota.
func usableCores() int { return min(runtime.NumCPU(), runtime.GOMAXPROCS(0)) }

func (s *Store) openDisk(spaces []disk.SpaceOptions) (err error) {
	o := &s.opts
	if o.Disk == 0 {
		return s.voidDir()
	}
	options := disk.Options{
		Dir: o.Dir, FS: o.fs, Arena: s.arena, Hash: o.Hash, Cluster: o.Cluster, Shards: cmp.Or(o.Shards, usableCores()), Policy: policy.Config(o.DiskPolicy),
		Now: o.Now, Logger: o.Logger, Timeout: o.diskTimeout, Spaces: spaces,
		Route: func(key []byte) int { return int(s.Pool(key).space) },
	}
	for _, p := range s.pools {
		options.Routing += fmt.Sprintf("%q in %q;", p.prefix, spaces[p.space].Prefix)
	}
	if o.OnEvict != nil {
		options.OnDrop = s.leftDisk
	}
	s.tier, err = disk.Open(options)
	if err != nil {
		return err
	}
	for i := range spaces {
		s.spaces = append(s.spaces, s.tier.Space(i))
	}
	s.Observe(s.tier.MaxVersion())
	return nil
}

// Close writes out what is dirty and releases the store's memory and files.
// Every call must have returned, and every Reader and Stage be closed.
func (s *Store) Close() error {
	if s.closed.Swap(true) {
		return errors.New("store: closed twice")
	}
	s.cancel()
	s.background.Wait()
	s.index.Reset()
	s.flusher.stop()
	if s.opts.Reload && s.tier != nil {
		s.saveHotSet()
	}
	return s.release()
}

func (s *Store) release() (err error) {
	if s.tier != nil {
		err = s.tier.Close()
	}
	for _, p := range s.partitions {
		for _, shard := range p.shards {
			shard.Close()
		}
	}
	return errors.Join(err, s.arena.Close())
}

func (s *Store) nowMillis() int64 { return s.opts.Now().UnixMilli() }

// uptime is the clock for timeouts, which a step of the system's clock must not move.
func (s *Store) uptime() time.Duration { return s.opts.Now().Sub(s.opened) }

// Key is a key with its hash and pool worked out. It points into the bytes that
// it was made from.
type Key struct {
	key  memory.Key
	pool *Pool
}

// Key prepares a key, which must pass wire.CheckKey.
func (s *Store) Key(key []byte) Key {
	p := s.Pool(key)
	return Key{memory.Key{Bytes: key, Hash: wire.KeyPoint(key), Space: p.space}, p}
}

// Bytes returns the key itself.
func (k Key) Bytes() []byte { return k.key.Bytes }

// Point returns wire.KeyPoint of the key.
func (k Key) Point() uint64 { return k.key.Hash }

// Pool returns the pool that the key belongs to.
func (k Key) Pool() *Pool { return k.pool }

func (k *Key) shard() *memory.Shard { return k.pool.partition.shard(k.key.Hash) }

// unavailable wraps an error from the disk or from a wait in wire.CodeUnavailable.
func unavailable(what string, err error) error {
	return fmt.Errorf("%w: %s: %w", wire.CodeUnavailable, what, err)
}
