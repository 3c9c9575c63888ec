package disk

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/chunkdir"
	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/disk/order"
	"github.com/elcache/elcache/store/internal/recordlog"
	"github.com/elcache/elcache/wire"
)

// Space is a record log and a set of chunks that share a budget.
//
// The calls that take no context never do I/O or wait for it. The others end at
// once while the tier is down, and within the timeout if the disk hangs.
type Space struct {
	tier      *Tier
	number    int
	account   *accounting.Account
	log       *recordlog.Log
	chunks    *chunkdir.Dir
	order     *order.Order
	hot       HotList // from Open to TakeHot, and from SetHot to Close
	snapshots snapshots
	copying   copyBudget
	// room is diskLimit, or less on a volume that does not have that much.
	room       atomic.Int64
	epochShift atomic.Int32 // see Epoch

	diskLimit, indexLimit int64
	borrows               bool
	lent                  atomic.Int64 // to other spaces, or if negative, borrowed; changed under tier.lending

	roomMu  sync.Mutex   // one writer makes room at a time, so that it is made once
	flushOp func() error // made once, so that Barrier allocates nothing
}

// Usable reports whether the tier takes writes.
func (s *Space) Usable() bool { return s.tier.Health() == nil }

// Down reports whether the tier serves nothing.
func (s *Space) Down() bool { return s.tier.errIfDown() != nil }

// IndexBytes returns the arena memory that the indexes hold.
func (s *Space) IndexBytes() int64 {
	return int64(s.log.Stats().IndexBlocks+s.chunks.IndexBlocks()+s.order.Blocks()) * arena.BlockSize
}

// Records returns the number of live records.
func (s *Space) Records() int { return s.log.Stats().Records }

// ChunkCount returns the number of chunks.
func (s *Space) ChunkCount() int { return s.chunks.Count() }

// Locate finds the record of a key's hash, which may have expired. While the
// tier is down it finds nothing.
func (s *Space) Locate(hash uint64) (Loc, bool) {
	if s.Down() {
		return Loc{}, false
	}
	return s.log.Locate(hash)
}

// Prefetch loads the index entries of up to 64 hashes into the CPU's cache.
func (s *Space) Prefetch(hashes []uint64) { s.log.Prefetch(hashes) }

// Use tells the policy of a use of a record. Read does not.
func (s *Space) Use(hash uint64) { s.log.Use(hash) }

// Epoch rises whenever the tier has read or written about a 64th of the space's size. The
// eviction order changes little in between, so one Use of an entry in each epoch is enough.
func (s *Space) Epoch() uint32 {
	totals := s.account.Totals
	return uint32((totals.BytesRead.Load() + totals.BytesWritten.Load()) >> s.epochShift.Load())
}

// Selective reports, cheaply, whether Declines can be true.
func (s *Space) Selective() bool { return s.order.Selective() }

// Declines reports whether a record of n bytes is not worth writing, because the policy
// would give it up almost at once and making room could cost many copies. The policy then
// counts it as evicted. A key that is new to the policy is declined only while the log's
// copies are over their budget.
func (s *Space) Declines(hash uint64, n int) bool {
	declined := !s.canTakeFromOthers() && s.order.Declines(hash, recordlog.Cost(n), s.copying.overrun(s.log.Stats()) > 1)
	if declined {
		s.copying.declined.Add(recordlog.Cost(n))
	}
	return declined
}

// Invalidate takes the record of hash out of service, in any state of the tier. If t is 0,
// no older record of hash can come back after the process dies. Otherwise that holds once
// Barrier(t) has returned nil.
func (s *Space) Invalidate(hash uint64) (existed bool, t Ticket) { return s.log.Invalidate(hash) }

// Append copies a record, whose encoded descriptor comes in pieces, into the
// log's buffer. It replaces any older one at once. It returns false if the space
// is not Usable, or needs a call of Reserve.
func (s *Space) Append(hash uint64, key []byte, version uint64, expiryMs int64, descriptor [][]byte) bool {
	return s.Usable() && s.log.Append(hash, key, version, expiryMs, descriptor)
}

// Barrier waits until the invalidations up to t have reached the operating system, or else
// until the void mark has.
func (s *Space) Barrier(ctx context.Context, t Ticket) error {
	if s.log.Covered(t) {
		return nil
	}
	defer s.deliverDrops()
	err := s.tier.urgent.run(ctx, s.flushOp)
	if err == nil || s.log.Covered(t) {
		return nil
	}
	return s.tier.voidLogs(ctx, err)
}

// Reserve writes the buffer out and evicts until there is room to Append n bytes
// of key and descriptor. It returns ErrTooLarge if there never can be.
func (s *Space) Reserve(ctx context.Context, n int) error {
	need := need{disk: recordlog.Cost(n) + s.log.Headroom(), index: recordlog.EntryCost}
	if n > recordlog.MaxDescriptor+wire.MaxKey || need.disk > s.diskLimit {
		return ErrTooLarge
	}
	if err := s.tier.Health(); err != nil {
		return err
	}
	if err := s.tier.upgradeFormat(ctx); err != nil {
		return err
	}
	if s.log.Stats().Unwritten {
		if err := s.do(ctx, s.flushOp); err != nil {
			return err
		}
	}
	return s.makeRoom(ctx, &need)
}

// SyncLog makes every Append and Invalidate so far durable.
func (s *Space) SyncLog(ctx context.Context) error {
	if !s.log.Stats().Unsynced {
		return s.tier.errIfDown()
	}
	return s.do(ctx, s.syncLog)
}

func (s *Space) syncLog() error {
	if err := s.flushOp(); err != nil {
		return err
	}
	return s.log.Sync()
}

// Read returns the verified key and descriptor at loc. They are the caller's, and take
// loc.Len() bytes of memory. After ErrGone, Locate again.
func (s *Space) Read(ctx context.Context, loc Loc) (key, descriptor []byte, err error) {
	// The buffer is a new one, since a read that hangs may write to it long after this call.
	var r recordlog.Record
	if err := s.do(ctx, func() (err error) { r, err = s.log.Read(loc, make([]byte, loc.Len())); return err }); err != nil {
		return nil, nil, err
	}
	return r.Key, r.Descriptor, nil
}

// do runs an operation under the timeout.
func (s *Space) do(ctx context.Context, op func() error) error {
	defer s.deliverDrops()
	return s.tier.io.run(ctx, op)
}

// repeat runs step while it has more to do, for about the given time at most.
func (s *Space) repeat(ctx context.Context, limit time.Duration, step func() (more bool, err error)) error {
	for began, more := time.Now(), true; more && time.Since(began) < limit; {
		if err := s.do(ctx, func() (err error) { more, err = step(); return err }); err != nil {
			return err
		}
	}
	return nil
}

// deliverDrops calls OnDrop for what was dropped. It runs on the caller's goroutine, so a
// slow callback takes no runner's slot and is not mistaken for a hung disk.
func (s *Space) deliverDrops() {
	if !s.account.Reporting {
		return
	}
	for _, d := range s.account.TakeDrops() {
		s.tier.opts.OnDrop(s.number, d.Key, d.ID, d.Why)
	}
}

func (s *Space) closeIndexes() {
	s.log.CloseIndex()
	s.chunks.Close()
	s.order.Close()
}
