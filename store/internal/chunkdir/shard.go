package chunkdir

import (
	"encoding/binary"
	"sync"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/wire"
)

// EntryCost is the most memory that the index spends on a chunk, apart from the
// two partly filled blocks of each shard.
const EntryCost = 56

// entry is linked to others by their numbers, which count from 1.
type entry struct {
	id             wire.ChunkID
	stamp          int64
	chain          uint32
	colder, warmer uint32
	size           uint32
	life           uint32 // tells it from an earlier entry of the same ID
	doubtful       bool   // from before the start, so a power cut may have spoiled it
	soundAt        uint16 // Dir.finds when it was last written or verified
}

// shard has the index and the LRU list of some of the subdirectories.
type shard struct {
	mu               sync.Mutex
	entries          arena.Vector[entry]
	buckets          arena.Buckets
	coldest, warmest uint32
	lives            uint32
	closed           bool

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

// add puts e at the warm end.
func (s *shard) add(e entry) {
	head := s.buckets.Head(spread(e.id))
	s.lives++
	e.chain, e.life = *head, s.lives
	s.entries.Push(e)
	n := uint32(s.entries.Len())
	*head = n
	s.insert(n, s.warmest, 0)
	s.fit()
}

// remove fills the gap with the last entry.
func (s *shard) remove(n uint32) {
	e := *s.at(n)
	s.join(e.colder, e.warmer)
	*s.link(e.id) = e.chain
	if last := uint32(s.entries.Len()); n != last {
		moved := *s.at(last)
		*s.link(moved.id), *s.at(n) = n, moved
		s.insert(n, moved.colder, moved.warmer)
	}
	s.entries.Pop()
	s.fit()
	delete(s.unsynced, e.id)
	delete(s.restamped, e.id)
}

func (s *shard) fit() { s.buckets.Fit(s.entries.Len()*3/4+1, s) }

// join makes two entries neighbours; 0 stands for an end of the list.
func (s *shard) join(colder, warmer uint32) {
	if colder == 0 {
		s.coldest = warmer
	} else {
		s.at(colder).warmer = warmer
	}
	if warmer == 0 {
		s.warmest = colder
	} else {
		s.at(warmer).colder = colder
	}
}

func (s *shard) insert(n, colder, warmer uint32) {
	s.join(colder, n)
	s.join(n, warmer)
}
