package recordlog

import (
	"errors"

	"github.com/elcache/elcache/store/internal/disk/accounting"
)

// Expire kills some of the records whose time is up at the given Unix second.
// more is false once it has looked through the whole index. Flush after it.
// dying, unless it is nil, sees their descriptors.
func (l *Log) Expire(now int64, dying func(descriptor []byte)) (more bool, err error) {
	limit, read := 8*groupSize, l.Account.Reporting || dying != nil
	if read {
		limit = 1 // each record costs a read
	}
	due, more := l.findDue(uint32(min(max(now, 0), never-1)), limit)
	for _, loc := range due {
		var r Record
		if read {
			if r, err = l.Read(loc, make([]byte, loc.size)); errors.Is(err, accounting.ErrGone) {
				continue
			} else if err != nil {
				return false, err
			}
		}
		if dying != nil {
			dying(r.Descriptor)
		}
		l.drop(loc, r.Key, accounting.Expired)
	}
	return more, nil
}

// findDue goes down the groups from where it last stopped. A group's bound is
// raised only when it is found to hold nothing that is due.
func (l *Log) findDue(now uint32, limit int) (due []Loc, more bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	x := &l.index
	if l.dueCursor == 0 || l.dueCursor > len(x.soonest) {
		l.dueCursor = len(x.soonest)
	}
	for work := 0; l.dueCursor > 0 && len(due) < limit && work < 2*sweepStep; work++ {
		l.dueCursor--
		group := l.dueCursor
		if x.soonest[group] > now {
			continue
		}
		x.soonest[group] = never
		for i := group * groupSize; i < min((group+1)*groupSize, x.len()); i++ {
			if e := x.at(i); e.live() && e.expiry != 0 {
				if x.schedule(i); e.expiry <= now {
					due = append(due, l.locOf(e))
				}
			}
		}
		work += groupSize
	}
	return due, l.dueCursor > 0
}
