package disk

import (
	"context"
	"fmt"
	"path/filepath"
	"time"

	"github.com/elcache/elcache/store/internal/vfs"
)

// snapshots is where and when a space saves what its policy knows. The file is
// overwritten in place and never synced: losing it only costs hits.
type snapshots struct {
	path    string
	limit   int // of the file's size
	last    time.Time
	changes uint64 // the order's, at that time
}

func (o *Options) snapshotPath(tag uint64) string {
	return filepath.Join(o.path(logsName), fmt.Sprintf("%016x.order", tag))
}

// loadSnapshot reads the snapshot, which applies to the records and chunks that are added
// to the order until done is called.
func (s *Space) loadSnapshot() (done func()) {
	o := &s.tier.opts
	data, err := vfs.ReadFile(o.FS, s.snapshots.path, int64(s.snapshots.limit))
	done, ok := s.order.ApplySnapshot(data)
	if !ok && !vfs.IsMissing(err) {
		o.Logger.Info("the eviction order starts from the entries' ages, as its snapshot cannot be used", "file", s.snapshots.path, "error", err)
		_ = vfs.Discard(o.FS, s.snapshots.path) // if it stays, the next one replaces it
	}
	return done
}

// saveOrder writes a snapshot if anything has changed. Unless it is the final one,
// it first lets 5 s pass, and a further second for each 100,000 entries.
func (s *Space) saveOrder(ctx context.Context, final bool) error {
	changes, entries := s.order.Changes()
	pause := 5*time.Second + time.Duration(entries)*10*time.Microsecond
	if changes == s.snapshots.changes || (!final && time.Since(s.snapshots.last) < pause) {
		return nil
	}
	s.snapshots.last, s.snapshots.changes = time.Now(), changes
	data := s.order.Snapshot(s.snapshots.limit)
	if data == nil {
		return nil
	}
	return s.do(ctx, func() error {
		s.account.BytesWritten.Add(uint64(len(data)))
		return vfs.With(s.tier.opts.FS, s.snapshots.path, vfs.Create, func(f vfs.File) error {
			if _, err := f.WriteAt(data, 0); err != nil {
				return err
			}
			return f.Truncate(int64(len(data)))
		})
	})
}
