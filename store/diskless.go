package store

import (
	"errors"
	"time"

	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/store/internal/vfs"
)

// unlockTimeout is how long an earlier run may take to stop, and so to unlock its directory.
const unlockTimeout = 2 * time.Minute

// voidDir discards the values in the directory of a store that runs without a disk
// tier, since its writes would leave them stale.
func (s *Store) voidDir() error {
	if s.opts.Dir == "" {
		return nil
	}
	err := s.markVoid()
	if !errors.Is(err, vfs.ErrLocked) {
		return err
	}
	s.opts.Logger.Warn("the disk tier is off and its directory is in use: if that ends soon, its values will be discarded", "dir", s.opts.Dir)
	s.background.Go(s.voidOnceUnlocked)
	return nil
}

func (s *Store) markVoid() error {
	did, err := disk.MarkVoid(s.opts.fs, s.opts.Dir, s.opts.Cluster)
	if did {
		s.opts.Logger.Warn("the disk tier is off, so the values in its directory would go stale: discarded them", "dir", s.opts.Dir)
	}
	return err
}

// voidOnceUnlocked waits for an earlier run to unlock the directory, and then discards its values.
// If the directory stays locked, it belongs to another node and is left alone.
func (s *Store) voidOnceUnlocked() {
	err := vfs.ErrLocked
	for end, last := time.Now().Add(unlockTimeout), false; errors.Is(err, vfs.ErrLocked) && !last; err = s.markVoid() {
		select {
		case <-time.After(100 * time.Millisecond):
		case <-s.ctx.Done():
		}
		last = s.ctx.Err() != nil || time.Now().After(end) // so that one try follows Close
	}
	if err != nil && !errors.Is(err, vfs.ErrLocked) {
		s.opts.Logger.Error("cannot discard the values in the directory: remove it before a run with a disk tier", "error", err)
	}
}
