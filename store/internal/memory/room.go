package memory

import (
	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/packed"
	"github.com/elcache/elcache/store/internal/table"
)

// room is the memory that something takes.
type room struct {
	blocks int
	slot   packed.Size
	entry  bool // it takes an entry of this shape
	shape  table.Shape
}

func (r room) weight() int64 {
	return int64(r.shape.Bytes() + r.blocks*arena.BlockSize + int(r.slot))
}

// stored returns the blocks that the entries take.
func (s *Shard) stored() int { return s.t.Blocks() + s.rows.Blocks() + s.dataBlocks }

// used returns the blocks that the entries take, and those that are reserved.
func (s *Shard) used() int { return s.stored() + s.forLoads + s.Reserved() }

// Blocks returns the blocks that the shard uses, reserved ones included.
func (s *Shard) Blocks() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.used()
}

// fits reports whether an entry that takes so much could ever be admitted. It allows three blocks
// for the table.
func (s *Shard) fits(need room) bool { return need.blocks+min(int(need.slot), 1)+3 <= s.limit }

// newBlocks returns by how many blocks the shard has to grow for need.
func (s *Shard) newBlocks(need room) int {
	blocks := need.blocks
	if need.entry && !s.t.HasRoom(need.shape) {
		blocks++
	}
	if need.slot != 0 && !s.rows.HasRoom(need.slot) {
		blocks++
	}
	return blocks
}

// makeRoom evicts until there is room for need, and reports whether there is. It invalidates every
// Ref.
func (s *Shard) makeRoom(need room) bool {
	for !s.mayUse(s.used() + s.newBlocks(need)) {
		if !s.freeSome() {
			s.Kick() // what is left may be dirty
			// While the system is short of memory the shard tries to stay small, but it refuses
			// only what exceeds its budget.
			return s.used()+s.newBlocks(need) <= s.limit
		}
	}
	return !s.mustWait(s.newBlocks(need))
}

// freeSome takes a step towards more room, if there is one. It invalidates every Ref.
func (s *Shard) freeSome() bool {
	return s.compact() || s.evictOne() || s.policy.Forget() || s.breakOldestPin()
}

// compact frees a block without evicting, if it can. It invalidates every Ref.
func (s *Shard) compact() bool { return s.t.Compact() || s.rows.Compact(s.slotMoved) }

// Compact frees some blocks without evicting, and reports whether that was all.
func (s *Shard) Compact() (done bool) {
	s.mu.Lock()
	defer s.unlock()
	for range lockedBlocks {
		if !s.compact() {
			return true
		}
	}
	return false
}

func (s *Shard) evictCold() bool {
	// Each try passes several pinned entries.
	for range s.t.Count(coldList)/8 + 1 {
		if r := s.t.Coldest(coldList); r != 0 {
			s.evictions++
			s.remove(r, Evicted)
			return true
		}
	}
	return false
}

func (s *Shard) evictOne() bool {
	if s.evictCold() {
		return true
	}
	// Each try passes several pinned entries, so this many get past them all.
	for range s.residents/8 + 2 {
		if r := s.policy.Victim(); r != 0 {
			s.evict(r)
			return true
		}
	}
	return false
}

// evict removes the policy's last victim.
func (s *Shard) evict(r table.Ref) {
	s.evictions++
	s.releaseEntry(r, Evicted)
	s.policy.Evict(r)
}
