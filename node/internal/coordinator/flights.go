package coordinator

import (
	"context"
	"errors"
	"sync"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// flightKind is why an origin is asked. Each kind has its own limit in every pool, so that no kind
// waits for a slower one. It also prevents a deadlock in which a flight waits, through a peer, for
// a slot of its own kind.
type flightKind uint8

const (
	discovering  flightKind = iota // the key is not cached
	revalidating                   // its descriptor is due for revalidation
	refilling                      // a chunk is missing, and the object comes only in one piece
	flightKinds
)

// flights is the table of requests to leaders that are under way. Concurrent readers of a key share
// one such request, called a flight. A flight goes on when its readers leave, and is then charged
// to no connection, so the number of flights is limited.
type flights struct {
	limiters [][flightKinds]*flightLimiter // by pool

	mu     sync.Mutex
	byName map[flightName]*flight
}

type flightName struct {
	kind flightKind
	what string
}

type flight struct {
	done chan struct{}
	err  error
}

func newFlight() *flight { return &flight{done: make(chan struct{})} }

func (fs *flights) init(pools []Pool) {
	fs.limiters, fs.byName = make([][flightKinds]*flightLimiter, len(pools)), map[flightName]*flight{}
	for i, p := range pools {
		for kind := flightKind(0); kind < flightKinds && p.Origin != nil; kind++ {
			fs.limiters[i][kind] = newFlightLimiter(32 + 2*p.Origin.Concurrency())
		}
	}
}

// find returns the flight with that name. If there is none, it adds and returns next, which may be
// nil.
func (fs *flights) find(name flightName, next *flight) *flight {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.byName[name] == nil && next != nil {
		fs.byName[name] = next
	}
	return fs.byName[name]
}

func (fs *flights) finish(name flightName, f *flight) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	delete(fs.byName, name)
	close(f.done)
}

// singleFlight runs do once for all callers that give the same name at the same time. do goes on when they
// leave. The pool must have an origin.
func (c *Coordinator) singleFlight(ctx context.Context, pool *store.Pool, name flightName, do func(context.Context) error) error {
	f := c.flights.find(name, nil)
	if f != nil {
		// The flight began before the caller came, so its miss may be older than a write that the
		// caller knows of. The caller therefore accepts a miss only from the next flight, which
		// begins after this one has ended.
		if err := f.wait(ctx); !errors.Is(err, wire.CodeNotFound) {
			return err
		}
	}
	f, limiter := c.flights.find(name, nil), c.flights.limiters[pool.Index()][name.kind]
	if f == nil {
		since, err := limiter.enter(ctx)
		if err != nil {
			return err
		}
		own := newFlight()
		f = c.flights.find(name, own)
		if f != own {
			limiter.slots.Give(1)
		} else {
			go func() {
				own.err = c.runTracked(do)
				c.flights.finish(name, own)
				limiter.leave(since, own.err)
			}()
		}
	}
	return f.wait(ctx)
}

func (f *flight) wait(ctx context.Context) error {
	select {
	case <-f.done:
		return f.err
	case <-ctx.Done():
		return errWaitEnded(ctx)
	}
}

func errWaitEnded(ctx context.Context) error {
	return wire.Errorf(wire.CodeUnavailable, "unavailable: waiting for the origin: %v", context.Cause(ctx))
}
