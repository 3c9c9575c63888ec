package route

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/wire"
)

const (
	bulkLanes   = 4
	dialTimeout = 5 * time.Second
	// patience is how long a node is waited for when another could be asked.
	patience = 250 * time.Millisecond
	// grace lets the replies that are on their way arrive before a connection
	// is given up.
	grace = 500 * time.Millisecond
)

// Size classes a request by the bytes that it moves, which decides its lane.
type Size uint8

// The sizes of requests.
const (
	Small   Size = iota // at most SmallBytes
	Bulk                // more
	Unknown             // the request must cut itself to SmallBytes if Link.Shared
)

// SmallBytes is the most data that a request moves on the shared lane.
const SmallBytes = wire.BlockSize

// SizeOf classes a request that moves n bytes.
func SizeOf(n int) Size {
	if n <= SmallBytes {
		return Small
	}
	return Bulk
}

// endpoint is the connections to one address. Small requests share one lane,
// where they are batched, and large ones spread over the others.
type endpoint struct {
	router   *Router
	address  string
	down     atomic.Bool // it is silent, or the last dial failed or is slow: requests go elsewhere
	pinging  atomic.Bool
	dialTook atomic.Int64 // the last time, up to a second
	silence  silence      // belongs to the watcher
	latency  latency
	lanes    [1 + bulkLanes]lane

	mu     sync.Mutex
	closed bool
}

// lane is a connection that is dialled when it is needed.
type lane struct {
	load    atomic.Int32 // requests on it
	pinned  atomic.Int32 // those of them that silence must not cut off
	conn    atomic.Pointer[transport.Conn]
	dialing *dial // guarded by endpoint.mu
}

// dial is one attempt to connect, which all who need the lane wait for.
type dial struct {
	slow, done chan struct{}
	conn       *transport.Conn
	err        error
}

func (e *endpoint) shared() *lane { return &e.lanes[0] }

// acquire returns a lane with its load raised by one.
func (e *endpoint) acquire(size Size) *lane {
	l, bulk := e.shared(), e.lanes[1:]
	switch {
	case size == Bulk:
		l = &bulk[0]
		for i := range bulk {
			if bulk[i].load.Load() < l.load.Load() {
				l = &bulk[i]
			}
		}
	case size == Unknown && l.load.Load() == 0:
		// With nothing to be batched with, the request is best off alone on a
		// lane, where it need not be cut and can delay nobody.
		for i := range bulk {
			if bulk[i].load.CompareAndSwap(0, 1) {
				return &bulk[i]
			}
		}
	}
	l.load.Add(1)
	return l
}

func (l *lane) working() *transport.Conn {
	if conn := l.conn.Load(); conn != nil && conn.Err() == nil {
		return conn
	}
	return nil
}

// connect returns l's connection. Unless patient, it does not wait out a slow
// dial, which goes on in the background.
func (e *endpoint) connect(ctx context.Context, l *lane, patient bool) (*transport.Conn, error) {
	if conn := l.working(); conn != nil {
		return conn, nil
	}
	d := e.startDial(l)
	slow := d.slow
	if patient {
		slow = nil
	}
	select {
	case <-d.done:
		return d.conn, d.err
	case <-slow:
		return nil, fmt.Errorf("%s is slow to connect", e.address)
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (e *endpoint) startDial(l *lane) *dial {
	e.mu.Lock()
	defer e.mu.Unlock()
	if l.dialing != nil {
		return l.dialing
	}
	d := &dial{slow: make(chan struct{}), done: make(chan struct{}), conn: l.working()}
	switch {
	case d.conn != nil:
		close(d.done)
	case e.router.spawn(func() { e.runDial(l, d) }):
		l.dialing = d
	default:
		d.err = ErrClosed
		close(d.done)
	}
	return d
}

func (e *endpoint) runDial(l *lane, d *dial) {
	defer close(d.done)
	timer := time.AfterFunc(patience, func() {
		e.down.Store(true)
		close(d.slow)
	})
	began := time.Now()
	d.conn, d.err = e.router.dial(e.router.ctx, e.address)
	e.dialTook.Store(int64(min(time.Since(began), time.Second)))
	if !timer.Stop() {
		<-d.slow
	}
	e.down.Store(d.err != nil)

	e.mu.Lock()
	defer e.mu.Unlock()
	l.dialing = nil
	l.conn.Store(d.conn)
	if e.closed && d.conn != nil {
		_ = d.conn.Close() // it reports nothing; those who waited find it broken
	}
}

func (r *Router) dial(ctx context.Context, address string) (*transport.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	conn, err := transport.Dial(ctx, address, r.options)
	if err != nil && ctx.Err() != nil {
		// Not wrapped, or it would pass for the end of the caller's context.
		return nil, fmt.Errorf("%s did not answer within %v", address, dialTimeout)
	}
	return conn, err
}

// retire takes the connections to the given nodes out of use and soon closes
// them, which fails the requests that wait on a frozen node over to others.
func (e *endpoint) retire(gone map[wire.NodeID]bool) {
	for i := range e.lanes {
		l := &e.lanes[i]
		if conn := l.conn.Load(); conn != nil && gone[conn.Hello().Node] && l.conn.CompareAndSwap(conn, nil) {
			e.router.afterGrace(func() { _ = conn.Close() })
		}
	}
}

func (r *Router) afterGrace(f func()) {
	if !r.spawn(func() { sleep(r.ctx, grace); f() }) {
		f()
	}
}

func (e *endpoint) close() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.closed = true
	for i := range e.lanes {
		if conn := e.lanes[i].conn.Load(); conn != nil {
			_ = conn.Close() // it reports nothing
		}
	}
}

// sleep waits for d, or less if ctx ends.
func sleep(ctx context.Context, d time.Duration) {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
	}
}
