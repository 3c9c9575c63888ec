package disk

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"syscall"

	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/vfs"
)

// moved returns an error unless the directory still has the marker that is held.
func (t *Tier) moved() error {
	info, err := t.opts.FS.Stat(t.opts.path(markerName))
	if err == nil && info.ID != t.home.Load().id {
		return errReplaced
	}
	return err
}

var errReplaced = errors.New("another has taken its place")

// checkPresence notices a directory that was removed, emptied or replaced.
func (t *Tier) checkPresence() error {
	err := t.moved()
	if err == nil {
		_, err = t.opts.FS.Stat(t.opts.path(chunksName))
	}
	for _, s := range t.spaces {
		if err == nil && !t.distrusted() {
			err = s.log.Present()
		}
	}
	if vfs.IsMissing(err) || errors.Is(err, errReplaced) {
		err = fmt.Errorf("its directory has vanished: %w", err)
		t.degrade(err, true)
		t.lost.Store(true)
	}
	return err
}

// tryRevival runs revive once nothing from before the failure is running.
func (t *Tier) tryRevival(ctx context.Context) {
	if !t.upkeep.idle() || (t.whileUp() != nil && (!t.io.idle() || !t.urgent.idle())) {
		return
	}
	if err := t.upkeep.run(ctx, t.revive); err != nil {
		t.opts.Logger.Debug("the disk tier is still degraded", "dir", t.opts.Dir, "error", err)
	}
}

func (t *Tier) revive() error {
	was := t.fault.Load()
	if was == nil {
		return nil
	}
	if !was.down {
		return t.resumeWrites(was)
	}
	if !t.io.idle() {
		return nil
	}
	if err := t.checkPresence(); err != nil && !t.lost.Load() {
		return err
	}
	wipe := t.distrusted()
	if wipe {
		// A directory that has left may come back, so it is marked if it can be.
		if err := t.mark(was.err, new(atomic.Bool)); err != nil && t.moved() == nil {
			return err
		}
	}
	if err := t.mend(wipe); err != nil {
		return err
	}

	t.markMu.Lock()
	defer t.markMu.Unlock()
	if t.marked.Load() && !wipe {
		return nil // it was set just now, so the next round empties the logs
	}
	t.marked.Store(false)
	if err := t.home.Load().put([]byte(markTrusted), markOffset); err != nil {
		t.lost.Store(wipe) // the next round starts over
		return err
	}
	full := newFault(syscall.ENOSPC, false) // until it is found to have room
	t.fault.Store(full)
	if wipe {
		t.epoch.Add(1)
	}
	return t.resumeWrites(full)
}

// mend does all that a tier that is down needs, short of clearing the mark.
func (t *Tier) mend(wipe bool) error {
	if t.lost.Load() && t.moved() != nil {
		if err := t.rehome(); err != nil {
			return err
		}
	}
	if err := t.opts.makeDirs(); err != nil {
		return err
	}
	err := t.opts.writeReserve(t.chunkMode)
	if vfs.IsFull(err) {
		err = vfs.Discard(t.opts.FS, t.opts.path(reserveName))
	}
	if err != nil {
		return err
	}
	if wipe {
		if err := t.state.erase(); err != nil {
			return err
		}
	}
	for _, s := range t.spaces {
		mendLog := s.log.Mend
		if wipe {
			mendLog = s.log.Reset
		}
		if err := s.chunks.Sweep(); err != nil {
			return err
		}
		if err := t.insist(mendLog); err != nil && (wipe || !errors.Is(err, accounting.ErrNoRoom) && !vfs.IsFull(err)) {
			return err
		}
	}
	if t.lost.Load() {
		return t.reloadChunks()
	}
	return nil
}

// rehome moves into whatever is at the directory's path now.
func (t *Tier) rehome() error {
	h, err := claimHome(&t.opts)
	if err != nil {
		return err
	}
	if err := h.put(make([]byte, markOffset+len(markCondemned)-routingOffset), routingOffset); err != nil {
		return errors.Join(err, h.file.Close())
	}
	t.markMu.Lock()
	defer t.markMu.Unlock()
	t.marked.Store(true)
	return t.home.Swap(h).file.Close()
}

// reloadChunks takes stock of a directory that changed behind the tier's back.
func (t *Tier) reloadChunks() error {
	inv, err := t.inventory()
	if err != nil {
		return err
	}
	if err := t.eraseFormerLogs(); err != nil {
		return err
	}
	for _, f := range inv.Files {
		if t.configured(f.Tag) {
			continue
		}
		if err := vfs.Discard(t.opts.FS, f.Path(t.opts.path(chunksName))); err != nil {
			return err
		}
	}
	for _, s := range t.spaces {
		s.chunks.Forget()
		err := s.chunks.Load(inv.Files)
		s.chunks.Rank(math.MaxInt64)
		for err == nil && !s.account.Disk.Fits(0) && s.chunks.Count() > 0 {
			err = s.evictChunk()
		}
		if err != nil {
			return err
		}
	}
	t.lost.Store(false)
	return nil
}

// resumeWrites ends the state of being full, once there is room for a while.
func (t *Tier) resumeWrites(full *fault) error {
	if err := t.checkPresence(); err != nil {
		return err
	}
	free, err := t.opts.FS.Free(t.opts.Dir)
	if err != nil || free < t.opts.freeToResume() {
		return err
	}
	if err := t.opts.writeReserve(t.chunkMode); err != nil {
		return err
	}
	if t.fault.CompareAndSwap(full, nil) {
		t.opts.Logger.Info("the disk tier is back in service", "dir", t.opts.Dir)
	}
	return nil
}
