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

// entry is linked to others by their numbers, which count from 1.
type entry struct {
	id       wire.ChunkID
	stamp    int64 // of its last use
	chain    uint32
	size     uint32
	life     uint32 // tells it from an earlier entry of the same ID
	doubtful bool   // from before the start, so a power cut may have spoiled it
	compact  bool   // see cost
	soundAt  uint16 // Dir.finds when it was last written or verified
}

// shard has the index of some of the subdirectories.
type shard struct {
	mu      sync.Mutex
	entries arena.Vector[entry]
	buckets arena.Buckets
	lives   uint32
	closed  bool

	// busy has the chunks whose files are being made, moved or removed. Only one
	// that is moving away has an entry. Another writer waits on idle.
	busy map[wire.ChunkID]struct{}
	idle sync.Cond

	unsynced  map[wire.ChunkID]struct{}
	restamped map[wire.ChunkID]struct{} // their files' times are behind
}

func newShard(a *arena.Arena) *shard {
	s := &shard{
		entries: arena.NewVector[entry](a), buckets: arena.NewBuckets(a), busy: map[wire.ChunkID]struct{}{},
		unsynced: map[wire.ChunkID]struct{}{}, restamped: map[wire.ChunkID]struct{}{},
	}
	s.idle.L = &s.mu
	return s
}

func spread(id wire.ChunkID) uint64 { return binary.BigEndian.Uint64(id[8:]) ^ id.Point() }

func (s *shard) at(n uint32) *entry { return s.entries.At(int(n - 1)) }

// Link implements arena.Chains.
func (s *shard) Link(n uint32) (uint64, *uint32) { return spread(s.at(n).id), &s.at(n).chain }

// link returns the field that holds the number of id's entry, or 0.
func (s *shard) link(id wire.ChunkID) *uint32 {
	link := s.buckets.Head(spread(id))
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

func (s *shard) add(e entry) {
	head := s.buckets.Head(spread(e.id))
	s.lives++
	e.chain, e.life = *head, s.lives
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
	delete(s.restamped, e.id)
}

func (s *shard) fit() { s.buckets.Fit(s.entries.Len()*3/4+1, s) }
