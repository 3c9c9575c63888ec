package peer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/wire"
)

// Traffic is a kind of request, and each kind has its own connection in a link. A node stops
// reading a connection whose requests pile up. Separate connections keep a request from queueing
// behind one that is waiting for it, and a small request from queueing behind a chunk.
type Traffic uint8

// The kinds of traffic.
const (
	TrafficQuick  Traffic = iota // answered from the peer's own store
	TrafficOrigin                // waits for the origin
	TrafficPush                  // chunks going out
	TrafficFetch                 // chunks coming in
	TrafficAwait                 // waits for the peer's own TrafficPush
	TrafficKeys                  // waits for a scan of the peer's store
	trafficKinds
)

// Link is the connections that carry chunks to and from one node. Each is dialled
// when it is needed.
type Link struct {
	address  string
	id       wire.NodeID
	options  transport.Options
	routes   func() []Route
	ctx      context.Context
	cancel   context.CancelCauseFunc
	received atomic.Uint64

	mu      sync.Mutex
	conns   [trafficKinds]*linkConn
	dialers sync.WaitGroup
}

// linkConn is one connection of a link, from the start of its dial. conn and err are set before
// done is closed.
type linkConn struct {
	done chan struct{}
	conn *transport.Conn
	err  error

	// Link.mu guards these.
	users int
	used  time.Time
}

func (d *linkConn) ended() bool {
	select {
	case <-d.done:
		return true
	default:
		return false
	}
}

func (d *linkConn) close() {
	if d != nil && d.conn != nil {
		_ = d.conn.Close() // its calls report the break
	}
}

// Route is one way of reaching a node, and how long to try it.
type Route struct {
	Via     string // the address of a relay, or ""
	Timeout time.Duration
}

// NewLink returns a link that refuses any node but the given one. For each connection it
// tries the routes in turn.
func NewLink(address string, id wire.NodeID, o transport.Options, routes func() []Route) *Link {
	l := &Link{address: address, id: id, options: o, routes: routes}
	l.ctx, l.cancel = context.WithCancelCause(context.Background())
	return l
}

// Use calls do with the connection for a kind of traffic, which it dials if need be. If it gets
// none, the error wraps transport.ErrNotSent.
func (l *Link) Use(ctx context.Context, traffic Traffic, do func(*transport.Conn) error) error {
	d := l.enter(traffic)
	if d == nil {
		return notSent(context.Cause(l.ctx))
	}
	defer l.leave(d)
	select {
	case <-d.done:
		if d.err != nil {
			return notSent(d.err)
		}
		return do(d.conn)
	case <-ctx.Done():
		return notSent(context.Cause(ctx))
	}
}

// enter returns nil if the link is closed.
func (l *Link) enter(traffic Traffic) *linkConn {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ctx.Err() != nil {
		return nil
	}
	d := l.conns[traffic]
	if d == nil || (d.ended() && (d.err != nil || d.conn.Err() != nil)) {
		// The dial is shared, so it must not end with the first caller's context.
		old := d
		d = &linkConn{done: make(chan struct{})}
		l.conns[traffic] = d
		l.dialers.Go(func() {
			defer close(d.done)
			old.close()
			d.conn, d.err = l.dial()
		})
	}
	d.users++
	return d
}

func (l *Link) leave(d *linkConn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	d.users--
	d.used = time.Now()
}

func notSent(err error) error { return fmt.Errorf("%w: %w", transport.ErrNotSent, err) }

func (l *Link) dial() (conn *transport.Conn, err error) {
	for _, w := range l.routes() {
		conn, err = l.dialRoute(w)
		if err == nil || l.ctx.Err() != nil {
			break
		}
	}
	return conn, err
}

func (l *Link) dialRoute(w Route) (*transport.Conn, error) {
	ctx, cancel := context.WithTimeout(l.ctx, w.Timeout)
	defer cancel()
	conn, err := transport.Dial(ctx, l.address, through(w.Via, l.options))
	if err != nil {
		return nil, dialError(err)
	}
	err = checkAccess(l.address, conn.Hello())
	if node := conn.Hello().Node; node != l.id {
		err = fmt.Errorf("%w: %s is now node %v", ErrGone, l.address, node)
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

// Call makes a request that one frame answers.
func (l *Link) Call(ctx context.Context, traffic Traffic, t wire.Type, payload ...[]byte) (reply []byte, err error) {
	err = l.Use(ctx, traffic, func(conn *transport.Conn) error {
		reply, err = conn.Call(ctx, t, payload...)
		return err
	})
	if e, ok := errors.AsType[*wire.Error](err); ok {
		AddReason(e)
	}
	return reply, err
}

// Counting returns body with its bytes counted in Received.
func (l *Link) Counting(body io.Reader) io.Reader { return counting{body, l} }

type counting struct {
	io.Reader
	link *Link
}

func (c counting) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.link.received.Add(uint64(n))
	return n, err
}

// Received rises while chunks are coming from the node.
func (l *Link) Received() uint64 { return l.received.Load() }

// CloseIdle closes the connections that have not been used for so long, and reports
// whether any is in use now.
func (l *Link) CloseIdle(idle time.Duration) (busy bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for traffic, d := range l.conns {
		switch {
		case d == nil || l.ctx.Err() != nil:
		case d.users > 0:
			busy = true
		case d.ended() && time.Since(d.used) > idle:
			l.conns[traffic] = nil
			l.dialers.Go(d.close)
		}
	}
	return busy
}

// Close fails every call, present and future.
func (l *Link) Close() {
	l.mu.Lock()
	l.cancel(fmt.Errorf("the link to %s is closed", l.address))
	l.mu.Unlock()
	l.dialers.Wait()
	for _, d := range l.conns {
		d.close()
	}
}

// Answered reports whether err is a peer's own answer, and not a failure to
// reach it.
func Answered(err error) bool {
	_, ok := errors.AsType[*wire.Error](err)
	return ok
}
