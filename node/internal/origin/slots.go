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
	// Small is for a HEAD, a small object, one whose size is not known yet, or a few blocks
	// that a reader waits for and then the rest of their chunk.
	Small   Priority = iota
	Awaited          // a download that a reader waits for
	Ahead            // read-ahead
)

func (p Priority) large() bool { return p >= Awaited }

// Fixed returns p, for a request whose priority never changes.
func (p Priority) Fixed() Priority { return p }

// slots caps the requests in flight. Large ones never take the last sixteenth, so a
// small one does not wait for them to end. With a cap of 1 it waits for one at most.
type slots struct {
	limit, largeLimit int

	mu           sync.Mutex
	small, large int       // in use
	waiters      []*waiter // by when they were asked for
	newest       bool      // which of the small ones has its turn

	epoch time.Time
	moved atomic.Int64 // when any request last made progress, as a time since epoch
}

type waiter struct {
	priority func() Priority // may rise while it waits, but stays small or large
	asked    time.Time
	granted  chan struct{}
}

type askedKey struct{}

// AskedAt returns a context for calls whose reader has been waiting since t, in other queues.
func AskedAt(ctx context.Context, t time.Time) context.Context {
	return context.WithValue(ctx, askedKey{}, t)
}

func newSlots(n int) *slots {
	return &slots{limit: n, largeLimit: max(1, n-max(1, n/16)), epoch: time.Now()}
}

// progress tells those who wait that the queue is moving.
func (s *slots) progress() { s.moved.Store(int64(time.Since(s.epoch))) }

// acquire waits for a slot until deadline, which it extends to patience after
// the progress of any other request. So a queue for a busy origin may be long,
// and one for a silent origin fails all at once. It returns the new deadline.
func (s *slots) acquire(ctx context.Context, priority func() Priority, deadline time.Time, patience time.Duration) (time.Time, error) {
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
		if t := s.epoch.Add(time.Duration(s.moved.Load())).Add(patience); t.After(deadline) {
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
	return deadline, &fault{kind: ErrTimeout, reason: "no request to it has moved for " + patience.String()}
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

// next returns the index of the waiter whose turn it is, or -1. Of the small ones, the oldest
// and the newest take turns. A first GET's size is unknown, and so a small object need not
// outwait a burst of large ones.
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

// enlarge turns a small request's slot into a large one's, if those have room. While small
// requests have a long queue, they have it only up to their half. Otherwise a burst of first GETs
// that turn out large would leave that queue a single slot.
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
