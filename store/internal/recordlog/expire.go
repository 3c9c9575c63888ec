package recordlog

import (
	"errors"

	"github.com/elcache/elcache/store/internal/disk/accounting"
)

// Expire drops some of the records that have expired by the given Unix second, and passes
// their descriptors to onExpire unless that is nil. more is false once it has looked
// through the whole index. The caller must Flush to write the tombstones.
func (l *Log) Expire(now int64, onExpire func(descriptor []byte)) (more bool, err error) {
	limit, read := 8*groupSize, l.Account.Reporting || onExpire != nil
	if read {
		limit = 1 // each record costs a read
	}
	due, more := l.findDue(uint32(min(max(now, 0), never-1)), limit)
	for _, loc := range due {
		var r Record
		if read {
			r, err = l.Read(loc, make([]byte, loc.size))
			if errors.Is(err, accounting.ErrGone) {
				continue
			} else if err != nil {
				return false, err
			}
		}
		if onExpire != nil {
			onExpire(r.Descriptor)
		}
		l.drop(loc, r.Key, accounting.Expired)
	}
	return more, nil
}

// findDue returns expired records, and stops after the group in which it reaches limit. It
// goes down the groups from where it last stopped, and recomputes the minExpiry of each one
// that it visits. Due records still count towards that, so their group is visited again if
// the caller fails to drop them.
func (l *Log) findDue(now uint32, limit int) (due []Loc, more bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	x := &l.index
	if l.dueCursor == 0 || l.dueCursor > len(x.minExpiry) {
		l.dueCursor = len(x.minExpiry)
	}
	for work := 0; l.dueCursor > 0 && len(due) < limit && work < 2*sweepStep; work++ {
		l.dueCursor--
		group := l.dueCursor
		if x.minExpiry[group] > now {
			continue
		}
		x.minExpiry[group] = never
		for i := group * groupSize; i < min((group+1)*groupSize, x.len()); i++ {
			if e := x.at(i); e.live() && e.expiry != 0 {
				x.trackExpiry(i)
				if e.expiry <= now {
					due = append(due, l.locOf(e))
				}
			}
		}
		work += groupSize
	}
	return due, l.dueCursor > 0
}
