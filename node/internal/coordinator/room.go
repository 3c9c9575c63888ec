package coordinator

import (
	"context"
	"errors"
	"sync"

	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/wire"
)

// room bounds the flights of one errand. The oldest and the newest of its queue take turns.
// That fails all at once when the origin is silent, and not a roomful for each timeout.
type room struct {
	places *budget.Share

	mu       sync.Mutex
	answers  uint64
	silenced context.Context // ends, with the error, for all who wait now
	silence  context.CancelCauseFunc
}

func newRoom(size int) *room {
	r := &room{places: budget.NewShare(int64(size))}
	r.silenced, r.silence = context.WithCancelCause(context.Background())
	return r
}

// enter waits for a place, and returns what leave needs.
func (r *room) enter(ctx context.Context) (since uint64, _ error) {
	r.mu.Lock()
	silenced := r.silenced
	r.mu.Unlock()
	waiting, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(silenced, cancel)()
	err := r.places.Take(waiting, 1)
	if err == nil && silenced.Err() != nil { // the place is that of the flight which timed out
		r.places.Give(1)
		err = silenced.Err()
	}
	switch {
	case err != nil && silenced.Err() != nil:
		return 0, context.Cause(silenced)
	case err != nil:
		return 0, wire.Errorf(wire.CodeUnavailable, "unavailable: waiting for the origin: %v", err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.answers, nil
}

// leave gives up the place of a flight that has ended with err.
func (r *room) leave(since uint64, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !errors.Is(fromPeer(err), origin.ErrTimeout) {
		r.answers++
	} else if r.answers == since {
		r.silence(err)
		r.silenced, r.silence = context.WithCancelCause(context.Background())
	}
	r.places.Give(1)
}
