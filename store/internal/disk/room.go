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
	// giveUp is the floor at which every record has twice had its chance to be
	// kept since eviction began. From there on none is.
	giveUp int64
	// recalls is what was asked of borrowers for it.
	recalls map[*Space]*need
}

func (s *Space) fits(n *need) bool {
	return s.account.Disk.Fits(n.disk) && s.account.Index.Fits(n.index)
}

// plan returns which records to keep while evicting for n.
func (s *Space) plan(n *need, st recordlog.Stats) (p recordlog.Plan, patient bool) {
	if n.giveUp == 0 {
		n.giveUp = 2*st.Tail - st.Floor
	}
	if st.Floor >= n.giveUp {
		return p, false
	}
	return recordlog.Plan{KeepUnspent: true, Needed: s.hasChunksOf}, true
}

// makeRoom evicts until n fits, a bounded step under each timeout.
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
		if did, err := s.gain(n); did {
			return err
		}
	}
	return s.freeOwn(n)
}

// freeOwn is freeSome within the space's own entries.
func (s *Space) freeOwn(n *need) error {
	s.roomMu.Lock()
	defer s.roomMu.Unlock()
	st := s.log.Stats()
	plan, patient := s.plan(n, st)
	switch {
	case s.fits(n):
		return nil
	case s.account.Disk.Fits(n.disk):
		return s.freeIndex(plan, st)
	case patient && s.wasteful(st):
		return s.log.Retire(recordlog.Plan{KeepAll: true})
	}
	return s.evict(plan, st)
}

// wasteful reports whether compacting the log frees enough for what it copies.
func (s *Space) wasteful(st recordlog.Stats) bool {
	return st.Garbage > s.room.Load()/5 || st.Garbage > max(st.Live, min(s.log.RegionSize, 1<<20)) ||
		(st.Records == 0 && st.Cost > 0)
}

// copiesPerByte is how much the log may copy for each byte that it is offered.
const copiesPerByte = 4

// copyBudget bounds the wear of keeping old records: the log frees room only at its
// old end, and has to copy what the policy keeps there.
type copyBudget struct {
	declined atomic.Int64

	mu      sync.Mutex
	highest int64 // the most that was ever left of the budget
}

// debt returns how many whole logs the copies are ahead of their budget.
func (b *copyBudget) debt(st recordlog.Stats) float64 {
	left := copiesPerByte*(st.Appended+b.declined.Load()) - st.Copied
	b.mu.Lock()
	defer b.mu.Unlock()
	b.highest = max(b.highest, left)
	return float64(b.highest-left) / float64(max(st.Cost, 1))
}

// shortfall returns the weight of records that the policy must yet give up before
// the log is worth retiring. That grows with the debt, up to the share of the log
// at which copies keep to their budget.
func (s *Space) shortfall(st recordlog.Stats) int64 {
	const maxDebt = 16
	share := min(s.copying.debt(st)/maxDebt, 1) / (copiesPerByte + 1)
	return max(s.log.RegionSize, st.Cost/64, int64(share*float64(st.Cost))-st.Garbage) - st.Spent.Weight
}

// choose asks the policy for victims until a chunk or the oldest region is to go.
func (s *Space) choose() (chunk bool) {
	for {
		if _, ok := s.order.SpentChunk(); ok {
			return true
		}
		if short := s.shortfall(s.log.Stats()); short <= 0 || !s.order.Choose(short) {
			return false
		}
	}
}

// chunkIsNext reports whether evicting a chunk is the next step to more room.
func (s *Space) chunkIsNext() bool {
	if s.canGain() || s.wasteful(s.log.Stats()) || !s.choose() {
		return false
	}
	_, host := s.findHost()
	return host == nil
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

// evictChunk removes the chunk that the policy wants least, however many records
// it wants even less.
func (s *Space) evictChunk() error {
	for {
		if did, err := s.spill(); did {
			return err
		}
		if did, err := s.chunks.Evict(); did {
			return err
		}
		if !s.order.Choose(unlimited) {
			return nil // another writer has taken the last
		}
	}
}

// freeIndex forgets ghosts, or else evicts whichever kind takes most of the index.
func (s *Space) freeIndex(plan recordlog.Plan, st recordlog.Stats) error {
	if s.order.Forget() {
		return nil
	}
	if chunks := int64(s.chunks.Count()) * chunkdir.EntryCost; chunks > s.account.Index.Used()/2 || (chunks > 0 && st.Cost == 0) {
		return s.evictChunk()
	}
	if st.Cost == 0 {
		return accounting.ErrNoRoom
	}
	for st.Spent.Count <= st.Records/8 && s.order.Choose(st.Live/64) {
		st = s.log.Stats()
	}
	plan.Victims = st.Records/16 + 1
	return s.log.Retire(plan)
}

// flush writes the log out, and evicts if that is what its tombstones need.
func (s *Space) flush() error {
	err := s.log.Flush()
	for errors.Is(err, accounting.ErrNoRoom) {
		if err := s.tier.whileUp(); err != nil {
			return err
		}
		if err := s.freeSome(&need{disk: s.log.Spare()}); err != nil {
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

// trim brings a space that was just opened within its budgets, and then sets
// them. Records go a few at a time, since the regions may be those of a far
// larger budget.
func (s *Space) trim() error {
	s.account.Index.SetLimit(s.indexLimit)
	err := s.fitIndex(0)
	var n need
	for target := s.diskLimit - s.log.CopyRoom(); err == nil && s.account.Disk.Used() > target; {
		st := s.log.Stats()
		plan, patient := s.plan(&n, st)
		if plan.Victims = st.Records/64 + 1; patient && s.account.Disk.Used()-st.Garbage <= target {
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
