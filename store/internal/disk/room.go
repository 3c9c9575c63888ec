package disk

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/elcache/elcache/store/internal/chunkdir"
	"github.com/elcache/elcache/store/internal/disk/ledger"
	"github.com/elcache/elcache/store/internal/recordlog"
)

// need is an amount of room in the two budgets that someone is waiting for.
type need struct {
	disk, index int64
	// lap is where the log ended when eviction began. Once the floor is there,
	// every record has had its chance to be kept, and none is any more.
	lap int64
}

func (s *Space) fits(n *need) bool {
	return s.account.Disk.Fits(n.disk) && s.account.Index.Fits(n.index)
}

// plan returns which records to keep while evicting for n.
func (s *Space) plan(n *need, st recordlog.Stats) (p recordlog.Plan, patient bool) {
	if n.lap == 0 {
		n.lap = st.Tail
	}
	if st.Floor >= n.lap {
		return p, false
	}
	return recordlog.Plan{KeepTouched: true, Needed: s.hasChunksOf}, true
}

// makeRoom evicts until n fits, a bounded step under each timeout.
func (s *Space) makeRoom(ctx context.Context, n *need) error {
	const pause = time.Millisecond
	for waited := time.Duration(0); !s.fits(n); {
		switch err := s.do(ctx, func() error { return s.freeSome(n) }); {
		case err == nil:
		case !errors.Is(err, ledger.ErrNoRoom):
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

// freeSome takes one step towards n, or returns ledger.ErrNoRoom if there is
// nothing to evict.
func (s *Space) freeSome(n *need) error {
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
	return s.evictColder(plan, st)
}

// wasteful reports whether compacting the log frees enough for what it copies.
func (s *Space) wasteful(st recordlog.Stats) bool {
	return st.Garbage > s.diskLimit/5 || st.Garbage > max(st.Live, min(s.log.RegionSize, 1<<20)) ||
		(st.Records == 0 && st.Cost > 0)
}

// evictChunksBelow returns the stamp below which a chunk is the next to go.
func (s *Space) evictChunksBelow(st recordlog.Stats) int64 {
	switch _, host := s.findHost(); {
	case host != nil:
		return 0
	case st.Oldest == 0:
		return math.MaxInt64
	case s.wasteful(st):
		return 0
	}
	return st.Oldest
}

func (s *Space) evictColder(plan recordlog.Plan, st recordlog.Stats) error {
	if did, err := s.spill(); did {
		return err
	}
	if stamp, ok := s.chunks.Coldest(); ok && (st.Oldest == 0 || stamp < st.Oldest) {
		_, err := s.chunks.Evict()
		return err
	}
	if st.Cost == 0 {
		return ledger.ErrNoRoom
	}
	return s.log.Retire(plan)
}

// freeIndex evicts whichever kind takes most of the index.
func (s *Space) freeIndex(plan recordlog.Plan, st recordlog.Stats) error {
	if chunks := int64(s.chunks.Count()) * chunkdir.EntryCost; chunks > s.account.Index.Used()/2 || (chunks > 0 && st.Cost == 0) {
		if did, err := s.spill(); did {
			return err
		}
		_, err := s.chunks.Evict()
		return err
	}
	if st.Cost == 0 {
		return ledger.ErrNoRoom
	}
	plan.Victims = st.Records/16 + 1
	return s.log.Retire(plan)
}

// flush writes the log out, and evicts if that is what its tombstones need.
func (s *Space) flush() error {
	err := s.log.Flush()
	for errors.Is(err, ledger.ErrNoRoom) {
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
	for target := s.diskLimit - s.log.CopyRoom(); err == nil && s.Bytes() > target; {
		st := s.log.Stats()
		plan, patient := s.plan(&n, st)
		if plan.Victims = st.Records/64 + 1; patient && s.Bytes()-st.Garbage <= target {
			err = s.log.Retire(recordlog.Plan{KeepAll: true})
		} else {
			err = s.evictColder(plan, st)
		}
	}
	if err == nil {
		s.account.Disk.SetLimit(s.diskLimit)
	}
	return err
}
