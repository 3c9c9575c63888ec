// Package keylock gives each key a mutex of its own for as long as it is in use.
package keylock

import (
	"context"
	"sync"
)

// Table is a set of mutexes, named by hash. The zero Table is ready for use.
type Table struct {
	stripes [16]stripe
}

type stripe struct {
	mu    sync.Mutex
	locks map[uint64]*lock
}

type lock struct {
	held  chan struct{} // waiters get it in the order that they came
	users int
}

// Lock waits for hash's mutex, and returns the function that releases it.
func (t *Table) Lock(ctx context.Context, hash uint64) (unlock func(), err error) {
	s := &t.stripes[hash%uint64(len(t.stripes))]
	s.mu.Lock()
	l := s.locks[hash]
	if l == nil {
		if s.locks == nil {
			s.locks = map[uint64]*lock{}
		}
		l = &lock{held: make(chan struct{}, 1)}
		s.locks[hash] = l
	}
	l.users++
	s.mu.Unlock()
	leave := func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if l.users--; l.users == 0 {
			delete(s.locks, hash)
		}
	}
	select {
	case l.held <- struct{}{}:
		return func() { <-l.held; leave() }, nil
	case <-ctx.Done():
		leave()
		return nil, context.Cause(ctx)
	}
}
