// Package keyindex keeps the names of a store's keys in byte order while they are being
// listed, so that a page costs no scan of the store. It is empty at all other times.
//
// The key space is cut into spans. A span is known, or else it is a gap, which holds no
// keys. A scan of the store fills the gaps, and writes keep the known spans complete. If
// the spans outgrow their memory, those that no listing is about to reach become gaps
// again.
//
// Invariant: a known span has every key that the store has in its range. It may also have
// keys that have gone, so a listing looks each one up.
//
// One lock guards an Index, and is taken after the lock of a store's shard. The index copies
// the keys that it is given.
package keyindex

import (
	"slices"
	"sort"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/store/budget"
)

const (
	// memoryStep is how much memory the index reserves at a time. It gets the first step
	// even if others are waiting for the budget.
	memoryStep = 512 << 10
	// maxMemory bounds the time for which making room holds up writes.
	maxMemory = 32 << 20
	// minIdle is how long the index outlasts its last use, unless it took long to fill.
	minIdle = time.Minute
	// minWrites is how many keys may be added between two uses before the index is dropped.
	// An index that was filled with more keys than that allows as many as it had.
	minWrites = 1 << 16
)

// Index is safe for concurrent use. Its lock is taken after a shard's.
type Index struct {
	active atomic.Bool // some span is not a gap

	mu      sync.Mutex
	spans   []*span // sorted, from the start ""
	bytes   int
	limit   int
	account *budget.Account
	positions

	scan    *Scan // the one under way
	partial bool  // a scan could not see all of the store
	// Keeping the index is worth about as much work as filling it again. So it is dropped
	// after writesAllowed writes without a use, or after it has been idle for that long.
	writesLeft, writesAllowed int
	idle                      time.Duration
	timer                     *time.Timer
}

// New returns an empty index that takes at most a third of a share.
func New(share *budget.Share) *Index {
	x := &Index{limit: int(min(share.Size()/3, maxMemory)), account: share.Open(budget.NewClient(nil)), idle: minIdle}
	x.timer = time.AfterFunc(minIdle, x.expire)
	x.Reset()
	return x
}

// Reset empties the index, and gives its memory back.
func (x *Index) Reset() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.reset()
}

func (x *Index) reset() {
	x.active.Store(false)
	x.timer.Stop()
	x.spans, x.bytes, x.partial, x.recent = []*span{{}}, spanCost, false, nil
	x.account.Charge(-x.account.Bytes())
}

func (x *Index) expire() {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.scan == nil {
		x.reset()
	}
}

// markUsed restarts the count of writes and the timer after which the index is dropped.
func (x *Index) markUsed() {
	x.writesLeft = x.writesAllowed
	x.timer.Reset(x.idle)
}

// Active reports whether Add has anything to do. A nil index is never active.
func (x *Index) Active() bool { return x != nil && x.active.Load() }

// Partial reports whether the index lacks keys that a scan could not read.
func (x *Index) Partial() bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.partial
}

// Add takes a key that is entering the store's memory. The caller holds the lock of
// the key's shard, so that a scan either finds the key there or has made the index active.
func (x *Index) Add(key []byte) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.writesLeft--
	if x.writesLeft < 0 && x.scan == nil {
		x.reset()
		return
	}
	x.insert(key)
}

// Remove forgets a key that the store no longer has. The caller holds the lock of its
// shard.
func (x *Index) Remove(key []byte) {
	x.mu.Lock()
	defer x.mu.Unlock()
	i := x.find(key)
	s := x.spans[i]
	before := s.size()
	s.remove(key)
	x.bytes += s.size() - before
	if len(s.keys) == 0 && i > 0 && x.spans[i-1].state == s.state {
		x.spans, x.bytes = slices.Delete(x.spans, i, i+1), x.bytes-s.size()
	}
}

// find returns the span that key falls in.
func (x *Index) find(key []byte) int {
	return sort.Search(len(x.spans), func(i int) bool { return x.spans[i].start > string(key) }) - 1
}

func (x *Index) insert(key []byte) {
	i := x.find(key)
	s := x.spans[i]
	if s.state == unknown {
		return
	}
	before := s.size()
	s.insert(key)
	if upper := s.split(); upper != nil {
		x.spans, x.bytes = slices.Insert(x.spans, i+1, upper), x.bytes+upper.size()
	}
	x.bytes += s.size() - before
	room := int(x.account.Bytes())
	if x.bytes > room && (room+memoryStep > x.limit || !x.account.Try(memoryStep)) {
		x.shrink(room / 8 * 7)
	}
}

// Scan is one filling of the index's gaps.
type Scan struct {
	x     *Index
	began time.Time
	keys  int
	done  chan struct{}
	err   error
}

// beginScan marks every gap as filling. The caller holds the lock.
func (x *Index) beginScan() {
	x.scan = &Scan{x: x, began: time.Now(), done: make(chan struct{})}
	x.account.Charge(max(memoryStep-x.account.Bytes(), 0))
	for _, s := range x.spans {
		if s.state == unknown {
			s.state = filling
		}
	}
	x.active.Store(true)
}

// Add takes a key that the scan has found.
func (s *Scan) Add(key []byte) {
	s.x.mu.Lock()
	defer s.x.mu.Unlock()
	s.keys++
	s.x.insert(key)
}

// End takes the scan's outcome. partial says that it has passed over a part of the store.
func (s *Scan) End(partial bool, err error) {
	x := s.x
	x.mu.Lock()
	defer x.mu.Unlock()
	x.scan, x.waiting, s.err = nil, nil, err
	close(s.done)
	if err != nil {
		x.reset()
		return
	}
	for _, filled := range x.spans {
		if filled.state == filling {
			filled.state = known
		}
	}
	x.partial = x.partial || partial
	x.writesAllowed, x.idle = max(s.keys, minWrites), max(10*time.Since(s.began), minIdle)
	x.markUsed()
}
