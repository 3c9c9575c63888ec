package coordinator

import (
	"context"
	"errors"
	"runtime/debug"
	"sync"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// errand is a kind of shared work. Each has room of its own in every pool, so that
// none waits for a slower kind, nor, through a peer, for itself.
type errand uint8

const (
	discovering errand = iota
	revalidating
	refilling
	errands
)

// flights is the shared work that is under way. Nothing pays for a flight whose
// readers have left, so their number is bounded.
type flights struct {
	rooms [][errands]*room // by pool

	mu     sync.Mutex
	byName map[flightName]*flight
}

type flightName struct {
	errand
	what string
}

type flight struct {
	done chan struct{}
	err  error
}

func newFlight() *flight { return &flight{done: make(chan struct{})} }

func (fs *flights) init(pools []Pool) {
	fs.rooms, fs.byName = make([][errands]*room, len(pools)), map[flightName]*flight{}
	for i, p := range pools {
		for kind := errand(0); kind < errands && p.Origin != nil; kind++ {
			fs.rooms[i][kind] = newRoom(32 + 2*p.Origin.Concurrency())
		}
	}
}

// find returns the flight of that name. If there is none, it enters next, which may be nil.
func (fs *flights) find(name flightName, next *flight) *flight {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.byName[name] == nil && next != nil {
		fs.byName[name] = next
	}
	return fs.byName[name]
}

func (fs *flights) land(name flightName, f *flight) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	delete(fs.byName, name)
	close(f.done)
}

// share runs do once for all who ask for it at the same time. It goes on when they
// leave. The pool must have an origin.
func (c *Coordinator) share(ctx context.Context, pool *store.Pool, name flightName, do func(context.Context) error) error {
	f := c.flights.find(name, nil)
	if f != nil {
		// It began before the caller came, so its miss may be older than a write that the
		// caller knows of. The next flight of that name begins after this one has ended.
		if err := f.wait(ctx); !errors.Is(err, wire.CodeNotFound) {
			return err
		}
	}
	f, room := c.flights.find(name, nil), c.flights.rooms[pool.Index()][name.errand]
	if f == nil {
		since, err := room.enter(ctx)
		if err != nil {
			return err
		}
		own := newFlight()
		if f = c.flights.find(name, own); f != own {
			room.places.Give(1)
		} else {
			go func() {
				own.err = c.fly(do)
				c.flights.land(name, own)
				room.leave(since, own.err)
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
		return errLeft(ctx)
	}
}

func errLeft(ctx context.Context) error {
	return wire.Errorf(wire.CodeUnavailable, "unavailable: waiting for the origin: %v", context.Cause(ctx))
}

// fly runs work that Close ends and waits for.
func (c *Coordinator) fly(do func(context.Context) error) error {
	if err := c.enter(); err != nil {
		return err
	}
	defer c.background.Done()
	return c.confine(do)
}

// spawn is fly on a goroutine of its own. Close waits for then too, which gets the outcome.
func (c *Coordinator) spawn(do func(context.Context) error, then func(error)) {
	if err := c.enter(); err != nil {
		then(err)
		return
	}
	go func() {
		defer c.background.Done()
		then(c.confine(do))
	}()
}

// confine turns a panic into an error.
func (c *Coordinator) confine(do func(context.Context) error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			c.Logger.Error("a read of an origin panicked", "panic", p, "stack", string(debug.Stack()))
			err = wire.Errorf(wire.CodeInternal, "internal error: %v", p)
		}
	}()
	ctx, cancel := context.WithTimeout(c.ctx, originWait)
	defer cancel()
	return do(ctx)
}
