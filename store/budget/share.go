package budget

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Share is the memory of one class. A client's part of it is an Account, and the
// node's own work uses Take and Give. It is safe for concurrent use.
type Share struct {
	size      int64
	limit     atomic.Int64 // size, less what is set aside
	used      atomic.Int64
	own       atomic.Int64 // the part of used that is in no account
	waiting   atomic.Bool  // the queue is not empty
	reviewing atomic.Bool  // a search for clients to cut off is due: see review

	mu         sync.Mutex
	accounts   map[*Account]struct{}
	queue      []*waiter // oldest first
	ownWaiters int       // those in the queue that have no account
	newest     bool      // the newest waiter has the next turn, and not the oldest
	advanced   time.Time // when the queue was started, or last let a waiter in
}

type waiter struct {
	account *Account // nil for the node's own work
	bytes   int64
	granted chan struct{}
}

// NewShare returns a share of size bytes.
func NewShare(size int64) *Share {
	s := &Share{size: size, accounts: map[*Account]struct{}{}}
	s.limit.Store(size)
	return s
}

// Size returns what the share was made with.
func (s *Share) Size() int64 { return s.size }

// Limit is Size, less what is set aside.
func (s *Share) Limit() int64 { return s.limit.Load() }

// Used returns the bytes that are in use or reserved.
func (s *Share) Used() int64 { return s.used.Load() }

// Free returns what could be taken without a wait.
func (s *Share) Free() int64 {
	if s.waiting.Load() {
		return 0
	}
	return max(s.limit.Load()-s.used.Load(), 0)
}

// HalfFree reports whether half of the share would be free after bytes more. Work that can do
// without the memory takes it only then.
func (s *Share) HalfFree(bytes int64) bool { return s.Free()-bytes >= s.limit.Load()/2 }

// SetAside takes bytes, at most half, out of the share, in place of what was set
// aside before. It is for memory that neither waiting nor cutting off a client would
// bring back.
func (s *Share) SetAside(bytes int64) { s.setAside(min(bytes, s.size/2)) }

func (s *Share) setAside(bytes int64) {
	s.limit.Store(s.size - bytes)
	s.release(0) // serves the queue if the limit has risen
	s.charge(0)  // starts a review if it has fallen below what is used
}

// Try is Take, unless that would have to wait.
func (s *Share) Try(bytes int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.try(nil, bytes)
}

// Take waits for room for the node's own work, which must Give it back soon. The
// first such work always gets in, however large it is and whatever clients hold.
func (s *Share) Take(ctx context.Context, bytes int64) error { return s.take(ctx, nil, bytes) }

// Give returns what Take or Try has taken.
func (s *Share) Give(bytes int64) {
	s.own.Add(-bytes)
	s.release(bytes)
}

func (s *Share) charge(bytes int64) {
	if s.used.Add(bytes) > s.limit.Load() {
		s.reviewSoon()
	}
}

func (s *Share) release(bytes int64) {
	s.used.Add(-bytes)
	if s.waiting.Load() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.serve()
	}
}

// The functions from here on need the lock, unless they say otherwise.

func (s *Share) fits(a *Account, bytes int64) bool {
	return s.used.Load()+bytes <= s.limit.Load() || (a == nil && s.own.Load() == 0)
}

func (s *Share) grant(a *Account, bytes int64) {
	if a == nil {
		s.own.Add(bytes)
	} else {
		a.bytes.Add(bytes)
	}
	s.charge(bytes)
}

func (s *Share) try(a *Account, bytes int64) bool {
	first := len(s.queue) == 0 || (a == nil && s.own.Load() == 0)
	if !first || !s.fits(a, bytes) {
		return false
	}
	s.grant(a, bytes)
	return true
}

// take is called without the lock.
func (s *Share) take(ctx context.Context, a *Account, bytes int64) error {
	s.mu.Lock()
	if s.try(a, bytes) {
		s.mu.Unlock()
		return nil
	}
	w := &waiter{account: a, bytes: bytes, granted: make(chan struct{})}
	s.enqueue(w)
	s.serve() // a release may have come before waiting was set
	s.mu.Unlock()
	s.reviewSoon()

	ctx, cancel := context.WithTimeout(ctx, MaxWait)
	defer cancel()
	select {
	case <-w.granted:
		return nil
	case <-ctx.Done():
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.Index(s.queue, w)
	if i < 0 {
		return nil // it was granted meanwhile
	}
	s.dequeue(i)
	s.serve()
	return context.Cause(ctx)
}

func (s *Share) enqueue(w *waiter) {
	if len(s.queue) == 0 {
		s.advanced = time.Now()
	}
	s.queue = append(s.queue, w)
	s.waiting.Store(true)
	s.countWaiter(w, 1)
}

func (s *Share) dequeue(i int) {
	s.countWaiter(s.queue[i], -1)
	s.queue = slices.Delete(s.queue, i, i+1)
	s.waiting.Store(len(s.queue) > 0)
}

func (s *Share) countWaiter(w *waiter, change int) {
	if w.account == nil {
		s.ownWaiters += change
	} else {
		w.account.waiters += change
	}
}

// next returns the index of the waiter to serve next: the oldest and the newest in turn. So the
// oldest never starves, and a new client need not wait behind many that are going to stall.
func (s *Share) next() int {
	if s.newest {
		return len(s.queue) - 1
	}
	return 0
}

// serve lets waiters in for as long as they fit.
func (s *Share) serve() {
	for len(s.queue) > 0 {
		i := s.next()
		switch w := s.queue[i]; {
		case s.fits(w.account, w.bytes):
			s.newest = !s.newest
		case s.ownWaiters > 0 && s.own.Load() == 0:
			i = slices.IndexFunc(s.queue, func(w *waiter) bool { return w.account == nil })
		default:
			return
		}
		s.admit(i)
	}
}

func (s *Share) admit(i int) {
	w := s.queue[i]
	s.grant(w.account, w.bytes)
	if w.account != nil {
		w.account.client.Moved() // it was waiting for the node, so it has not stalled
	}
	s.dequeue(i)
	s.advanced = time.Now()
	close(w.granted)
}
