package memory

import "github.com/elcache/elcache/store/internal/arena"

const (
	// lockedBlocks is how many blocks background work frees before it lets others have the lock.
	lockedBlocks = 4
	// workingBlocks is the room that a shard keeps, beside what cannot be evicted, however short
	// the system is of memory: two chunks and an index.
	workingBlocks = 2*64 + 8
)

// limits is how much a shard may hold, in blocks.
type limits struct {
	limit    int     // the capacity, less what the disk's index takes
	withheld int     // the part of limit that is not to be used while the system is short of memory
	share    float64 // the argument of the last Shrink
}

// allowance returns the blocks that the shard may use now.
func (s *Shard) allowance() int {
	if s.withheld == 0 {
		return s.limit
	}
	// Dirty entries take more than they weigh, and a search for victims among them is slow.
	fixed := int(s.dirty/arena.BlockSize)*5/4 + s.forLoads + s.Reserved()
	return min(max(s.limit-s.withheld, fixed+workingBlocks), s.limit)
}

// dirtyLimit is DirtyLimit, shrunk with the shard.
func (s *Shard) dirtyLimit() int64 {
	if s.withheld == 0 {
		return s.DirtyLimit
	}
	return max(int64(float64(s.DirtyLimit)*s.share), 1)
}

// MaxIndexBytes returns how much of a memory budget the disk's index may take. With less, a
// directory that was written before the disk had a policy might not open whole.
func MaxIndexBytes(capacity int64) int64 { return capacity / 4 * 3 }

// SetIndexBytes sets how much of the capacity the disk's index takes, and evicts to make up for it.
func (s *Shard) SetIndexBytes(bytes int64) {
	s.mu.Lock()
	defer s.unlock()
	s.limit = int((s.Capacity - min(bytes, MaxIndexBytes(s.Capacity))) / arena.BlockSize)
	s.makeRoom(room{})
}

// Shrink takes a step towards using only a share of the capacity, and reports whether
// it was the last. A larger share than before takes one step.
func (s *Shard) Shrink(share float64) (done bool) {
	s.mu.Lock()
	defer s.unlock()
	goal := int((1 - share) * float64(s.Capacity/arena.BlockSize))
	s.share, s.withheld = share, min(goal, max(s.withheld, s.limit-s.used())+lockedBlocks)
	s.makeRoom(room{})
	return s.withheld == goal
}
