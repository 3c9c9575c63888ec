package recordlog

import (
	"errors"
	"fmt"

	"github.com/elcache/elcache/store/internal/vfs"
)

// syncTries is how often one Sync writes and syncs records that the disk fails to take.
const syncTries = 4

var errRecordsLost = errors.New("records that were written can no longer be read")

// Sync makes durable what has been flushed. Callers that arrive during a sync
// share the next one.
//
// After a failed sync the system may have thrown the records away, so they are read
// back, verified and written again. If they are lost, or tombstones among them cannot
// be synced, the log is broken until Reset. Otherwise a later Sync can still succeed.
func (l *Log) Sync() error {
	l.mu.Lock()
	target := l.written
	l.mu.Unlock()
	l.syncMu.Lock()
	defer l.syncMu.Unlock()
	err := l.syncTo(target)
	for tries := 1; l.syncFailed && vfs.IsUnreadable(err) && tries < syncTries; tries++ {
		l.Account.Errors.Add(1)
		err = l.syncTo(target)
	}
	if err == nil || !l.syncFailed || vfs.IsBusy(err) {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.broken == nil && (l.tombstonesEnd > l.synced || errors.Is(err, errRecordsLost) || vfs.IsMissing(err)) {
		l.broken = fmt.Errorf("the log could not be synced: %w", err)
	}
	return err
}

// ResyncAndFlush repeats the last sync if that failed, and then flushes.
func (l *Log) ResyncAndFlush() error {
	l.syncMu.Lock()
	syncFailed := l.syncFailed
	l.syncMu.Unlock()
	if syncFailed {
		if err := l.Sync(); err != nil {
			return err
		}
	}
	return l.Flush()
}

// syncTo makes one attempt to sync the log up to target. The caller holds syncMu.
func (l *Log) syncTo(target int64) error {
	if l.syncFailed {
		// No batch may extend the regions while they are written again.
		l.writeMu.Lock()
		defer l.writeMu.Unlock()
	}
	l.mu.Lock()
	err := l.unusable()
	h, covered, from := l.head, Ticket(l.covered.Load()), l.synced
	h.synced, h.maxVersion = l.written, l.maxVersion
	first := len(l.regions)
	for first > 0 && l.regions[first-1].end > l.synced {
		first--
	}
	dirty := append([]*region(nil), l.regions[first:]...)
	l.mu.Unlock()
	if err != nil || l.head.synced >= target {
		return err
	}
	for i := 0; i < len(dirty) && l.syncFailed; i++ {
		if err := l.rewrite(dirty[i], max(from, dirty[i].start)); err != nil {
			return err
		}
	}
	if err := l.syncRegions(dirty); err != nil {
		l.syncFailed = l.syncFailed || !vfs.IsBusy(err)
		return err
	}
	l.syncFailed = false
	// The head need not be synced. An older head has a lower synced position, which is
	// safe.
	if err := l.writeHead(h, false); err != nil {
		return err
	}
	l.mu.Lock()
	l.synced, l.durable = h.synced, covered
	l.mu.Unlock()
	return nil
}

// rewrite writes r's records from the given position on again, in place. The caller
// holds writeMu.
func (l *Log) rewrite(r *region, from int64) error {
	return l.scan(l.salt, r.start, from, r.end, func(s *scanner) error {
		return l.withFile(r, func(f vfs.File) error {
			var buf []byte
			at := r.offset(from)
			if from == r.start {
				buf, at = encodeRegionHeader(r.start), 0
			}
			for want := from; want < r.end; want = s.pos {
				record, intact := s.nextWhole(want)
				if s.err != nil {
					return nil // scan returns it
				} else if !intact {
					return errRecordsLost
				}
				buf = append(buf, record...)
				if len(buf) < windowSize && s.pos < r.end {
					continue
				}
				if _, err := f.WriteAt(buf, at); err != nil {
					return err
				}
				l.Account.BytesWritten.Add(uint64(len(buf)))
				at, buf = at+int64(len(buf)), buf[:0]
			}
			return nil
		})
	})
}

// nextWhole returns the next record, and whether it is intact and at the given position.
func (s *scanner) nextWhole(want int64) (record []byte, intact bool) {
	pos, sum, ok := s.next()
	if !ok || pos != want {
		return nil, false
	}
	record = s.bytes(pos, sum.size)
	_, intact = parseBody(record)
	return record, intact || (sum.tombstone() && record != nil)
}

func (l *Log) syncRegions(dirty []*region) error {
	namesSyncedTo := l.namesSyncedTo
	for _, r := range dirty {
		if err := l.withFile(r, vfs.File.Sync); err != nil {
			return err
		}
		// Writes and syncs still succeed on a file that someone has deleted.
		if _, err := l.FS.Stat(l.regionPath(r.start)); err != nil {
			return err
		}
		namesSyncedTo = max(namesSyncedTo, r.start+1)
	}
	if namesSyncedTo > l.namesSyncedTo {
		if err := l.FS.SyncDir(l.Dir); err != nil {
			return err
		}
		l.namesSyncedTo = namesSyncedTo
	}
	return nil
}
