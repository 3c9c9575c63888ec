package chunkdir

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/disk/order"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

const (
	// DirsCost is what all the subdirectories take while they are small.
	DirsCost = subdirs * vfs.PageSize

	// These bound the sets of all shards together.
	maxUnsynced      = 4096
	maxStaleModTimes = 4096

	// coldStamp is the stamp of a cooled chunk. It sorts first after a restart.
	coldStamp = 1

	// writebackTime is how long the operating system may take to write a file out by
	// itself. A younger file found at a start may be from a killed process, and unsynced.
	writebackTime = time.Minute
)

// Config says where the chunks are and what they may use.
type Config struct {
	FS      vfs.FS
	Root    string
	Tag     uint64 // tells the spaces under Root apart
	Arena   *arena.Arena
	Hash    wire.Hash
	Account *accounting.Account
	Order   *order.Order // is called under a shard's lock
	Shards  int
	Mode    vfs.Mode // vfs.Direct, or what stands in for it
	// Headroom is the part of the disk budget that chunks must leave free.
	Headroom int64
	// DirsReserved says that DirsCost is set aside. Otherwise a subdirectory is
	// charged while it has chunks, and then removed.
	DirsReserved bool
}

// Dir is the chunks of one space.
type Dir struct {
	Config
	headers      sync.Pool // of aligned *[headerSize]byte, to read into
	shards       []*shard
	subdirs      [subdirs]subdir // each guarded by its shard's lock
	count        atomic.Int64
	cost         atomic.Int64  // all that is taken from the disk budget
	corruptFiles atomic.Uint32 // how many files have proved corrupt

	unordered []File // between Load and AddToOrder, oldest first

	mu        sync.Mutex // guards leftovers; no other lock is taken under it
	leftovers []leftover
}

type subdir struct {
	files int // including those that are being created or removed
	cost  int64
}

// leftover is a file that could not be removed, and is still charged to the budget.
type leftover struct {
	path string
	cost int64
}

// New returns a Dir with an empty index.
func New(c Config) *Dir {
	d := &Dir{Config: c}
	for range min(max(c.Shards, 1), subdirs) {
		d.shards = append(d.shards, newShard(c.Arena))
	}
	return d
}

func (d *Dir) shardOf(id wire.ChunkID) *shard { return d.shards[int(id[0])%len(d.shards)] }

func (d *Dir) path(id wire.ChunkID, size int) string {
	return File{ID: id, Size: size, Tag: d.Tag}.Path(d.Root)
}

// each calls visit for every shard, under its lock.
func (d *Dir) each(visit func(*shard)) {
	for _, s := range d.shards {
		s.mu.Lock()
		visit(s)
		s.mu.Unlock()
	}
}

func (d *Dir) charge(n int64) {
	d.Account.Disk.Add(n)
	d.cost.Add(n)
}

// Load indexes the space's files among those of an Inventory. If the index has
// no room for all, the oldest are evicted. AddToOrder must follow.
func (d *Dir) Load(files []File) error {
	for _, f := range files {
		if f.Tag != d.Tag {
			continue
		}
		for ; !d.Account.Index.Fits(EntryCost) && len(d.unordered) > 0; d.unordered = d.unordered[1:] {
			if err := d.evict(d.unordered[0].ID); err != nil {
				return err
			}
		}
		d.indexFile(f)
		d.unordered = append(d.unordered, f)
	}
	return nil
}

// AddToOrder gives the eviction order the loaded chunks whose last use was no later than
// the given stamp.
func (d *Dir) AddToOrder(until int64) {
	for ; len(d.unordered) > 0 && d.unordered[0].Stamp <= until; d.unordered = d.unordered[1:] {
		f := d.unordered[0]
		d.Order.AddChunk(f.ID, Cost(f.Size), f.Stamp <= overflowStamp)
	}
	if len(d.unordered) == 0 {
		d.unordered = nil
	}
}

// indexFile indexes a file that is on disk already, and charges it whatever the limits.
func (d *Dir) indexFile(f File) {
	s := d.shardOf(f.ID)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed || s.find(f.ID) != 0 {
		return
	}
	sub := &d.subdirs[f.ID[0]]
	sub.files++
	if sub.files == 1 && !d.DirsReserved {
		f.Share += vfs.PageSize
	}
	sub.cost += f.Share
	e := entry{id: f.ID, size: uint32(f.Size), stamp: max(f.Stamp, coldStamp), unverified: true, compact: d.isCompact(f.Size, f.Used)}
	d.charge(e.cost() + f.Share)
	d.Account.Index.Add(EntryCost)
	d.Account.Observe(f.Stamp)
	d.count.Add(1)
	s.add(e)
	if time.Since(time.Unix(0, f.Stamp)) < writebackTime && len(s.unsynced) < maxUnsynced/len(d.shards) {
		s.unsynced[f.ID] = struct{}{}
	}
}

// ClearIndex empties the index and touches no file. No write may be running.
func (d *Dir) ClearIndex() {
	d.each(func(s *shard) {
		for s.entries.Len() > 0 {
			d.unindex(s, uint32(s.entries.Len()))
		}
	})
	d.mu.Lock()
	defer d.mu.Unlock()
	d.charge(-d.cost.Load())
	d.subdirs, d.leftovers, d.unordered = [subdirs]subdir{}, nil, nil
}

// Close releases the index. Calls that are stuck in the disk find it empty.
func (d *Dir) Close() {
	d.each(func(s *shard) {
		d.count.Add(-int64(s.entries.Len()))
		s.entries.Clear()
		s.buckets.Close()
		clear(s.unsynced)
		clear(s.staleModTimes)
		s.closed = true
	})
}

// index adds a chunk to its shard, whose lock the caller holds, and to the order.
func (d *Dir) index(s *shard, e entry, evictable bool) {
	s.add(e)
	d.count.Add(1)
	d.Order.AddChunk(e.id, Cost(int(e.size)), evictable)
}

func (d *Dir) unindex(s *shard, n uint32) {
	d.count.Add(-1)
	d.Account.Index.Add(-EntryCost)
	d.Order.RemoveChunk(s.at(n).id)
	s.remove(n)
}

// Count returns the number of chunks.
func (d *Dir) Count() int { return int(d.count.Load()) }

// IndexBlocks returns the number of arena blocks in use.
func (d *Dir) IndexBlocks() (n int) {
	d.each(func(s *shard) { n += s.entries.Blocks() + s.buckets.Blocks() })
	return n
}

func (d *Dir) lookup(id wire.ChunkID) (e entry, ok bool) {
	s := d.shardOf(id)
	s.mu.Lock()
	defer s.mu.Unlock()
	if n := s.find(id); n != 0 {
		return *s.at(n), true
	}
	return e, false
}

// Has returns the size of a chunk, if it is there.
func (d *Dir) Has(id wire.ChunkID) (size int, ok bool) {
	e, ok := d.lookup(id)
	return int(e.size), ok
}

// Use counts a use of a chunk.
func (d *Dir) Use(id wire.ChunkID) { d.touch(id, d.Account.Stamp, d.Order.UseChunk) }

// Renew makes a chunk as recent as one that was just written.
func (d *Dir) Renew(id wire.ChunkID) { d.touch(id, d.Account.Stamp, d.Order.RenewChunk) }

// Cool makes a chunk the next to be evicted, unless several values may have it.
func (d *Dir) Cool(id wire.ChunkID) {
	if !d.Order.Shared(id) {
		d.touch(id, func() int64 { return coldStamp }, d.Order.CoolChunk)
	}
}

func (d *Dir) touch(id wire.ChunkID, stamp func() int64, reorder func(wire.ChunkID)) {
	s := d.shardOf(id)
	s.mu.Lock()
	defer s.mu.Unlock()
	if n := s.find(id); n != 0 {
		reorder(id)
		d.setStamp(s, n, stamp())
	}
}

// setStamp records a chunk's last use, and queues its file for UpdateModTimes.
func (d *Dir) setStamp(s *shard, n uint32, stamp int64) {
	e := s.at(n)
	e.stamp = stamp
	// Past the bound, only the order after a restart suffers.
	if len(s.staleModTimes) < maxStaleModTimes/len(d.shards) {
		s.staleModTimes[e.id] = struct{}{}
	}
}

// Walk visits some chunks, under a lock, and returns the next cursor. A walk
// from 0 to 0 meets every chunk that stays at least once.
func (d *Dir) Walk(cursor uint64, visit func(id wire.ChunkID, size int)) (next uint64) {
	// Entries move only downwards, so each shard is walked from the top. The low
	// half of the cursor is the next entry's number, or 0 for the top.
	const step = 256
	i, from := int(cursor>>32), uint32(cursor)
	if i >= len(d.shards) {
		return 0
	}
	s := d.shards[i]
	s.mu.Lock()
	defer s.mu.Unlock()
	n := uint32(s.entries.Len())
	if from != 0 {
		n = min(n, from)
	}
	for end := n - min(n, step); n > end; n-- {
		visit(s.at(n).id, int(s.at(n).size))
	}
	if n == 0 {
		i = (i + 1) % len(d.shards)
	}
	return uint64(i)<<32 | uint64(n)
}
