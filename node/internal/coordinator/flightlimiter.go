package coordinator

import (
	"context"
	"errors"
	"sync"

	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/wire"
)

// flightLimiter bounds the flights of one kind in one pool. Its oldest and its newest waiter get a free slot
// in turn. If a flight times out and the origin has answered no other flight meanwhile, all waiters
// fail at once. Otherwise a long queue would need one timeout for each batch of slots.
type flightLimiter struct {
	slots *budget.Share

	mu          sync.Mutex
	answers     uint64          // counts the flights that did not time out
	timedOut    context.Context // is cancelled with the timeout's error, to fail all present waiters
	failWaiters context.CancelCauseFunc
}

func newFlightLimiter(size int) *flightLimiter {
	r := &flightLimiter{slots: budget.NewShare(int64(size))}
	r.timedOut, r.failWaiters = context.WithCancelCause(context.Background())
	return r
}

// enter waits for a slot. The caller passes since to leave.
func (r *flightLimiter) enter(ctx context.Context) (since uint64, _ error) {
	r.mu.Lock()
	timedOut := r.timedOut
	r.mu.Unlock()
	waiting, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(timedOut, cancel)()
	err := r.slots.Take(waiting, 1)
	if err == nil && timedOut.Err() != nil { // the slot is that of the flight which timed out
		r.slots.Give(1)
		err = timedOut.Err()
	}
	switch {
	case err != nil && timedOut.Err() != nil:
		return 0, context.Cause(timedOut)
	case err != nil:
		return 0, wire.Errorf(wire.CodeUnavailable, "unavailable: waiting for the origin: %v", err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.answers, nil
}

// leave gives up the slot of a flight that has ended with err.
func (r *flightLimiter) leave(since uint64, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !errors.Is(fromPeer(err), origin.ErrTimeout) {
		r.answers++
	} else if r.answers == since {
		r.failWaiters(err)
		r.timedOut, r.failWaiters = context.WithCancelCause(context.Background())
	}
	r.slots.Give(1)
}
