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

// checkMarker returns an error unless the marker file in the directory is still the one
// that this tier has locked.
func (t *Tier) checkMarker() error {
	info, err := t.opts.FS.Stat(t.opts.path(markerName))
	if err == nil && info.ID != t.dir.Load().id {
		return errReplaced
	}
	return err
}

var errReplaced = errors.New("another has taken its place")

// checkPresence notices a directory that was removed, emptied or replaced.
func (t *Tier) checkPresence() error {
	err := t.checkMarker()
	if err == nil {
		_, err = t.opts.FS.Stat(t.opts.path(chunksName))
	}
	for _, s := range t.spaces {
		if err == nil && !t.needsWipe() {
			err = s.log.StatHead()
		}
	}
	if vfs.IsMissing(err) || errors.Is(err, errReplaced) {
		err = fmt.Errorf("its directory has vanished: %w", err)
		t.degrade(err, true)
		t.lost.Store(true)
	}
	return err
}

// tryRecovery runs recoverFromFault, unless an operation from before the fault is still
// running.
func (t *Tier) tryRecovery(ctx context.Context) {
	if !t.maintenance.idle() || (t.errIfDown() != nil && (!t.io.idle() || !t.urgent.idle())) {
		return
	}
	if err := t.maintenance.run(ctx, t.recoverFromFault); err != nil {
		t.opts.Logger.Debug("the disk tier is still degraded", "dir", t.opts.Dir, "error", err)
	}
}

// recoverFromFault takes a tier from down to full, and from full to healthy, as far as the
// disk allows. On the way it empties the logs if they may be stale.
func (t *Tier) recoverFromFault() error {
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
	wipe := t.needsWipe()
	if wipe {
		// A directory that has vanished may come back with stale records, so it gets the
		// void mark if that can still be written.
		if err := t.writeVoidMark(was.err, new(atomic.Bool)); err != nil && t.checkMarker() == nil {
			return err
		}
	}
	if err := t.repair(wipe); err != nil {
		return err
	}

	t.markMu.Lock()
	defer t.markMu.Unlock()
	if t.voided.Load() && !wipe {
		return nil // the void mark was set just now, so the next round empties the logs
	}
	t.voided.Store(false)
	if err := t.dir.Load().put([]byte(markTrusted), markOffset); err != nil {
		t.lost.Store(wipe) // the next round starts over
		return err
	}
	full := newFault(syscall.ENOSPC, false) // until resumeWrites finds room
	t.fault.Store(full)
	if wipe {
		t.epoch.Add(1)
	}
	return t.resumeWrites(full)
}

// repair makes the files usable again, and empties the logs and the state files if wipe is
// set. It leaves the void mark to its caller.
func (t *Tier) repair(wipe bool) error {
	if t.lost.Load() && t.checkMarker() != nil {
		if err := t.relockDir(); err != nil {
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
		repairLog := s.log.ResyncAndFlush
		if wipe {
			repairLog = s.log.Reset
		}
		if err := s.chunks.RemoveLeftovers(); err != nil {
			return err
		}
		if err := t.retryWithReserve(repairLog); err != nil && (wipe || !errors.Is(err, accounting.ErrNoRoom) && !vfs.IsFull(err)) {
			return err
		}
	}
	if t.lost.Load() {
		return t.reloadChunks()
	}
	return nil
}

// relockDir locks whatever is at the directory's path now, or creates it. It zeroes the
// marker from the routing on, which also sets the void mark.
func (t *Tier) relockDir() error {
	h, err := lockOrCreateDir(&t.opts)
	if err != nil {
		return err
	}
	if err := h.put(make([]byte, markOffset+len(markVoid)-routingOffset), routingOffset); err != nil {
		return errors.Join(err, h.file.Close())
	}
	t.markMu.Lock()
	defer t.markMu.Unlock()
	t.voided.Store(true)
	return t.dir.Swap(h).file.Close()
}

// reloadChunks rebuilds the chunk indexes after something else has changed the directory.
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
		s.chunks.ClearIndex()
		err := s.chunks.Load(inv.Files)
		s.chunks.AddToOrder(math.MaxInt64)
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

// resumeWrites makes a full tier healthy, once the volume has enough room that it will not
// fill again at once.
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
