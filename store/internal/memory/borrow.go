package memory

import (
	"sync/atomic"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/table"
)

// Commons is the room that shards are not using, and that those with Options.Borrows
// may use meanwhile.
//
// A shard that wants its room back just takes it. That overdraws the commons, and
// before the call returns it has had a borrower evict as much. So no shard's lock is
// ever taken inside another's.
type Commons struct {
	borrowers []*Shard     // complete before any shard is used
	idle      atomic.Int64 // blocks: the sum of the shards' balances
	deepest   atomic.Int64 // the highest Shard.debt when a borrower was last chosen
	// stuck is set while the commons is overdrawn and what was borrowed cannot be evicted
	// yet. No shard grows then.
	stuck atomic.Bool
}

// Borrowers even out their debts, which are in debtUnits of their own allowances, unless
// these are within debtMargin.
const (
	debtUnit   = 1 << 16
	debtMargin = debtUnit / 32
)

// Idle returns the bytes that nobody uses.
func (c *Commons) Idle() int64 { return max(c.idle.Load(), 0) * arena.BlockSize }

// borrowing is a shard's standing with its Commons.
type borrowing struct {
	balance int          // its allowance less what it uses, as the commons knows it
	debt    atomic.Int64 // what it has borrowed
}

func debtOf(used, allowance int) int64 {
	return (int64(max(used-allowance, 0))*debtUnit + int64(allowance) - 1) / int64(allowance)
}

// mayUse reports whether the shard may use so many blocks.
func (s *Shard) mayUse(blocks int) bool {
	own, c := s.allowance(), s.Commons
	switch {
	case blocks <= own:
		return true
	case !s.Borrows || blocks > table.MaxBytes/arena.BlockSize:
		return false
	case blocks == s.used(): // Recall sees to what is overdrawn
		return true
	case c.idle.Load()+int64(own-blocks-s.balance) >= 0:
		return true
	}
	return !c.stuck.Load() && debtOf(blocks, own)+debtMargin < c.deepest.Load()
}

// mustWait reports whether the room for so many more blocks is still with a borrower.
func (s *Shard) mustWait(blocks int) bool {
	return blocks > 0 && s.Commons != nil && s.Commons.stuck.Load()
}

// publish brings the commons up to date, and reports whether this has overdrawn it.
func (s *Shard) publish() (overdrawn bool) {
	if s.Commons == nil {
		return false
	}
	own, used := s.allowance(), s.used()
	change := own - used - s.balance
	if change == 0 {
		return false
	}
	s.balance += change
	s.debt.Store(debtOf(used, own))
	return s.Commons.idle.Add(int64(change)) < 0 && change < 0
}

// Recall has borrowers evict, the deepest in debt first, until the commons is not
// overdrawn. Call it now and then, for those that could not at first.
func (c *Commons) Recall() {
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
		if !deepest.giveBack() {
			if refused == nil {
				refused = map[*Shard]bool{}
			}
			refused[deepest] = true
		}
	}
}

// giveBack frees a borrowed block, and reports false if it cannot.
func (s *Shard) giveBack() bool {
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

// Retry wakes the writers that may have been waiting for a borrower.
func (s *Shard) Retry() {
	s.mu.Lock()
	defer s.unlock()
	s.wake()
}
