// Package accounting has what the record log and the chunk files of one space share: their
// budgets, their counters, a clock that orders uses, the list of what they dropped, and the
// errors that they report to package disk.
//
// Everything here is safe for concurrent use. No other lock is taken under an Account's.
package accounting

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/wire"
)

var (
	// ErrGone says that a record or a chunk is no longer where it was.
	ErrGone = errors.New("no longer on disk")
	// ErrChunkDropped marks a failure that has cost one chunk, and need not degrade the
	// tier.
	ErrChunkDropped = errors.New("the chunk was dropped")
	// ErrNoRoom says that something must be evicted first.
	ErrNoRoom = errors.New("no room in the disk budget")
)

// Account belongs to one space. It is safe for concurrent use.
type Account struct {
	Disk  Budget // bytes as du counts them
	Index Budget // bytes of index entries
	*Totals

	// Reporting says whether drops are kept for TakeDrops. It is set once, during Open.
	Reporting bool

	mu    sync.Mutex
	drops []Drop
}

// Totals is shared by all the accounts of a directory.
type Totals struct {
	BytesRead, BytesWritten, Evictions, Corruptions, Errors atomic.Uint64

	// Moves counts the chunks that went from one space to another.
	Moves atomic.Uint64
	// PoolsChanged is the Stamp of the last change of pools, or 0.
	PoolsChanged atomic.Int64

	stamp atomic.Int64
}

// Stamp returns a rising number that orders uses. It follows the system's
// clock, because after a restart the times of files stand in for it.
func (t *Totals) Stamp() int64 {
	t.Observe(time.Now().UnixNano())
	return t.stamp.Add(1)
}

// Observe makes every later Stamp higher than stamp.
func (t *Totals) Observe(stamp int64) {
	for old := t.stamp.Load(); old < stamp && !t.stamp.CompareAndSwap(old, stamp); {
		old = t.stamp.Load()
	}
}

// Reason says why something left the disk.
type Reason uint8

// The reasons.
const (
	Evicted Reason = iota
	Expired
	Corrupt
)

// Drop names a record by its key, or else a chunk.
type Drop struct {
	Key []byte
	ID  wire.ChunkID
	Why Reason
}

// Dropped counts d and keeps a copy of it for TakeDrops, unless it names nothing. The list
// stays short: each operation drops a bounded amount, and its caller then takes the list.
func (a *Account) Dropped(d Drop) {
	switch d.Why {
	case Evicted:
		a.Evictions.Add(1)
	case Corrupt:
		a.Corruptions.Add(1)
	}
	if !a.Reporting || (len(d.Key) == 0 && d.ID == wire.ChunkID{}) {
		return
	}
	d.Key = append([]byte(nil), d.Key...)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.drops = append(a.drops, d)
}

// TakeDrops returns what was dropped since the last call.
func (a *Account) TakeDrops() (drops []Drop) {
	a.mu.Lock()
	defer a.mu.Unlock()
	drops, a.drops = a.drops, nil
	return drops
}

// Budget counts bytes against a limit. It is safe for concurrent use.
type Budget struct{ limit, used atomic.Int64 }

// SetLimit changes the limit, which may fall below what is in use.
func (b *Budget) SetLimit(n int64) { b.limit.Store(n) }

// Limit returns the limit.
func (b *Budget) Limit() int64 { return b.limit.Load() }

// Used returns the bytes in use.
func (b *Budget) Used() int64 { return b.used.Load() }

// Fits reports whether n more bytes are within the limit.
func (b *Budget) Fits(n int64) bool { return b.Used()+n <= b.Limit() }

// Add counts n bytes whatever the limit, or gives them back if n is negative.
func (b *Budget) Add(n int64) { b.used.Add(n) }

// Take reserves n bytes if that leaves headroom bytes free, and reports whether it did.
func (b *Budget) Take(n, headroom int64) bool {
	for {
		used := b.Used()
		if used+n+headroom > b.Limit() {
			return false
		}
		if b.used.CompareAndSwap(used, used+n) {
			return true
		}
	}
}
