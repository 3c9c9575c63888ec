package store

import (
	"errors"
	"time"

	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/store/internal/vfs"
)

// handover is how long an earlier run may take to stop, and so to unlock its directory.
const handover = 2 * time.Minute

// voidDir discards the values in the directory of a store that runs without a disk
// tier, since its writes would leave them stale.
func (s *Store) voidDir() error {
	if s.opts.Dir == "" {
		return nil
	}
	err := s.condemn()
	if !errors.Is(err, vfs.ErrLocked) {
		return err
	}
	s.opts.Logger.Warn("the disk tier is off and its directory is in use: if that ends soon, its values will be discarded", "dir", s.opts.Dir)
	s.background.Go(s.awaitHandover)
	return nil
}

func (s *Store) condemn() error {
	did, err := disk.MarkVoid(s.opts.fs, s.opts.Dir, s.opts.Cluster)
	if did {
		s.opts.Logger.Warn("the disk tier is off, so the values in its directory would go stale: discarded them", "dir", s.opts.Dir)
	}
	return err
}

// awaitHandover takes a directory that stays in use for another node's.
func (s *Store) awaitHandover() {
	err := vfs.ErrLocked
	for end, last := time.Now().Add(handover), false; errors.Is(err, vfs.ErrLocked) && !last; err = s.condemn() {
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
