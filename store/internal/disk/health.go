package disk

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/vfs"
)

// A tier is healthy, or full (it serves reads and takes invalidations), or down
// (it serves nothing). Maintain brings it back. If an invalidation could not be
// written meanwhile, the mark stands in for it, and the logs come back empty.
type fault struct {
	down bool
	err  error
}

var errDegraded = errors.New("the disk tier is degraded")

// Health returns nil, or why the tier is degraded.
func (t *Tier) Health() error {
	if t.closed.Load() {
		return errClosed
	}
	if f := t.fault.Load(); f != nil {
		return f.err
	}
	return nil
}

func (t *Tier) whileOpen() error {
	if t.closed.Load() {
		return errClosed
	}
	return nil
}

func (t *Tier) whileUp() error {
	if f := t.fault.Load(); f != nil && f.down {
		return f.err
	}
	return t.whileOpen()
}

func (t *Tier) hanging() bool {
	return t.io.stuck.Load()+t.urgent.stuck.Load()+t.marker.stuck.Load()+t.upkeep.stuck.Load() > 0
}

// whileTrusted is the gate of what is tried even while the tier is down, because
// its failure costs all records.
func (t *Tier) whileTrusted() error {
	switch {
	case t.hanging():
		return errHanging
	case t.marked.Load() || t.lost.Load():
		return errDegraded
	}
	return t.whileOpen()
}

// IsTransient reports whether an error says nothing of the data or of the disk's health.
func IsTransient(err error) bool { return vfs.IsBusy(err) || errors.Is(err, errSlow) }

// report takes note of an operation's error.
func (t *Tier) report(err error) {
	switch {
	case slices.ContainsFunc([]error{ErrGone, ErrTooLarge, accounting.ErrNoRoom, errDegraded, errClosed, errStateDamaged},
		func(harmless error) bool { return errors.Is(err, harmless) }):
	case vfs.IsBusy(err):
		t.totals.Errors.Add(1) // it will pass, and the caller has the error
	case errors.Is(err, accounting.ErrIsolated):
		t.totals.Errors.Add(1)
		t.opts.Logger.Warn("a chunk could not be synced", "dir", t.opts.Dir, "error", err)
	default:
		t.totals.Errors.Add(1)
		t.degrade(err, !vfs.IsFull(err) || t.distrusted())
	}
}

func newFault(cause error, down bool) *fault {
	if down {
		return &fault{down, fmt.Errorf("%w and out of service: %w", errDegraded, cause)}
	}
	return &fault{down, fmt.Errorf("%w and takes no writes, as the disk is full: %w", errDegraded, cause)}
}

// degrade keeps the first cause of the worst state.
func (t *Tier) degrade(cause error, down bool) {
	for old := t.fault.Load(); old == nil || (down && !old.down); old = t.fault.Load() {
		if next := newFault(cause, down); t.fault.CompareAndSwap(old, next) {
			t.opts.Logger.Error("the disk has failed", "dir", t.opts.Dir, "error", next.err)
			return
		}
	}
}

// insist runs a write that must not fail for lack of room, if it can be helped.
func (t *Tier) insist(op func() error) error {
	err := op()
	if !vfs.IsFull(err) {
		return err
	}
	t.report(err)
	if err := vfs.Discard(t.opts.FS, t.opts.path(reserveName)); err != nil {
		return err
	}
	return op()
}

// condemn makes up for a write that failed with cause, by voiding the logs and
// the state files. It returns nil if the mark is set. A shortage of file descriptors
// passes, and is not worth that.
func (t *Tier) condemn(ctx context.Context, cause error) error {
	if t.marked.Load() {
		return nil
	}
	if ctx.Err() != nil || (vfs.IsBusy(cause) && !t.distrusted()) {
		return cause // nothing is acknowledged, so nothing is owed
	}
	var set atomic.Bool
	err := t.marker.run(ctx, func() error { return t.mark(cause, &set) })
	if set.Load() || t.marked.Load() {
		return nil
	}
	return fmt.Errorf("%w; nor could the log be marked void: %w", cause, err)
}

func (t *Tier) mark(cause error, set *atomic.Bool) error {
	t.markMu.Lock()
	defer t.markMu.Unlock()
	t.degrade(cause, true)
	file := t.home.Load().file
	if !t.marked.Load() {
		if _, err := file.WriteAt([]byte(markCondemned), markOffset); err != nil {
			return err
		}
		t.marked.Store(true)
		t.opts.Logger.Warn("the records on disk could go stale, so they will be discarded", "dir", t.opts.Dir, "cause", cause)
	}
	set.Store(true)
	return file.Sync()
}

// distrusted reports whether the logs must be emptied before they are used again.
func (t *Tier) distrusted() bool {
	return t.marked.Load() || t.lost.Load() ||
		slices.ContainsFunc(t.spaces, func(s *Space) bool { return s.log.Stats().Broken != nil })
}
