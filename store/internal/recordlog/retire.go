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
	// KeepAll makes it a compaction.
	KeepAll bool
	// KeepUnspent keeps the records that the policy has not given up.
	KeepUnspent bool
	// Needed, if not nil, hands the policy back those for which it returns true.
	Needed func(descriptor []byte) bool
	// Victims, if not 0, ends the step after that many evictions.
	Victims int
}

// retirement is one call of Retire.
type retirement struct {
	*Log
	Plan
	hashes   []uint64 // of the entries to forget once the floor is above them
	keyBytes int
	damaged  bool // some entries may point at records that the scan did not see
}

// Retire raises the floor through the oldest region, or a bounded part of it,
// and removes the region when the floor has passed it.
//
// The order is what keeps a crash harmless: copies are synced, then the floor
// is, and only then do entries and files go.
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
		if floor, err = t.sift(r, from); err != nil {
			l.abandoned = true
			return err
		}
	}
	if err := l.raiseFloor(floor); err != nil {
		l.abandoned = true
		return err
	}
	t.forget(floor)
	if floor < r.end {
		return nil
	}
	return l.removeOldest()
}

// Disown waits for a Retire that is running, and owes a tombstone to each record that
// a failed one meant to evict. No walk meets those, yet a start would find them.
func (l *Log) Disown() {
	l.retireMu.Lock()
	defer l.retireMu.Unlock()
	for cursor := math.MaxInt; l.abandoned && cursor > 0; {
		l.mu.Lock()
		cursor = l.sweep(cursor, func(e *entry, i int) {
			if e.state() == leaving {
				l.setDead(i, owed)
			}
		})
		l.mu.Unlock()
	}
	l.abandoned = false
}

// sift copies or dooms the live records of r, and returns how far it got.
func (t *retirement) sift(r *region, from int64) (floor int64, err error) {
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
				t.Prefetch(hashes)
			}
			pos, sum, ok := s.next()
			if t.damaged = t.damaged || !ok || pos != floor; !ok {
				floor = r.end
				break
			}
			if floor = s.pos; !sum.tombstone() && t.judge(s, pos, sum) {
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

// judge deals with one record, and reports whether the buffer is full.
func (t *retirement) judge(s *scanner, pos int64, sum summary) (full bool) {
	t.mu.Lock()
	e, i := t.entryAt(sum.hash, pos)
	spent := e != nil && t.index.ranks.Spent(i)
	t.mu.Unlock()
	if e == nil {
		return false
	}
	record := s.bytes(pos, sum.size)
	b, sound := parseBody(record)
	needed := sound && spent && t.Needed != nil && t.Needed(b.descriptor)

	t.mu.Lock()
	defer t.mu.Unlock()
	e, i = t.entryAt(sum.hash, pos)
	if e == nil {
		return false
	}
	spent = t.index.ranks.Spent(i)
	keep := sound && e.live() && (needed || t.KeepAll || (t.KeepUnspent && !spent))
	if keep && t.Account.Disk.Take(recordCost(sum.size), 0) {
		at := len(t.filling.data)
		t.filling.data = append(t.filling.data, record...)
		e.place = place(t.push(at), sum.size, live)
		t.copied += recordCost(sum.size)
		if needed && spent {
			t.index.ranks.Admit(i)
		}
		return len(t.filling.data) >= t.bufferSize()
	}
	t.hashes = append(t.hashes, sum.hash)
	if e.live() {
		t.setDead(i, leaving)
		why := accounting.Evicted
		if !sound {
			why = accounting.Corrupt
		}
		if t.report(sum.hash, b.key, why); t.Account.Reporting {
			t.keyBytes += len(b.key) + 48
		}
	}
	return false
}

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

// forget removes the entries that point below the durable floor.
func (t *retirement) forget(floor int64) {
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
	return l.closeIdle(maxOpenRegions)
}
