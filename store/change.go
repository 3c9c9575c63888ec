package store

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// Change replaces or removes a key's descriptor.
type Change struct {
	// Descriptor must be whole; nil removes the key. Its Version is set.
	Descriptor *wire.Descriptor
	// Version is 0 for the next one. A given version does not replace a higher
	// one that is in memory.
	Version uint64
	Mode    wire.WriteMode
	// Unless, if set, makes the change fail with wire.CodeConflict if the key
	// has been written since the watch began.
	Unless *Watch
	// KeepChunks leaves the older version's chunks where they are in the eviction order.
	KeepChunks bool
}

// Changed is the result of a Change.
type Changed struct {
	Version uint64 // the change's, or the higher one that stayed
	Existed bool
	// Unused lists the chunks of the older version that the new one does not have. Apply has
	// already called Pool.Cool for them on this store.
	Unused wire.IDs
}

// Apply makes a change. When it returns nil, no older version comes back after
// a crash of the process, nor, in through mode, after a power cut.
func (s *Store) Apply(ctx context.Context, k Key, c Change) (Changed, error) {
	if c.Descriptor != nil && !c.Descriptor.Whole() {
		return Changed{}, wire.Errorf(wire.CodeBadRequest, "the descriptor is not whole")
	}
	writeThrough := c.Descriptor != nil && k.pool.mustSync(c.Mode)
	if err := s.Health(); err != nil && writeThrough && c.Version == 0 {
		return Changed{}, unavailable("writing to the disk", err) // nothing has changed yet, so the earlier value stays
	}
	var unused wire.IDs
	var absent bool
	if !c.KeepChunks {
		old, err := s.allIDs(ctx, k)
		unused, absent = unusedChunks(old, c.Descriptor), errors.Is(err, wire.CodeNotFound)
	}
	change := memory.Change{Descriptor: c.Descriptor, Version: c.Version, Stamp: s.stamp, PinUntilFlush: writeThrough}
	if c.Unless != nil {
		change.Unless = c.Unless.watch
	}
	s.Observe(c.Version)
	var o memory.Outcome
	status, err := whileBusy(ctx, k.shard(), func() (status memory.Status) {
		change.Now, change.Dirty = s.opts.Now().UnixNano(), k.pool.toDisk(c.Mode)
		o, status = k.shard().Apply(k.key, &change)
		return status
	})
	done := Changed{Version: o.Version, Existed: true}
	switch {
	case err != nil:
		return Changed{}, err
	case status == memory.TooLarge:
		return Changed{}, wire.Errorf(wire.CodeTooLarge, "the value's descriptor does not fit in the pool's memory")
	case status == memory.Raced:
		return Changed{}, wire.Errorf(wire.CodeConflict, "the key was written meanwhile")
	case status == memory.Done:
		// The disk's index does not know that a record has expired, but the lookup above does.
		done = Changed{Version: o.Version, Existed: o.Existed && (!o.OnDiskOnly || !absent), Unused: unused}
		s.replacedOnDisk(k, o, c.Descriptor == nil)
		k.pool.Cool(unused)
	}
	// A superseded change waits too. Its caller relies on the newer change, which may not
	// have reached the disk yet.
	if writeThrough {
		err = s.flushRecord(ctx, k)
	}
	err = cmp.Or(Receipt{k.pool.disk(), o.Ticket}.Wait(ctx), err)
	if err == nil && k.pool.mustSync(c.Mode) {
		err = s.syncLog(ctx, k)
	}
	if err != nil {
		return Changed{}, err
	}
	return done, nil
}

// allIDs returns the chunks that k has now. They only steer eviction, so a failed
// or outdated lookup does no harm.
func (s *Store) allIDs(ctx context.Context, k Key) (wire.IDs, error) {
	old, err := s.Lookup(ctx, k, LookupOptions{Range: wire.Range{Length: 1}, NoPromote: true})
	if err == nil && old.IDs.Len() < wire.Chunks(old.Chunked) {
		old, err = s.Lookup(ctx, k, LookupOptions{Whole: true, NoPromote: true})
	}
	if err != nil {
		return nil, err
	}
	return old.IDs, nil
}

// unusedChunks returns those of the old chunks that next lacks.
func unusedChunks(old wire.IDs, next *wire.Descriptor) (unused wire.IDs) {
	switch {
	case len(old) == 0:
		return nil
	case next == nil || len(next.IDs) == 0:
		return old
	}
	changed := map[wire.ChunkID]bool{}
	for i := range old.Len() {
		if id := old.At(i); id != (wire.ChunkID{}) && (i >= next.IDs.Len() || next.IDs.At(i) != id) {
			changed[id] = true
		}
	}
	for i := 0; i < next.IDs.Len() && len(changed) > 0; i++ {
		delete(changed, next.IDs.At(i))
	}
	for id := range changed {
		unused = unused.Add(id)
	}
	return unused
}

// flushRecord hands k's descriptor to the log, whatever the write budget says.
func (s *Store) flushRecord(ctx context.Context, k Key) error {
	w := requestWriter{ctx: ctx}
	if !k.shard().Flush(k.key, &w) {
		if errors.Is(w.err, disk.ErrTooLarge) {
			return wire.Errorf(wire.CodeTooLarge, "the value's descriptor does not fit on the pool's disk")
		}
		return unavailable("writing to the disk", w.err)
	}
	return nil
}

func (s *Store) syncLog(ctx context.Context, k Key) error {
	if err := k.pool.disk().SyncLog(ctx); err != nil {
		return unavailable("syncing the disk", err)
	}
	return nil
}

// whileBusy repeats try until the shard has room for it. It tries once more after taking the
// channel, since room that appeared just before would not close it.
func whileBusy(ctx context.Context, shard *memory.Shard, try func() memory.Status) (memory.Status, error) {
	status := try()
	for status == memory.Busy {
		roomFreed := shard.RoomFreed()
		status = try()
		if status != memory.Busy {
			break
		}
		select {
		case <-roomFreed:
		case <-ctx.Done():
			return status, unavailable("waiting for the disk to take earlier writes", context.Cause(ctx))
		}
	}
	return status, nil
}

func (s *Store) stamp(hash uint64, now int64) uint64 { return s.versions.next(hash, now) }

// TryApply is Apply for a value without chunks, or for a removal. It never waits or allocates, and
// does nothing unless ok is true. The caller may acknowledge the change once the receipt's Wait has
// returned nil, or at once if the receipt is Empty.
func (s *Store) TryApply(k Key, c Change, now time.Time) (changed Changed, receipt Receipt, ok bool) {
	ok = s.TryChange(&k, &c, now, &changed, &receipt)
	return changed, receipt, ok
}

// TryChange is TryApply with pointers, since copying these structures takes a tenth of a small
// put's time. If it reports true, it has filled in changed and receipt.
//
// Node only.
func (s *Store) TryChange(k *Key, c *Change, now time.Time, changed *Changed, receipt *Receipt) bool {
	d := c.Descriptor
	if c.Unless != nil || k.pool.mustSync(c.Mode) || (d != nil && (d.Chunked != 0 || !d.Whole())) {
		return false
	}
	s.Observe(c.Version)
	var change memory.Change // a literal would be built and then copied
	change.Descriptor, change.Version, change.Stamp, change.Now = d, c.Version, s.stamp, now.UnixNano()
	change.Dirty, change.NoWait = k.pool.toDisk(c.Mode), true
	o, status := k.shard().Apply(k.key, &change)
	if status != memory.Done {
		return false
	}
	if s.opts.OnEvict != nil {
		s.replacedOnDisk(*k, o, d == nil)
	}
	changed.Version, changed.Existed = o.Version, o.Existed
	receipt.space, receipt.ticket = k.pool.disk(), o.Ticket
	return true
}

// Receipt stands for the invalidation of an older version on the disk.
type Receipt struct {
	space  *disk.Space
	ticket disk.Ticket
}

// Empty reports whether there is nothing to wait for.
func (r Receipt) Empty() bool { return r.ticket == 0 }

// Settled is the former name of Empty.
//
// Deprecated: Use Empty.
func (r Receipt) Settled() bool { return r.Empty() }

// Wait returns nil once the invalidation has reached the operating system. The
// receipts that are outstanding together share one write.
func (r Receipt) Wait(ctx context.Context) error {
	if r.Empty() {
		return nil
	}
	if err := r.space.Barrier(ctx, r.ticket); err != nil {
		return unavailable("the older version on the disk cannot be invalidated", err)
	}
	return nil
}

// Watch notices writes to one key. While it is open, TryApply declines the key.
type Watch struct{ watch *memory.Watch }

// Watch starts a watch on k.
func (s *Store) Watch(k Key) *Watch { return &Watch{k.shard().Watch(k.key.Hash)} }

// Close ends the watch.
func (w *Watch) Close() { w.watch.Close() }

// Demote moves k's descriptor out of memory, after making sure that the disk has
// it. Without a disk tier it is evicted.
func (s *Store) Demote(ctx context.Context, k Key) error {
	for !k.shard().Demote(k.key, s.nowMillis()) {
		if err := s.flushRecord(ctx, k); err != nil {
			return err
		}
		if err := s.syncLog(ctx, k); err != nil {
			return err
		}
	}
	return nil
}

// replacedOnDisk calls OnEvict for an older version that only the disk had. The shard reports those
// that were in memory.
func (s *Store) replacedOnDisk(k Key, o memory.Outcome, removed bool) {
	if s.opts.OnEvict == nil || !o.OnDiskOnly {
		return
	}
	e := Eviction{Key: bytes.Clone(k.key.Bytes), Pool: k.pool.prefix, Reason: Replaced, LeftCache: true}
	if removed {
		e.Reason = Deleted
	}
	s.opts.OnEvict(e)
}
