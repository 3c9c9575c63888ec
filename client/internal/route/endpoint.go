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
	bulkConns   = 4
	dialTimeout = 5 * time.Second
	// failoverDelay is how long a node is waited for when another could be asked.
	failoverDelay = 250 * time.Millisecond
	// closeDelay lets the replies that are on their way arrive before a connection
	// is given up.
	closeDelay = 500 * time.Millisecond
)

// Size classes a request by the bytes that it moves, which decides its connection.
type Size uint8

// The sizes of requests.
const (
	Small   Size = iota // at most SmallBytes
	Bulk                // more
	Unknown             // the request must cut itself to SmallBytes if Link.Shared
)

// SmallBytes is the most data that a request moves on the shared connection.
const SmallBytes = wire.BlockSize

// SizeOf classes a request that moves n bytes.
func SizeOf(n int) Size {
	if n <= SmallBytes {
		return Small
	}
	return Bulk
}

// endpoint is the connections to one address. Small requests share one connection,
// where they are batched, and large ones spread over the others.
type endpoint struct {
	router   *Router
	address  string
	down     atomic.Bool // it is silent, or the last dial failed or is slow: requests go elsewhere
	pinging  atomic.Bool
	dialTook atomic.Int64 // the duration of the last dial, up to a second
	silence  silence      // only the watcher uses it
	latency  latency
	conns    [1 + bulkConns]lazyConn

	mu     sync.Mutex
	closed bool
}

// lazyConn is a connection that is dialled when it is needed.
type lazyConn struct {
	load            atomic.Int32 // requests on it
	uninterruptible atomic.Int32 // those of them for which the watcher must leave the connection open
	conn            atomic.Pointer[transport.Conn]
	dialing         *dial // guarded by endpoint.mu
}

// dial is one attempt to connect, which all who need the connection wait for.
type dial struct {
	slow, done chan struct{}
	conn       *transport.Conn
	err        error
}

func (e *endpoint) shared() *lazyConn { return &e.conns[0] }

// acquire picks the connection for a request and raises its load, which the caller
// lowers when the request has ended.
func (e *endpoint) acquire(size Size) *lazyConn {
	l, bulk := e.shared(), e.conns[1:]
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
		// bulk connection, where it need not be cut and can delay nobody.
		for i := range bulk {
			if bulk[i].load.CompareAndSwap(0, 1) {
				return &bulk[i]
			}
		}
	}
	l.load.Add(1)
	return l
}

func (l *lazyConn) working() *transport.Conn {
	if conn := l.conn.Load(); conn != nil && conn.Err() == nil {
		return conn
	}
	return nil
}

// connect returns l's connection. Unless waitForSlow is set, it gives up after
// failoverDelay, and the dial goes on in the background.
func (e *endpoint) connect(ctx context.Context, l *lazyConn, waitForSlow bool) (*transport.Conn, error) {
	if conn := l.working(); conn != nil {
		return conn, nil
	}
	d := e.startDial(l)
	slow := d.slow
	if waitForSlow {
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

// startDial returns the dial that is under way for l, or starts one.
func (e *endpoint) startDial(l *lazyConn) *dial {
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

func (e *endpoint) runDial(l *lazyConn, d *dial) {
	defer close(d.done)
	timer := time.AfterFunc(failoverDelay, func() {
		e.down.Store(true)
		close(d.slow)
	})
	began := time.Now()
	d.conn, d.err = e.router.dial(e.router.ctx, e.address)
	e.dialTook.Store(int64(min(time.Since(began), time.Second)))
	if !timer.Stop() {
		<-d.slow // wait for the timer's function, or it could undo the next line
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

// closeConnsTo takes the connections to the given nodes out of use and soon closes
// them, which fails the requests that wait on a frozen node over to others.
func (e *endpoint) closeConnsTo(gone map[wire.NodeID]bool) {
	for i := range e.conns {
		l := &e.conns[i]
		if conn := l.conn.Load(); conn != nil && gone[conn.Hello().Node] && l.conn.CompareAndSwap(conn, nil) {
			e.router.afterCloseDelay(func() { _ = conn.Close() })
		}
	}
}

// afterCloseDelay runs f after closeDelay, or at once if the router is closing.
func (r *Router) afterCloseDelay(f func()) {
	if !r.spawn(func() { sleep(r.ctx, closeDelay); f() }) {
		f()
	}
}

func (e *endpoint) close() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.closed = true
	for i := range e.conns {
		if conn := e.conns[i].conn.Load(); conn != nil {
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
