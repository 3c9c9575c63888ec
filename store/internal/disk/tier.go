package disk

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/recordlog"
	"github.com/elcache/elcache/store/internal/uring"
	"github.com/elcache/elcache/store/internal/vfs"
)

var (
	// ErrGone says that a record or a chunk has moved, was evicted or was corrupt.
	ErrGone = accounting.ErrGone
	// ErrTooLarge says that something can never fit its budget.
	ErrTooLarge = errors.New("too large for the disk budget")

	errClosed = errors.New("the disk tier is closed")
)

// Tier is an open directory. It is safe for concurrent use.
type Tier struct {
	ring       *uring.Ring // nil if reads block threads
	opts       Options
	totals     accounting.Totals
	spaces     []*Space
	state      stateFiles
	chunkMode  vfs.Mode
	maxVersion uint64

	// Each kind of work has its own runner, so that the work that handles a failure does
	// not queue behind the operations that are failing.
	io          *runner // reads and writes; refuses while the tier is down
	urgent      *runner // invalidations and state files; runs until the void mark is set
	voiding     *runner // writes the void mark
	maintenance *runner // checks of the directory, and recovery from faults

	scanning *semaphore.Weighted // lets one step of one Scan run at a time
	lending  sync.Mutex          // guards the movement of room between spaces

	fault  atomic.Pointer[fault] // nil while healthy
	closed atomic.Bool
	lost   atomic.Bool   // the directory, or a part of it, is not the one that was opened
	epoch  atomic.Uint64 // see StateEpoch

	volume volume

	upgradeWanted atomic.Bool // see TakesMetadata

	// markMu is held across writes of the void mark. While voided is set, the mark has
	// reached the operating system and the tier is down.
	markMu sync.Mutex
	dir    atomic.Pointer[lockedDir]
	voided atomic.Bool
}

// Counters count since Open.
type Counters struct {
	BytesRead, BytesWritten, Evictions, Corruptions, Errors uint64
}

// Space returns the space of the i-th SpaceOptions.
func (t *Tier) Space(i int) *Space { return t.spaces[i] }

// MaxVersion returns a version that is at least that of every recovered record.
func (t *Tier) MaxVersion() uint64 { return t.maxVersion }

// IOUring reports whether reads go through io_uring.
func (t *Tier) IOUring() bool { return t.ring != nil }

// Direct reports whether chunk files bypass the page cache.
func (t *Tier) Direct() bool { return t.chunkMode == vfs.Direct }

// Counters returns the present counts.
func (t *Tier) Counters() Counters {
	c := &t.totals
	return Counters{c.BytesRead.Load(), c.BytesWritten.Load(), c.Evictions.Load(), c.Corruptions.Load(), c.Errors.Load()}
}

// Sync makes durable every record, chunk and state file written so far.
func (t *Tier) Sync(ctx context.Context) error {
	if err := t.errIfDown(); err != nil {
		return errors.Join(err, t.syncAcknowledged(ctx))
	}
	// The logs go first. A lost tombstone could bring back a stale value, whereas a lost
	// chunk is only a miss, and the chunks may take long.
	var errs []error
	for _, s := range t.spaces {
		errs = append(errs, s.SyncLog(ctx))
	}
	errs = append(errs, t.syncState(ctx))
	for _, s := range t.spaces {
		if err := s.syncChunks(ctx, s.chunks.Unsynced(), false); !errors.Is(err, ErrGone) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// syncAcknowledged syncs the acknowledged invalidations and state of a tier that is down.
// They still matter, because the tier may come back with its records.
func (t *Tier) syncAcknowledged(ctx context.Context) (err error) {
	if t.errIfVoidOrHung() != nil {
		return nil
	}
	for _, s := range t.spaces {
		if s.log.Stats().UnsyncedAcks {
			err = errors.Join(err, t.urgent.run(ctx, s.log.Sync))
		}
	}
	return errors.Join(err, t.syncState(ctx))
}

// Close syncs and releases everything. If the disk hangs it returns an error
// after the timeout; the directory then stays locked, and the blocks of a
// transfer pinned, until the system calls return.
func (t *Tier) Close() error {
	if t.closed.Load() {
		return errClosed
	}
	err := t.finish(context.Background())
	if t.closed.Swap(true) {
		return errClosed
	}
	return errors.Join(err, t.release())
}

// finish syncs everything, or else sets the void mark if the logs cannot be trusted. It
// then writes what makes the next start fast and warm: footers, the times of chunk files,
// the snapshots of the eviction order and the hot lists.
func (t *Tier) finish(ctx context.Context) error {
	if t.errIfDown() != nil {
		t.tryRecovery(ctx)
	}
	err := t.Sync(ctx)
	if t.needsWipe() {
		return t.voidLogs(ctx, errors.Join(err, t.Health()))
	}
	for _, s := range t.spaces {
		if err == nil && t.Health() == nil {
			err = errors.Join(s.do(ctx, s.log.Seal), s.repeat(ctx, t.opts.Timeout, s.log.AddFooter),
				s.repeat(ctx, t.opts.Timeout, s.chunks.UpdateModTimes), s.saveOrder(ctx, true), s.saveHot(ctx))
		}
		if vfs.IsFull(err) {
			err = nil // none of this is needed for a start
		}
	}
	return err
}

// release waits for running operations, up to the timeout, and frees the files and the
// indexes. The caller has set closed, so no new operation starts.
func (t *Tier) release() (err error) {
	done, wait := make(chan error, 1), t.opts.Timeout
	if t.hung() {
		wait = 0
	}
	go func() {
		for _, r := range []*runner{t.io, t.urgent, t.voiding, t.maintenance} {
			r.awaitIdle()
		}
		var errs []error
		for _, s := range t.spaces {
			errs = append(errs, s.log.CloseFiles())
		}
		done <- errors.Join(append(errs, t.dir.Load().file.Close())...)
	}()
	timer := time.NewTimer(wait)
	defer timer.Stop()
	select {
	case err = <-done:
	case <-timer.C:
		err = fmt.Errorf("closing the disk tier: %w", errHung)
	}
	for _, s := range t.spaces {
		s.closeIndexes()
	}
	if t.ring != nil {
		t.ring.Close()
	}
	return err
}

// Ticket numbers an invalidation in its space.
type Ticket = recordlog.Ticket

// Loc is where a record is. Its Len is the memory that Read takes.
type Loc = recordlog.Loc
