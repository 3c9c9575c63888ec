package memory

import (
	"github.com/elcache/elcache/store/internal/table"
)

// Memory serves most reads of hot entries, so the disk's policy would take those entries for idle.
// A shard therefore passes each entry's uses on, once in each of the disk's epochs.

// forwardUse counts a use of the disk's copy of an entry. A dirty entry has no such copy yet: its
// use is forwarded once it is written, because flagUsed is set.
func (s *Shard) forwardUse(r table.Ref, n *table.Node, space Space) {
	sp := s.space(space)
	switch {
	case sp == nil || n.Pins&pinDirty != 0 || !n.Mark(sp.Epoch()):
	case n.Flags&flagChunk != 0:
		sp.UseChunk(s.chunkAt(r).id)
	default:
		sp.Use(n.Hash)
	}
}

// UseRecord counts a use of k's record in whichever tiers have it, and loads nothing.
func (s *Shard) UseRecord(k Key) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if r, n := s.resident(k.Hash); r != 0 && n.Flags&flagChunk == 0 {
		s.touch(r, n, k.Space)
	} else if sp := s.space(k.Space); sp != nil {
		sp.Use(k.Hash)
	}
}

// UsePoint is UseRecord for a caller that has only the key's hash. It does nothing, and
// returns false, unless memory has the record.
func (s *Shard) UsePoint(hash uint64, spaceOf func(key []byte) Space) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, n := s.resident(hash)
	if r == 0 || n.Flags&flagChunk != 0 {
		return false
	}
	s.touch(r, n, spaceOf(s.recordAt(r).key))
	return true
}

// UseChunk is UseRecord for a chunk.
func (s *Shard) UseChunk(c Chunk) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if r, n, _ := s.findChunk(c); r != 0 {
		s.touch(r, n, c.Space)
	} else if sp := s.space(c.Space); sp != nil {
		sp.UseChunk(c.ID)
	}
}

// declined reports whether the disk's policy has no use for an unread record.
func (s *Shard) declined(r table.Ref, space Space) bool {
	sp, n := s.space(space), s.t.Node(r)
	return sp != nil && n.Flags&flagUsed == 0 && sp.Selective() && sp.Declines(n.Hash, int(s.loggedSize(r)))
}

// RenewChunk makes a chunk as recent as a new one in both tiers, and no more proven than
// it is. It leaves unowned copies as they are.
func (s *Shard) RenewChunk(c Chunk) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if sp := s.space(c.Space); sp != nil && !sp.IsUnowned(c.ID) {
		sp.RenewChunk(c.ID)
	}
	switch r, n, _ := s.findChunk(c); {
	case r == 0 || n.List() == coldList:
	case s.policy.Proven(n.List()):
		s.policy.Hit(r)
	default:
		s.reinsert(r)
	}
}

// AwaitFirstRead keeps a read from the start of a new chunk from counting as a use.
func (s *Shard) AwaitFirstRead(c Chunk) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if r, _, e := s.findChunk(c); r != 0 && e.next == unread {
		e.next = 0
	}
}
