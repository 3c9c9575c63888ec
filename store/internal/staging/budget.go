// Package staging shares a bounded number of blocks among the chunks that are
// still arriving from the network.
package staging

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/wire"
)

const (
	chunkBlocks = wire.ChunkSize / wire.BlockSize
	smallBlocks = chunkBlocks / 4
	// patience is how long a sender may take over one block while others wait.
	patience = time.Second
	reapTick = 100 * time.Millisecond
)

// Budget lends blocks. While there are plenty, a lease grows block by block, so
// a sender that stalls early holds little. Otherwise it waits and then gets all
// that it can still need. Piecemeal leases never take the last chunk's worth,
// so one waiter can always finish: they cannot deadlock.
type Budget struct {
	mu        sync.Mutex
	total     int
	free      int
	piecemeal int
	spare     int                 // free, and beyond total
	leases    map[*Lease]struct{} // those that hold blocks
	waiters   []*Lease
	newest    bool // whose turn it is
	aborts    *atomic.Uint64
	created   time.Time // leases measure from here, on the monotonic clock

	// A slow sender can hold its lease for a minute. These wait elsewhere, if not nil.
	reserved, small *Budget
}

// NewBudget returns a budget of at least one chunk's worth of blocks. The spare ones
// come on top, and keep values of one block from waiting for large ones.
func NewBudget(blocks, spare int) *Budget {
	b := newBudget(max(blocks, chunkBlocks), new(atomic.Uint64))
	b.spare = spare
	return b
}

func newBudget(blocks int, aborts *atomic.Uint64) *Budget {
	return &Budget{total: blocks, free: blocks, leases: map[*Lease]struct{}{}, aborts: aborts, created: time.Now()}
}

// WithLanes adds 6 MiB for the leases that must not queue behind large uploads: a
// chunk's worth for Reserve, and the rest for those of up to smallBlocks.
func (b *Budget) WithLanes() *Budget {
	b.reserved, b.small = newBudget(chunkBlocks, b.aborts), newBudget(2*smallBlocks, b.aborts)
	return b
}

// Aborts returns how many leases were aborted for being idle.
func (b *Budget) Aborts() uint64 { return b.aborts.Load() }

// Lease is one chunk's share of a Budget. It belongs to one goroutine.
type Lease struct {
	home, budget *Budget // which differ while it is in a lane
	abort        func()
	idleSince    atomic.Int64 // a reading of now; 0 while it does not wait for its sender

	// Guarded by budget.mu.
	held    int
	whole   bool
	spare   bool // its one block is
	want    int
	aborted bool
	granted chan struct{}
}

// NewLease returns an empty lease. abort, which may be nil, must make the
// holder's pending read fail soon, and must not block.
func (b *Budget) NewLease(abort func()) *Lease { return &Lease{home: b, budget: b, abort: abort} }

// Idle says whether the holder is waiting for its sender.
func (l *Lease) Idle(idle bool) {
	var since time.Duration
	if idle {
		since = l.now()
	}
	l.idleSince.Store(int64(since))
}

// now is never 0, and a step of the system's clock does not move it.
func (l *Lease) now() time.Duration { return max(time.Since(l.home.created), 1) }

// Reserve gets an empty lease all of its blocks, for a sender that is known to be
// fast. It waits no longer than timeout.
func (l *Lease) Reserve(ctx context.Context, blocks int, timeout time.Duration) error {
	return l.takeWhole(ctx, blocks, l.home.reserved, timeout)
}

// takeWhole turns to the lane only if the budget has no room now.
func (l *Lease) takeWhole(ctx context.Context, blocks int, lane *Budget, timeout time.Duration) error {
	b := l.budget
	b.mu.Lock()
	switch {
	case blocks == 1 && b.spare > 0:
		b.spare, l.held, l.spare = b.spare-1, 1, true
	case len(b.waiters) == 0 && blocks <= b.free:
		b.grant(l, blocks)
	case lane == nil:
		return l.wait(ctx, blocks, timeout)
	default:
		b.mu.Unlock()
		l.budget = lane
		return l.takeWhole(ctx, blocks, nil, timeout)
	}
	b.mu.Unlock()
	return nil
}

// Grow makes the lease cover at least need blocks, of most that it will ever ask
// for. It waits no longer than timeout.
func (l *Lease) Grow(ctx context.Context, need, most int, timeout time.Duration) error {
	if l.held == 0 && most <= smallBlocks { // only its own calls change held
		return l.takeWhole(ctx, most, l.home.small, timeout)
	}
	b := l.budget
	b.mu.Lock()
	step := need - l.held
	switch {
	case step <= 0:
	case len(b.waiters) > 0 || step > b.free:
		return l.wait(ctx, most, timeout)
	case need == most:
		b.grant(l, most)
	case !l.whole && b.piecemeal+step <= b.total-chunkBlocks:
		b.leases[l] = struct{}{}
		b.free, b.piecemeal, l.held = b.free-step, b.piecemeal+step, need
	default:
		return l.wait(ctx, most, timeout)
	}
	b.mu.Unlock()
	return nil
}

// wait is entered with the budget's lock held, and releases it.
func (l *Lease) wait(ctx context.Context, most int, timeout time.Duration) error {
	b := l.budget
	granted := make(chan struct{})
	l.want, l.granted = most, granted
	b.waiters = append(b.waiters, l)
	b.serve()
	b.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	tick := time.NewTicker(reapTick)
	defer tick.Stop()
	for {
		select {
		case <-granted:
			return nil
		case <-tick.C:
			b.reap(l)
		case <-ctx.Done():
			b.mu.Lock()
			defer b.mu.Unlock()
			b.waiters = slices.DeleteFunc(b.waiters, func(w *Lease) bool { return w == l })
			b.serve()
			return context.Cause(ctx)
		}
	}
}

func (b *Budget) grant(l *Lease, blocks int) {
	if !l.whole {
		b.piecemeal -= l.held
	}
	b.leases[l] = struct{}{}
	b.free -= blocks - l.held
	l.held, l.whole = blocks, true
}

// serve takes the oldest and the newest waiter in turn. The oldest never
// starves, and a newcomer need not outwait a crowd of senders that will stall.
func (b *Budget) serve() {
	for len(b.waiters) > 0 {
		i := 0
		if b.newest {
			i = len(b.waiters) - 1
		}
		l := b.waiters[i]
		if l.want-l.held > b.free {
			return
		}
		b.grant(l, l.want)
		close(l.granted)
		b.waiters, b.newest = slices.Delete(b.waiters, i, i+1), !b.newest
	}
}

// reap aborts the longest-idle leases until the waiters' needs will be met.
// Every waiter calls it, and the oldest does the work.
func (b *Budget) reap(caller *Lease) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.waiters) == 0 || b.waiters[0] != caller {
		return
	}
	short := -b.free
	for _, w := range b.waiters {
		short += w.want - w.held
	}
	type candidate struct {
		lease *Lease
		since time.Duration
	}
	var idle []candidate
	deadline := caller.now() - patience
	for l := range b.leases {
		since := time.Duration(l.idleSince.Load())
		if l.aborted {
			short -= l.held
		} else if l.abort != nil && since != 0 && since < deadline {
			idle = append(idle, candidate{l, since})
		}
	}
	slices.SortFunc(idle, func(x, y candidate) int { return cmp.Compare(x.since, y.since) })
	for ; short > 0 && len(idle) > 0; idle = idle[1:] {
		l := idle[0].lease
		l.aborted = true
		short -= l.held
		b.aborts.Add(1)
		l.abort()
	}
}

// Close returns the lease's blocks. The lease can be grown again.
func (l *Lease) Close() {
	b := l.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	if l.spare {
		b.spare, l.held, l.spare = b.spare+1, 0, false
	}
	if !l.whole {
		b.piecemeal -= l.held
	}
	b.free += l.held
	l.held, l.whole, l.aborted, l.budget = 0, false, false, l.home
	delete(b.leases, l)
	b.serve()
}
