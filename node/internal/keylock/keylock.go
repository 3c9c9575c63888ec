// Package keylock gives each key a mutex of its own for as long as it is in use. Waiters
// get a mutex in the order that they came, and may give up when their context ends. A key is
// known only by its hash, so two keys with one hash share a mutex.
package keylock

import (
	"context"
	"slices"
	"sync"
)

// Table is a set of mutexes, named by hash. One that nobody waits for costs no
// allocation. The zero Table is ready for use.
type Table struct {
	shards [16]shard
}

type shard struct {
	mu   sync.Mutex
	held map[uint64][]chan struct{} // with their waiters, in the order that they came
}

func (t *Table) shard(hash uint64) *shard { return &t.shards[hash%uint64(len(t.shards))] }

func (s *shard) take(hash uint64) bool {
	if _, held := s.held[hash]; held {
		return false
	}
	if s.held == nil {
		s.held = map[uint64][]chan struct{}{}
	}
	s.held[hash] = nil
	return true
}

// TryLock takes hash's mutex if it is free, and reports whether it did.
func (t *Table) TryLock(hash uint64) bool {
	s := t.shard(hash)
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.take(hash)
}

// Lock waits for hash's mutex.
func (t *Table) Lock(ctx context.Context, hash uint64) error {
	s := t.shard(hash)
	s.mu.Lock()
	if s.take(hash) {
		s.mu.Unlock()
		return nil
	}
	turn := make(chan struct{})
	s.held[hash] = append(s.held[hash], turn)
	s.mu.Unlock()
	select {
	case <-turn:
		return nil
	case <-ctx.Done():
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if i := slices.Index(s.held[hash], turn); i >= 0 {
		s.held[hash] = slices.Delete(s.held[hash], i, i+1)
	} else { // its turn came meanwhile
		s.release(hash)
	}
	return context.Cause(ctx)
}

// Unlock releases hash's mutex, which the caller holds.
func (t *Table) Unlock(hash uint64) {
	s := t.shard(hash)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.release(hash)
}

// release gives hash's mutex to its first waiter, or frees it if there is none.
func (s *shard) release(hash uint64) {
	waiters := s.held[hash]
	if len(waiters) == 0 {
		delete(s.held, hash)
		return
	}
	close(waiters[0])
	s.held[hash] = waiters[1:]
}
