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

// fault is why a tier is degraded. A tier is in one of three states:
//
//	healthy   no fault
//	full      it serves reads and takes invalidations, but no new data
//	down      it serves nothing
//
// Maintain brings it back. If an invalidation could not be written meanwhile, the void mark
// was set in its place, and the logs come back empty.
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

func (t *Tier) errIfClosed() error {
	if t.closed.Load() {
		return errClosed
	}
	return nil
}

func (t *Tier) errIfDown() error {
	if f := t.fault.Load(); f != nil && f.down {
		return f.err
	}
	return t.errIfClosed()
}

// hung reports whether any operation is still running past its timeout.
func (t *Tier) hung() bool {
	return t.io.stuck.Load()+t.urgent.stuck.Load()+t.voiding.stuck.Load()+t.maintenance.stuck.Load() > 0
}

// errIfVoidOrHung is the gate of the urgent runner. Its writes are tried even while the
// tier is down, because giving up on one costs all records.
func (t *Tier) errIfVoidOrHung() error {
	switch {
	case t.hung():
		return errHung
	case t.voided.Load() || t.lost.Load():
		return errDegraded
	}
	return t.errIfClosed()
}

// IsTransient reports whether err comes from a shortage of file descriptors or of time, and
// so says nothing about the data or the disk's health.
func IsTransient(err error) bool { return vfs.IsBusy(err) || errors.Is(err, errSlow) }

// report counts an operation's error, and degrades the tier if the disk is at fault.
func (t *Tier) report(err error) {
	switch {
	case slices.ContainsFunc([]error{ErrGone, ErrTooLarge, accounting.ErrNoRoom, errDegraded, errClosed, errStateDamaged},
		func(harmless error) bool { return errors.Is(err, harmless) }):
	case vfs.IsBusy(err):
		t.totals.Errors.Add(1) // it will pass, and the caller has the error
	case errors.Is(err, accounting.ErrChunkDropped):
		t.totals.Errors.Add(1)
		t.opts.Logger.Warn("a chunk could not be synced", "dir", t.opts.Dir, "error", err)
	default:
		t.totals.Errors.Add(1)
		t.degrade(err, !vfs.IsFull(err) || t.needsWipe())
	}
}

func newFault(cause error, down bool) *fault {
	if down {
		return &fault{down, fmt.Errorf("%w and out of service: %w", errDegraded, cause)}
	}
	return &fault{down, fmt.Errorf("%w and takes no writes, as the disk is full: %w", errDegraded, cause)}
}

// degrade makes the tier full or down. It never improves the state, and keeps the first
// cause of the worst one.
func (t *Tier) degrade(cause error, down bool) {
	for old := t.fault.Load(); old == nil || (down && !old.down); old = t.fault.Load() {
		if next := newFault(cause, down); t.fault.CompareAndSwap(old, next) {
			t.opts.Logger.Error("the disk has failed", "dir", t.opts.Dir, "error", next.err)
			return
		}
	}
}

// retryWithReserve runs an essential write. If the volume is full, it deletes the reserve
// file to make room and tries once more.
func (t *Tier) retryWithReserve(op func() error) error {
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

// voidLogs sets the void mark in place of a write that failed with cause. If it returns nil
// the mark is set, and the caller may acknowledge the write: no older record can be served
// again. A cancellation or a shortage of file descriptors is not worth losing all records,
// so for those it returns cause.
func (t *Tier) voidLogs(ctx context.Context, cause error) error {
	if t.voided.Load() {
		return nil
	}
	if ctx.Err() != nil || (vfs.IsBusy(cause) && !t.needsWipe()) {
		return cause // the caller acknowledges nothing, so no record becomes stale
	}
	var set atomic.Bool
	err := t.voiding.run(ctx, func() error { return t.writeVoidMark(cause, &set) })
	if set.Load() || t.voided.Load() {
		return nil
	}
	return fmt.Errorf("%w; nor could the log be marked void: %w", cause, err)
}

// writeVoidMark takes the tier down, and writes and syncs the void mark. It stores true in
// set before the sync, since a written mark already survives the death of the process.
func (t *Tier) writeVoidMark(cause error, set *atomic.Bool) error {
	t.markMu.Lock()
	defer t.markMu.Unlock()
	t.degrade(cause, true)
	file := t.dir.Load().file
	if !t.voided.Load() {
		if _, err := file.WriteAt([]byte(markVoid), markOffset); err != nil {
			return err
		}
		t.voided.Store(true)
		t.opts.Logger.Warn("the records on disk could go stale, so they will be discarded", "dir", t.opts.Dir, "cause", cause)
	}
	set.Store(true)
	return file.Sync()
}

// needsWipe reports whether the logs must be emptied before they are used again.
func (t *Tier) needsWipe() bool {
	return t.voided.Load() || t.lost.Load() ||
		slices.ContainsFunc(t.spaces, func(s *Space) bool { return s.log.Stats().Broken != nil })
}
