package memory

import (
	"iter"

	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/store/internal/table"
	"github.com/elcache/elcache/wire"
)

// Hot gives the entries that have been read in memory and that the disk has, the
// warmest first. The shard is locked until the iteration ends.
func (s *Shard) Hot() iter.Seq2[Space, disk.Hot] {
	return func(yield func(Space, disk.Hot) bool) {
		s.mu.Lock()
		defer s.mu.Unlock()
		for _, l := range s.Policy.WarmestFirst() {
			for r := s.t.Front(l); r != 0; r = s.t.Colder(r) {
				if space, h, ok := s.hotEntry(r); ok && !yield(space, h) {
					return
				}
			}
		}
	}
}

func (s *Shard) hotEntry(r table.Ref) (space Space, h disk.Hot, ok bool) {
	switch n := s.t.Node(r); {
	case n.Flags&flagUsed == 0:
	case n.Flags&flagChunk != 0:
		e := s.chunkAt(r)
		_, ok = s.Spaces[e.space].HasChunk(e.id)
		return e.space, disk.Hot{ID: e.id, Blocks: e.presentBits()}, ok
	default:
		for i, sp := range s.Spaces {
			if _, ok := sp.Locate(n.Hash); ok {
				return Space(i), disk.Hot{Hash: n.Hash}, true
			}
		}
	}
	return 0, h, false
}

// isFree reports whether need can be met without evicting.
func (s *Shard) isFree(need room) bool {
	blocks := s.used() + s.newBlocks(need) + 1 // the index may grow too
	return blocks <= s.allowance() || (s.Borrows && s.IdleRoom.idle.Load() >= int64(blocks-s.used()) && s.mayUse(blocks))
}

// HasFree reports whether so many blocks could be added without evicting.
func (s *Shard) HasFree(blocks int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.isFree(room{blocks: blocks})
}

// placeReloaded puts an entry behind those that requests have brought in. It stays in
// the hot set, in case the next stop comes before its next read.
func (s *Shard) placeReloaded(r table.Ref) {
	n := s.t.Node(r)
	n.Flags |= flagUsed
	s.t.PushBack(n.List(), r)
}

// ReloadRecord adds d, which was read from the disk at loc, if it is still current and there is
// free room. It reports whether it did. This does not count as a use.
func (s *Shard) ReloadRecord(k Key, d *wire.Descriptor, loc disk.Loc, now int64) bool {
	s.mu.Lock()
	defer s.unlock()
	at, place := s.locate(k)
	need := layout(len(k.Bytes), len(d.AppendHead(nil)), len(d.IDs)+len(d.Tail), d.Expiry != 0)
	if place != OnDisk || at != loc || s.t.Find(k.Hash) != 0 || !s.isFree(need) || s.put(k, d, now, false) != Done {
		return false
	}
	s.placeReloaded(s.t.Find(k.Hash))
	return true
}

// ReloadPart is ReloadRecord for blocks of a chunk.
func (s *Shard) ReloadPart(p Part) bool {
	s.mu.Lock()
	defer s.unlock()
	if !s.isFree(p.room()) {
		return false
	}
	r, added, st := s.attach(p)
	if st == Done && added {
		s.t.Node(r).Flags |= flagShared
		s.placeReloaded(r)
	}
	return st == Done
}
