package disk

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/store/internal/chunkdir"
	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/recordlog"
)

// need is an amount of room in the two budgets that someone is waiting for.
type need struct {
	disk, index int64
	// keepUntil is the floor at which eviction has gone twice through the log, as it was
	// when eviction began. From there on no record is kept, so that eviction always ends.
	keepUntil int64
	// reclaims has the room that borrowers were asked to free for this need.
	reclaims map[*Space]*need
}

func (s *Space) fits(n *need) bool {
	return s.account.Disk.Fits(n.disk) && s.account.Index.Fits(n.index)
}

// plan returns which records to keep while evicting for n. mayKeep is false once none is.
func (s *Space) plan(n *need, st recordlog.Stats) (p recordlog.Plan, mayKeep bool) {
	if n.keepUntil == 0 {
		n.keepUntil = 2*st.Tail - st.Floor
	}
	if st.Floor >= n.keepUntil {
		return p, false
	}
	return recordlog.Plan{KeepWanted: true, Needed: s.hasChunksOf}, true
}

// makeRoom evicts until n fits. Each step has a timeout of its own.
func (s *Space) makeRoom(ctx context.Context, n *need) error {
	const pause = time.Millisecond
	for waited := time.Duration(0); !s.fits(n); {
		switch err := s.do(ctx, func() error { return s.freeSome(n) }); {
		case err == nil:
		case !errors.Is(err, accounting.ErrNoRoom):
			return err
		case waited >= s.tier.opts.Timeout:
			return fmt.Errorf("%w: other writes hold all of the budget", errSlow)
		default: // there is nothing to evict until the writes in progress are done
			time.Sleep(pause)
			waited += pause
		}
	}
	return nil
}

// freeSome takes one step towards n, or returns accounting.ErrNoRoom if there is
// nothing to evict.
func (s *Space) freeSome(n *need) error {
	if !s.account.Disk.Fits(n.disk) {
		if did, err := s.takeFromOthers(n); did {
			return err
		}
	}
	return s.freeOwn(n)
}

// freeOwn is freeSome without help from other spaces.
func (s *Space) freeOwn(n *need) error {
	s.roomMu.Lock()
	defer s.roomMu.Unlock()
	st := s.log.Stats()
	plan, mayKeep := s.plan(n, st)
	switch {
	case s.fits(n):
		return nil
	case s.account.Disk.Fits(n.disk):
		return s.freeIndex(plan, st)
	case mayKeep && s.worthCompacting(st):
		return s.log.Retire(recordlog.Plan{KeepAll: true})
	}
	return s.evict(plan, st)
}

// worthCompacting reports whether compacting the log frees enough for what it copies.
func (s *Space) worthCompacting(st recordlog.Stats) bool {
	return st.Garbage > s.room.Load()/5 || st.Garbage > max(st.Live, min(s.log.RegionSize, 1<<20)) ||
		(st.Records == 0 && st.Cost > 0)
}

// copiesPerByte is how much the log may copy for each byte of new records, whether those
// were appended or declined.
const copiesPerByte = 4

// copyBudget bounds the wear of keeping old records: the log frees room only at its
// old end, and has to copy what the policy keeps there.
type copyBudget struct {
	declined atomic.Int64 // the cost of the records that Declines has kept out

	mu      sync.Mutex
	highest int64 // the most that was ever left of the budget
}

// overrun returns by how much the copies exceed their budget, in multiples of the log's
// size. It measures from the budget's highest point, so a quiet time saves nothing up.
func (b *copyBudget) overrun(st recordlog.Stats) float64 {
	left := copiesPerByte*(st.Appended+b.declined.Load()) - st.Copied
	b.mu.Lock()
	defer b.mu.Unlock()
	b.highest = max(b.highest, left)
	return float64(b.highest-left) / float64(max(st.Cost, 1))
}

// shortfall returns the weight of records that the policy must still give up before
// retiring a region is worth its copies. The threshold starts at a 64th of the log. It
// grows with the overrun up to a fifth, at which four bytes are copied for each one freed.
func (s *Space) shortfall(st recordlog.Stats) int64 {
	const maxOverrun = 16
	share := min(s.copying.overrun(st)/maxOverrun, 1) / (copiesPerByte + 1)
	return max(s.log.RegionSize, st.Cost/64, int64(share*float64(st.Cost))-st.Garbage) - st.Evictable.Weight
}

// choose asks the policy for victims until either a chunk is evictable, which it reports,
// or enough records are to retire the oldest region.
func (s *Space) choose() (chunk bool) {
	for {
		if _, ok := s.order.NextEvictableChunk(); ok {
			return true
		}
		if short := s.shortfall(s.log.Stats()); short <= 0 || !s.order.ChooseVictims(short) {
			return false
		}
	}
}

// chunkIsNext reports whether evicting a chunk is the next step to more room.
func (s *Space) chunkIsNext() bool {
	if s.canTakeFromOthers() || s.worthCompacting(s.log.Stats()) || !s.choose() {
		return false
	}
	_, target := s.findSpillTarget()
	return target == nil
}

func (s *Space) evict(plan recordlog.Plan, st recordlog.Stats) error {
	switch {
	case s.choose():
		return s.evictChunk()
	case st.Cost == 0:
		return accounting.ErrNoRoom
	}
	return s.log.Retire(plan)
}

// evictChunk removes the chunk that the policy values least, even if there are records that
// it values less.
func (s *Space) evictChunk() error {
	for {
		if did, err := s.spill(); did {
			return err
		}
		if did, err := s.chunks.Evict(); did {
			return err
		}
		if !s.order.ChooseVictims(unlimited) {
			return nil // another writer has taken the last
		}
	}
}

// freeIndex frees index memory. It drops the policy's ghosts first, and then evicts chunks
// or records, whichever take more of the index.
func (s *Space) freeIndex(plan recordlog.Plan, st recordlog.Stats) error {
	if s.order.ForgetGhosts() {
		return nil
	}
	if chunks := int64(s.chunks.Count()) * chunkdir.EntryCost; chunks > s.account.Index.Used()/2 || (chunks > 0 && st.Cost == 0) {
		return s.evictChunk()
	}
	if st.Cost == 0 {
		return accounting.ErrNoRoom
	}
	for st.Evictable.Count <= st.Records/8 && s.order.ChooseVictims(st.Live/64) {
		st = s.log.Stats()
	}
	plan.Victims = st.Records/16 + 1
	return s.log.Retire(plan)
}

// flush writes the log out, and evicts if that is what its tombstones need.
func (s *Space) flush() error {
	err := s.log.Flush()
	for errors.Is(err, accounting.ErrNoRoom) {
		if err := s.tier.errIfDown(); err != nil {
			return err
		}
		if err := s.freeSome(&need{disk: s.log.Headroom()}); err != nil {
			return err
		}
		err = s.log.Flush()
	}
	return err
}

// fitIndex is makeRoom for a start, where only the index has a limit.
func (s *Space) fitIndex(bytes int64) (err error) {
	for n := (need{index: bytes}); err == nil && !s.fits(&n); {
		err = s.freeSome(&n)
	}
	return err
}

// trim brings a space that was just opened within its budgets, and then sets their limits.
// It evicts records a few at a time, since the regions may be those of a far larger budget.
func (s *Space) trim() error {
	s.account.Index.SetLimit(s.indexLimit)
	err := s.fitIndex(0)
	var n need
	for target := s.diskLimit - s.log.CopyRoom(); err == nil && s.account.Disk.Used() > target; {
		st := s.log.Stats()
		plan, mayKeep := s.plan(&n, st)
		plan.Victims = st.Records/64 + 1
		if mayKeep && s.account.Disk.Used()-st.Garbage <= target {
			err = s.log.Retire(recordlog.Plan{KeepAll: true})
		} else {
			err = s.evict(plan, st)
		}
	}
	if err == nil {
		s.account.Disk.SetLimit(s.diskLimit)
	}
	return err
}
