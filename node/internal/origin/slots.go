package origin

import (
	"context"
	"slices"
	"sort"
	"sync"
	"sync/atomic"
	"time"
)

// Priority orders the requests that wait for a slot.
type Priority uint8

// The priorities, most urgent first. The first is small, and the others large.
const (
	// Small is for a HEAD, a listing, a small object, an object of unknown size, or a few blocks
	// that a reader waits for together with the rest of their chunk.
	Small   Priority = iota
	Awaited          // a download that a reader waits for
	Ahead            // read-ahead
)

func (p Priority) large() bool { return p >= Awaited }

// Fixed returns p, for a request whose priority never changes.
func (p Priority) Fixed() Priority { return p }

// slots limits the requests in flight, and queues the others by priority. Large requests never take
// the last sixteenth of the slots, so a small one need not wait for a long download to end. With a
// limit of 1 nothing can be kept free, and it waits for one download at most.
type slots struct {
	limit, largeLimit int

	mu           sync.Mutex
	small, large int       // in use
	waiters      []*waiter // by when they were asked for
	newest       bool      // the next small slot goes to the newest small waiter, else to the oldest

	epoch        time.Time
	lastProgress atomic.Int64 // when any request last made progress, as a time since epoch
}

type waiter struct {
	priority func() Priority // may rise while it waits, but stays small or large
	asked    time.Time
	granted  chan struct{}
}

type askedKey struct{}

// AskedAt returns a context whose calls queue for a slot as if they had been made at t. It is for a
// reader that has already been waiting in other queues since then.
func AskedAt(ctx context.Context, t time.Time) context.Context {
	return context.WithValue(ctx, askedKey{}, t)
}

func newSlots(n int) *slots {
	return &slots{limit: n, largeLimit: max(1, n-max(1, n/16)), epoch: time.Now()}
}

// progress tells those who wait that the queue is moving.
func (s *slots) progress() { s.lastProgress.Store(int64(time.Since(s.epoch))) }

// acquire waits for a slot, and returns the new deadline. Whenever any other request makes
// progress, the deadline moves to timeout after that moment. So the queue for a busy origin may be
// long, while the queue for a silent origin fails all at once.
func (s *slots) acquire(ctx context.Context, priority func() Priority, deadline time.Time, timeout time.Duration) (time.Time, error) {
	asked, ok := ctx.Value(askedKey{}).(time.Time)
	if !ok {
		asked = time.Now()
	}
	w := &waiter{priority, asked, make(chan struct{})}
	s.mu.Lock()
	place := sort.Search(len(s.waiters), func(i int) bool { return s.waiters[i].asked.After(asked) })
	s.waiters = slices.Insert(s.waiters, place, w)
	s.grant()
	s.mu.Unlock()
	extend := func() {
		if t := s.epoch.Add(time.Duration(s.lastProgress.Load())).Add(timeout); t.After(deadline) {
			deadline = t
		}
	}
	for extend(); time.Until(deadline) > 0; extend() {
		select {
		case <-w.granted:
			extend()
			return deadline, nil
		case <-ctx.Done():
			s.withdraw(w)
			return deadline, context.Cause(ctx)
		case <-time.After(time.Until(deadline)):
		}
	}
	s.withdraw(w)
	return deadline, &failure{kind: ErrTimeout, reason: "no request to it has moved for " + timeout.String()}
}

// withdraw ends a wait, which may just have been granted.
func (s *slots) withdraw(w *waiter) {
	s.mu.Lock()
	i := slices.Index(s.waiters, w)
	if i >= 0 {
		s.waiters = slices.Delete(s.waiters, i, i+1)
	}
	s.mu.Unlock()
	if i < 0 {
		s.release(w.priority().large())
	}
}

// grant hands out the free slots. s.mu is held.
func (s *slots) grant() {
	for s.small+s.large < s.limit {
		i := s.next()
		if i < 0 {
			return
		}
		w := s.waiters[i]
		large := w.priority().large()
		*s.inUse(large)++
		if !large {
			s.newest = !s.newest
		}
		s.waiters = slices.Delete(s.waiters, i, i+1)
		close(w.granted)
	}
}

// next returns the index of the waiter that gets the next slot, or -1. Among small waiters, the
// oldest and the newest take turns. The first GET of any object counts as small, since its size is
// unknown, so in strict order a really small object would wait behind a whole burst of large ones.
func (s *slots) next() int {
	turn := [...]int{Small: -1, Awaited: -1, Ahead: -1}
	for i, w := range s.waiters {
		if p := w.priority(); turn[p] < 0 || (p == Small && s.newest) {
			turn[p] = i
		}
	}
	if s.large == s.largeLimit {
		turn[Awaited], turn[Ahead] = -1, -1
	}
	// Otherwise a steady flow of small objects would shut large ones out.
	if turn[Awaited] >= 0 && s.small > s.large {
		return turn[Awaited]
	}
	for _, i := range turn {
		if i >= 0 {
			return i
		}
	}
	return -1
}

func (s *slots) inUse(large bool) *int {
	if large {
		return &s.large
	}
	return &s.small
}

// enlarge turns a small request's slot into a large one, if large requests have room. While small
// requests have a long queue, large ones get only half of the slots in use. Otherwise a burst of
// first GETs that turn out to be large would leave that queue a single slot.
func (s *slots) enlarge() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.large == s.largeLimit || (s.large >= s.small && s.smallWaiters() >= s.limit) {
		return false
	}
	s.small--
	s.large++
	return true
}

func (s *slots) smallWaiters() (count int) {
	for _, w := range s.waiters {
		if !w.priority().large() {
			count++
		}
	}
	return count
}

func (s *slots) release(large bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	*s.inUse(large)--
	s.grant()
}

// Concurrency returns how many requests may be in flight.
func (o *Origin) Concurrency() int { return o.slots.limit }
