// Package memory is the memory tier: shards of records and chunks under an eviction policy, and
// their bookkeeping of what the disk still needs. A record is a key with its descriptor. An entry
// is a record or a chunk.
//
// Read shard.go and room.go first. Records are in record.go, lookup.go and change.go, chunks in
// chunk.go and load.go, and the writes to the disk in dirty.go.
//
// # Invariants
//
//   - A record in the disk's index is the key's current version. Every change to a key invalidates
//     that record under the shard's lock, and every record is handed to the log under the same
//     lock.
//   - An entry with a bit set in Node.Pins is never evicted. A dirty entry, which the disk has yet
//     to get, is pinned.
//   - A table.Ref, and any slice into an entry, is valid only under the shard's lock, and only
//     until the shard next makes room, since that moves entries.
//
// # Locks and buffers
//
// A shard has one lock. It may call the disk's indexes, the index of keys and the arena under that
// lock, but it never waits for I/O there, and never takes another shard's lock. A method that finds
// no room returns Busy, and its caller waits on RoomFreed.
//
// Blocks are counted references. A shard takes its own reference to each block that it stores, so
// the caller still releases its Part. A Pinned is read without the lock, and its owner releases it.
package memory

import (
	"sync"
	"sync/atomic"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/store/internal/keyindex"
	"github.com/elcache/elcache/store/internal/packed"
	"github.com/elcache/elcache/store/internal/policy"
	"github.com/elcache/elcache/store/internal/table"
	"github.com/elcache/elcache/wire"
)

// Bits of Node.Flags.
const (
	flagChunk     = 1 << iota
	flagBlocks    // a record whose body is in blocks
	flagRewritten // replaced since the last sweep
	flagUsed      // read since it was written
	flagRefused   // the write budget kept it off the disk
	flagShared    // a chunk that more than one value may use
	flagCommitted // a chunk that one value is known to use
	flagWriting   // a dirty chunk that is being written
)

// Bits of Node.Pins.
const (
	pinDirty = 1 << iota
	pinTimed // until a deadline; see timedpin.go
	pinBusy  // while the shard makes room, and must not take it from this entry
	pinFlush // a record that waits for its writer's Flush
)

// coldList has the chunks whose value is gone, and the unowned copies. The shard evicts them before
// it asks the policy for a victim.
const coldList table.List = table.Lists

// Cause says why an entry left.
type Cause uint8

// The causes, in the order of store.Reason.
const (
	Evicted Cause = iota
	Expired
	Deleted
	Replaced
)

// Departure reports a record (Key) or a chunk (ID) that left memory.
type Departure struct {
	Key   []byte
	ID    wire.ChunkID
	Space Space // of a chunk
	Cause Cause
}

// Space is an index into Options.Spaces.
type Space uint16

// Options configures a Shard.
type Options struct {
	Arena         *arena.Arena
	Capacity      int64
	Policy        policy.Config
	DirtyLimit    int64
	IdleRoom      *IdleRoom // nil if no shard borrows
	Borrows       bool
	Index         *keyindex.Index // may be nil
	Spaces        []*disk.Space   // empty without a disk tier
	DirtySequence *atomic.Uint64  // numbers the dirty chunks of all shards
	Kick          func()          // asks for a sweep; never blocks
	Departed      func(Departure) // may be nil; called with no lock held
}

// Shard is a part of the memory tier with its own lock, table and policy. It is safe for concurrent
// use.
type Shard struct {
	Options

	mu             sync.Mutex
	t              *table.Table
	rows           *packed.Rows
	policy         policy.Policy
	dataBlocks     int
	forLoads       int          // blocks that are reserved for loads from the disk
	forStages      atomic.Int64 // blocks that are reserved for stages
	residents      int          // entries that are not ghosts
	evictions      uint64
	departures     []Departure
	watches        map[uint64]*watched
	loading        map[uint64]chan struct{}
	timedPins      map[uint64]pinDeadlines // by the chunk's hash
	timedPinWeight int64
	tickets        []disk.Ticket // for each space, the ticket of its latest invalidation
	limits
	borrowing
	dirtyState
}

// New returns an empty shard.
func New(o Options) (*Shard, error) {
	t := table.New(o.Arena)
	p, err := policy.New(o.Policy, t, o.Capacity)
	if err != nil {
		t.Close()
		return nil, err
	}
	s := &Shard{
		Options: o, t: t, rows: packed.New(o.Arena), policy: p, limits: limits{limit: int(o.Capacity / arena.BlockSize)},
		watches: map[uint64]*watched{}, loading: map[uint64]chan struct{}{}, timedPins: map[uint64]pinDeadlines{},
		tickets: make([]disk.Ticket, len(o.Spaces)), dirtyState: dirtyState{dirtyChunks: map[uint64]dirtyChunk{}},
	}
	if o.Borrows {
		o.IdleRoom.borrowers = append(o.IdleRoom.borrowers, s)
	}
	return s, nil
}

// Close releases all of the shard's memory.
func (s *Shard) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for l := table.List(1); l <= table.Lists; l++ {
		for r := s.t.Back(l); r != 0; r = s.t.Warmer(r) {
			s.releaseBlocks(r)
		}
	}
	s.t.Close()
}

// unlock releases the lock after a change of the shard's size. If the shard has grown into room
// that others had borrowed, it then has them give that back.
func (s *Shard) unlock() {
	overdrawn := s.publish()
	s.unlockAndReport()
	if overdrawn {
		s.IdleRoom.Reclaim()
	}
}

// unlockAndReport releases the lock, then reports what left while it was held.
func (s *Shard) unlockAndReport() {
	left := s.departures
	if left == nil {
		s.mu.Unlock()
		return
	}
	s.departures = nil
	s.mu.Unlock()
	for _, d := range left {
		s.Departed(d)
	}
}

// Usage is a shard's share of the store's statistics.
type Usage struct {
	Bytes, Dirty, Entries int64
	Evictions             uint64
}

// Usage returns what the shard holds now.
func (s *Shard) Usage() Usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	u := Usage{Dirty: s.dirty, Entries: int64(s.residents), Evictions: s.evictions}
	if s.t.Len() > 0 {
		u.Bytes = int64(s.stored()) * arena.BlockSize
	}
	return u
}

// admit adds an entry that the table does not have, or returns 0 if there is no
// room for now. The caller counts the blocks that it attaches.
func (s *Shard) admit(hash uint64, need room) table.Ref {
	weight := need.weight()
	s.policy.Miss(hash, weight)
	if !s.makeRoom(need) {
		return 0
	}
	r := s.t.Add(hash, need.shape, weight)
	s.policy.Insert(r)
	s.residents++
	return r
}

// resident returns the entry with the given hash, unless it is a ghost.
func (s *Shard) resident(hash uint64) (table.Ref, *table.Node) {
	if r := s.t.Find(hash); r != 0 {
		if n := s.t.Node(r); !n.Ghost() {
			return r, n
		}
	}
	return 0, nil
}

// touch counts a read of an entry.
func (s *Shard) touch(r table.Ref, n *table.Node, space Space) {
	switch {
	case n.List() != coldList:
		s.policy.Hit(r)
	case s.isUnowned(r, n):
		s.t.PushFront(coldList, r)
	default:
		s.reinsert(r)
	}
	n.Flags |= flagUsed
	s.forwardUse(r, n, space)
	if n.Flags&flagRefused != 0 && s.dirtyRoom(n.Weight()) {
		s.markDirty(n, space) // it has proved warm, so it gets another chance
	}
}

// reinsert gives an entry to the policy as if it were new. It does not call Miss, which would take
// the entry for its own ghost.
func (s *Shard) reinsert(r table.Ref) {
	s.t.Unlink(r)
	s.policy.Insert(r)
}

func (s *Shard) remove(r table.Ref, why Cause) {
	s.releaseEntry(r, why)
	s.t.Remove(r)
}

// releaseEntry releases all that an entry has but its slot.
func (s *Shard) releaseEntry(r table.Ref, why Cause) {
	n := s.t.Node(r)
	s.report(r, why)
	s.markClean(n)
	s.endPins(n)
	s.releaseBlocks(r)
	n.Pins &^= pinFlush
	s.residents--
}

func (s *Shard) report(r table.Ref, why Cause) {
	if s.Departed == nil {
		return
	}
	d := Departure{Cause: why}
	if s.t.Node(r).Flags&flagChunk != 0 {
		c := s.chunkAt(r)
		d.ID, d.Space = c.id, c.space
	} else {
		d.Key = append(d.Key, s.recordAt(r).key...)
	}
	s.departures = append(s.departures, d)
}
