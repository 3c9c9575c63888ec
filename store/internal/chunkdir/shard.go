package chunkdir

import (
	"encoding/binary"
	"sync"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/disk/order"
	"github.com/elcache/elcache/wire"
)

// EntryCost is the most memory that the index and the order spend on a chunk, apart
// from their partly filled blocks.
const EntryCost = 43 + order.ItemCost

// entry is the index's knowledge of one chunk. Entries are numbered from 1, and 0 is none.
type entry struct {
	id         wire.ChunkID
	stamp      int64  // of its last use
	chain      uint32 // the next entry in the bucket
	size       uint32
	generation uint32 // tells it from an earlier entry of the same ID
	unverified bool   // not written by this run, or under suspicion; see Sync
	compact    bool   // see isCompact
	verifiedAt uint16 // Dir.corruptFiles when it was last written or verified
}

// shard has the index of some of the subdirectories.
type shard struct {
	mu          sync.Mutex
	entries     arena.Vector[entry]
	buckets     arena.Buckets
	generations uint32
	closed      bool

	// busy has the chunks whose files are being made, moved or removed. Only one
	// that is moving away has an entry. Another writer waits on idle.
	busy map[wire.ChunkID]struct{}
	idle sync.Cond

	unsynced      map[wire.ChunkID]struct{}
	staleModTimes map[wire.ChunkID]struct{} // used since their files' times were last set
}

func newShard(a *arena.Arena) *shard {
	s := &shard{
		entries: arena.NewVector[entry](a), buckets: arena.NewBuckets(a), busy: map[wire.ChunkID]struct{}{},
		unsynced: map[wire.ChunkID]struct{}{}, staleModTimes: map[wire.ChunkID]struct{}{},
	}
	s.idle.L = &s.mu
	return s
}

func bucketHash(id wire.ChunkID) uint64 { return binary.BigEndian.Uint64(id[8:]) ^ id.Point() }

func (s *shard) at(n uint32) *entry { return s.entries.At(int(n - 1)) }

// Link implements arena.Chains.
func (s *shard) Link(n uint32) (uint64, *uint32) { return bucketHash(s.at(n).id), &s.at(n).chain }

// link returns the field that holds the number of id's entry. If there is no such entry,
// the field holds 0.
func (s *shard) link(id wire.ChunkID) *uint32 {
	link := s.buckets.Head(bucketHash(id))
	for *link != 0 && s.at(*link).id != id {
		link = &s.at(*link).chain
	}
	return link
}

func (s *shard) find(id wire.ChunkID) uint32 {
	if s.entries.Len() == 0 {
		return 0
	}
	return *s.link(id)
}

// findIdle is find, once no move of the chunk is under way.
func (s *shard) findIdle(id wire.ChunkID) uint32 {
	for {
		n := s.find(id)
		if _, busy := s.busy[id]; n == 0 || !busy {
			return n
		}
		s.idle.Wait()
	}
}

func (s *shard) clearBusy(id wire.ChunkID) {
	delete(s.busy, id)
	s.idle.Broadcast()
}

func (s *shard) add(e entry) {
	head := s.buckets.Head(bucketHash(e.id))
	s.generations++
	e.chain, e.generation = *head, s.generations
	s.entries.Push(e)
	*head = uint32(s.entries.Len())
	s.fit()
}

// remove fills the gap with the last entry.
func (s *shard) remove(n uint32) {
	e := *s.at(n)
	*s.link(e.id) = e.chain
	if last := uint32(s.entries.Len()); n != last {
		moved := *s.at(last)
		*s.link(moved.id), *s.at(n) = n, moved
	}
	s.entries.Pop()
	s.fit()
	delete(s.unsynced, e.id)
	delete(s.staleModTimes, e.id)
}

func (s *shard) fit() { s.buckets.Fit(s.entries.Len()*3/4+1, s) }
