package coordinator

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/elcache/elcache/node/internal/origin"
)

// room bounds the flights of one errand. Its queue fails all at once when the origin
// is silent, and not a roomful for each timeout.
type room struct {
	places   chan struct{}
	answers  atomic.Uint64
	silenced atomic.Pointer[flight] // lands, with the error, for all who wait now
}

func newRoom(size int) *room {
	r := &room{places: make(chan struct{}, size)}
	r.silenced.Store(newFlight())
	return r
}

// enter waits for a place, and returns what leave needs.
func (r *room) enter(ctx context.Context) (since uint64, _ error) {
	select {
	case r.places <- struct{}{}:
		return r.answers.Load(), nil
	default:
	}
	silence := r.silenced.Load()
	select {
	case r.places <- struct{}{}:
		return r.answers.Load(), nil
	case <-silence.done:
		return 0, silence.err
	case <-ctx.Done():
		return 0, errLeft(ctx)
	}
}

// leave gives up the place of a flight that has ended with err.
func (r *room) leave(since uint64, err error) {
	if !errors.Is(fromPeer(err), origin.ErrTimeout) {
		r.answers.Add(1)
	} else if r.answers.Load() == since {
		silence := r.silenced.Swap(newFlight())
		silence.err = err
		close(silence.done)
	}
	<-r.places
}
