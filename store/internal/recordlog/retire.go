package recordlog

import (
	"errors"
	"math"

	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/vfs"
)

// maxVictims bounds the memory of one Retire.
const maxVictims = 16 << 10

// Plan says which live records Retire copies to the end of the log. It evicts
// the others.
type Plan struct {
	// KeepAll keeps every live record, which makes the call a compaction.
	KeepAll bool
	// KeepWanted keeps the records that the policy has not given up.
	KeepWanted bool
	// Needed, if not nil, is asked about each record that the policy has given up. If it
	// returns true, the record is kept and goes back to the policy. It is called without
	// Log.mu, so it may take locks that come before that one.
	Needed func(descriptor []byte) bool
	// Victims, if not 0, ends the step after that many evictions.
	Victims int
}

// retirement is one call of Retire.
type retirement struct {
	*Log
	Plan
	hashes   []uint64 // of the entries to remove once the floor is above them
	keyBytes int      // about the memory that the reports of evicted keys take
	damaged  bool     // some entries may point at records that the scan did not see
}

// Retire frees room at the old end of the log. It copies the records that plan keeps from
// the oldest region to the tail, evicts the others, and raises the floor. One call may
// cover only a part of the region. The file is removed when the floor has passed it.
//
// The order of the steps keeps a crash harmless: first the copies are synced, then the
// floor is, and only then are entries and files removed.
func (l *Log) Retire(plan Plan) error {
	l.retireMu.Lock()
	defer l.retireMu.Unlock()
	l.mu.Lock()
	last := len(l.regions) == 0 || l.regions[0] == l.active
	l.mu.Unlock()
	if err := l.writeOut(last); err != nil {
		return err
	}
	l.mu.Lock()
	if len(l.regions) == 0 || l.regions[0] == l.active {
		l.mu.Unlock()
		return nil
	}
	r, from, floor := l.regions[0], l.floor, l.regions[0].end
	empty := l.index.len() == 0
	l.mu.Unlock()

	t := retirement{Log: l, Plan: plan}
	if !empty && from < floor {
		var err error
		floor, err = t.processRegion(r, from)
		if err != nil {
			l.retireFailed = true
			return err
		}
	}
	if err := l.raiseFloor(floor); err != nil {
		l.retireFailed = true
		return err
	}
	t.removeEvicted(floor)
	if floor < r.end {
		return nil
	}
	return l.removeOldest()
}

// TombstoneEvicted waits for a running Retire, and then schedules a tombstone for each
// record that a failed Retire meant to evict. Such a record is dead in the index, so a walk
// skips it. But the floor has not passed it, so a restart would bring it back.
func (l *Log) TombstoneEvicted() {
	l.retireMu.Lock()
	defer l.retireMu.Unlock()
	for cursor := math.MaxInt; l.retireFailed && cursor > 0; {
		l.mu.Lock()
		cursor = l.sweep(cursor, func(e *entry, i int) {
			if e.state() == evicting {
				l.setDead(i, tombstoneDeferred)
			}
		})
		l.mu.Unlock()
	}
	l.retireFailed = false
}

// processRegion copies or evicts the live records of r, and returns how far it got.
func (t *retirement) processRegion(r *region, from int64) (floor int64, err error) {
	limit := maxVictims
	if t.Victims > 0 {
		limit = min(limit, t.Victims)
	}
	var writeErr error
	floor = from
	err = t.scan(t.salt, r.start, from, r.end, func(s *scanner) error {
		var buf [maxPrefetch]uint64
		for prefetched := from; floor < r.end && len(t.hashes) < limit && t.keyBytes < maxBuffer && writeErr == nil; {
			if s.pos >= prefetched {
				var hashes []uint64
				hashes, prefetched = s.upcoming(buf[:0])
				t.prefetchLookups(hashes)
			}
			pos, sum, ok := s.next()
			t.damaged = t.damaged || !ok || pos != floor
			if !ok {
				floor = r.end
				break
			}
			floor = s.pos
			if !sum.tombstone() && t.copyOrEvict(s, pos, sum) {
				writeErr = t.writeOut(false)
			}
		}
		return nil
	})
	if vfs.IsMissing(err) || vfs.IsUnreadable(err) {
		t.damaged, floor, err = true, r.end, nil
	}
	return floor, errors.Join(err, writeErr)
}

// copyOrEvict applies the plan to one record, and reports whether the write buffer is full.
// It releases the lock to call Needed, so it has to look the entry up twice.
func (t *retirement) copyOrEvict(s *scanner, pos int64, sum summary) (full bool) {
	t.mu.Lock()
	e, i := t.entryAt(sum.hash, pos)
	evictable := e != nil && t.index.ranks.Evictable(i)
	t.mu.Unlock()
	if e == nil {
		return false
	}
	record := s.bytes(pos, sum.size)
	b, intact := parseBody(record)
	needed := intact && evictable && t.Needed != nil && t.Needed(b.descriptor)

	t.mu.Lock()
	defer t.mu.Unlock()
	e, i = t.entryAt(sum.hash, pos)
	if e == nil {
		return false
	}
	evictable = t.index.ranks.Evictable(i)
	keep := intact && e.live() && (needed || t.KeepAll || (t.KeepWanted && !evictable))
	if keep && t.Account.Disk.Take(recordCost(sum.size), 0) {
		at := len(t.filling.data)
		t.filling.data = append(t.filling.data, record...)
		e.place = place(t.assignPosition(at), sum.size, live)
		t.copied += recordCost(sum.size)
		if needed && evictable {
			t.index.ranks.Admit(i)
		}
		return len(t.filling.data) >= t.bufferSize()
	}
	t.hashes = append(t.hashes, sum.hash)
	if e.live() {
		t.setDead(i, evicting)
		why := accounting.Evicted
		if !intact {
			why = accounting.Corrupt
		}
		t.report(sum.hash, b.key, why)
		if t.Account.Reporting {
			t.keyBytes += len(b.key) + 48
		}
	}
	return false
}

// raiseFloor makes the copies durable, and then the new floor.
func (l *Log) raiseFloor(floor int64) error {
	if err := l.writeOut(false); err != nil {
		return err
	}
	if err := l.Sync(); err != nil {
		return err
	}
	l.syncMu.Lock()
	defer l.syncMu.Unlock()
	h := l.head
	h.floor = floor
	return l.writeHead(h, true)
}

// removeEvicted removes the entries that point below the durable floor.
func (t *retirement) removeEvicted(floor int64) {
	for _, hash := range t.hashes {
		t.mu.Lock()
		if e, i := t.index.find(hash); e != nil && e.pos(t.tail) < floor {
			t.remove(i)
		}
		t.mu.Unlock()
	}
	for cursor := math.MaxInt; t.damaged && cursor > 0; {
		t.mu.Lock()
		cursor = t.dropBelow(floor, cursor, accounting.Corrupt)
		t.mu.Unlock()
	}
	t.mu.Lock()
	t.floor = floor
	t.mu.Unlock()
}

// dropBelow is a step of a sweep that removes the entries below floor.
func (l *Log) dropBelow(floor int64, cursor int, why accounting.Reason) int {
	return l.sweep(cursor, func(e *entry, i int) {
		if e.pos(l.tail) < floor {
			if e.live() {
				l.Account.Dropped(accounting.Drop{Why: why})
			}
			l.remove(i)
		}
	})
}

func (l *Log) removeOldest() error {
	l.mu.Lock()
	r := l.regions[0]
	l.mu.Unlock()
	if err := vfs.Discard(l.FS, l.regionPath(r.start)); err != nil {
		return err
	}
	l.mu.Lock()
	l.regions, r.removed = l.regions[1:], true
	l.cost -= r.cost
	l.mu.Unlock()
	l.Account.Disk.Add(-r.cost)
	return l.closeIdle(l.maxOpen())
}
