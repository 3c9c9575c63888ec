package memory

import (
	"sync/atomic"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/table"
)

// IdleRoom counts the room that shards are not using. Shards with Options.Borrows may use it
// meanwhile.
//
// A shard that wants its own room back just takes it. That makes the count negative, and before the
// call returns, with its own lock released, the shard has a borrower evict as much. So no shard's
// lock is ever taken inside another's.
type IdleRoom struct {
	borrowers []*Shard     // complete before any shard is used
	idle      atomic.Int64 // blocks: the sum of the shards' balances
	deepest   atomic.Int64 // the highest Shard.debt when a borrower was last chosen
	// stuck is set while the count is negative and what was borrowed cannot be evicted yet. No
	// shard grows then.
	stuck atomic.Bool
}

// A shard's debt is what it has borrowed relative to its own allowance: debtUnit means as much
// again. When no room is idle, a borrower may still grow at the cost of the one deepest in debt,
// if their debts differ by more than debtMargin.
const (
	debtUnit   = 1 << 16
	debtMargin = debtUnit / 32
)

// Idle returns the bytes that nobody uses.
func (c *IdleRoom) Idle() int64 { return max(c.idle.Load(), 0) * arena.BlockSize }

// borrowing is a shard's account with its IdleRoom.
type borrowing struct {
	balance int          // its allowance less what it uses, as last published
	debt    atomic.Int64 // see debtUnit
}

func debtOf(used, allowance int) int64 {
	return (int64(max(used-allowance, 0))*debtUnit + int64(allowance) - 1) / int64(allowance)
}

// mayUse reports whether the shard may use so many blocks.
func (s *Shard) mayUse(blocks int) bool {
	own, c := s.allowance(), s.IdleRoom
	switch {
	case blocks <= own:
		return true
	case !s.Borrows || blocks > table.MaxBytes/arena.BlockSize:
		return false
	case blocks == s.used(): // it is not growing, and Reclaim takes back any excess
		return true
	case c.idle.Load()+int64(own-blocks-s.balance) >= 0:
		return true
	}
	return !c.stuck.Load() && debtOf(blocks, own)+debtMargin < c.deepest.Load()
}

// mustWait reports whether the room for so many more blocks is still with a borrower.
func (s *Shard) mustWait(blocks int) bool {
	return blocks > 0 && s.IdleRoom != nil && s.IdleRoom.stuck.Load()
}

// publish adds the shard's change of size to the IdleRoom, and reports whether the shard has grown
// beyond the room that was idle.
func (s *Shard) publish() (overdrawn bool) {
	if s.IdleRoom == nil {
		return false
	}
	own, used := s.allowance(), s.used()
	change := own - used - s.balance
	if change == 0 {
		return false
	}
	s.balance += change
	s.debt.Store(debtOf(used, own))
	return s.IdleRoom.idle.Add(int64(change)) < 0 && change < 0
}

// Reclaim has borrowers evict, the deepest in debt first, until the count is no longer negative.
// The store also calls it periodically, for borrowers whose entries were pinned at first.
func (c *IdleRoom) Reclaim() {
	var refused map[*Shard]bool
	for {
		var deepest *Shard
		var debt int64
		for _, s := range c.borrowers {
			if d := s.debt.Load(); d > debt && !refused[s] {
				deepest, debt = s, d
			}
		}
		c.deepest.Store(debt)
		overdrawn := c.idle.Load() < 0
		if deepest == nil || !overdrawn {
			c.stuck.Store(overdrawn && len(refused) > 0)
			return
		}
		if !deepest.freeBorrowed() {
			if refused == nil {
				refused = map[*Shard]bool{}
			}
			refused[deepest] = true
		}
	}
}

// freeBorrowed frees a borrowed block, and reports false if it cannot.
func (s *Shard) freeBorrowed() bool {
	s.mu.Lock()
	defer s.unlockAndReport()
	defer s.publish()
	for before := s.used(); s.used() >= before && s.used() > s.allowance(); {
		if !s.freeSome() {
			s.Kick()
			return false
		}
	}
	return true
}

// WakeWriters wakes the writers that may have been waiting for a borrower.
func (s *Shard) WakeWriters() {
	s.mu.Lock()
	defer s.unlock()
	s.wake()
}
