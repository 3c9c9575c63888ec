package httpserver

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/node/internal/pump"
	"github.com/elcache/elcache/store"
)

// What net/http keeps for a connection: buffers and two goroutines.
const (
	connCost = 22 << 10
	tlsCost  = 96 << 10
)

// conn is a socket under net/http or under a direct, which take turns to use it.
type conn struct {
	net.Conn
	s       *Server
	account *governor.Account // nil over the limit on connections
	pump    *pump.Pump
	probe   probe

	// ctx is for its requests. Unlike net/http's, it outlasts a half-close. When it
	// ends, the socket is closed.
	ctx    context.Context
	cancel context.CancelCauseFunc

	mu        sync.Mutex // net/http reads on a second goroutine
	between   bool       // waiting for a request
	lingering bool       // see Close
	header    int        // bytes charged for the present request's header

	screening bool   // net/http does not have it yet
	place     *place // which it has meanwhile
	screened  int    // bytes read meanwhile
	unread    []byte // and those that are to be read again

	deadlineMoved atomic.Bool // by allowRead, since a direct has set its own
	readsDue      int         // plain reads that net/http is to serve before the connection is taken from it

	handled bool // the present request has reached the handler
	corked  bool
	head    []byte // written while corked
}

type connKey struct{}

func (c *conn) abort() { _ = c.closeSocket() } // its users get the error

func (c *conn) closeSocket() error {
	c.mu.Lock()
	p := c.pump
	c.mu.Unlock()
	p.Settle()
	return c.Conn.Close()
}

func (s *Server) newConn(ctx context.Context, nc net.Conn) *conn {
	c := &conn{Conn: nc, s: s}
	c.ctx, c.cancel = context.WithCancelCause(ctx)
	context.AfterFunc(c.ctx, c.abort)
	c.probe.first = firstPlainByte
	if s.TLS != nil {
		c.probe.first = firstTLSByte
	}
	c.account = s.Governor.Open(c.shed)
	return c
}

// cost returns what the connection is charged before net/http gets it.
func (c *conn) cost() int {
	if c.s.TLS != nil {
		return connCost + tlsCost
	}
	return connCost
}

// release closes the socket and the account.
func (c *conn) release() {
	c.cancel(nil)
	if c.account != nil {
		c.account.Close()
	}
}

var errShed = errors.New("the node is short of memory, and is closing this connection")

// shed also ends a request that waits for the node, and would not notice the socket.
func (c *conn) shed() { c.cancel(errShed) }

func (c *conn) enter(state http.ConnState) {
	if state == http.StateClosed {
		c.linger()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.between {
		c.account.Awaited(1)
	}
	c.between = state == http.StateNew || state == http.StateIdle
	c.account.SetIdle(c.between)
	if c.between {
		c.account.Await()
	}
	switch state {
	case http.StateNew:
		c.s.running.Add(1)
		c.account.Moved()
	case http.StateIdle:
		c.account.ChargeBuffers(-c.header)
		c.account.Moved()
		c.header = 0
		c.handled = false
	case http.StateClosed:
		c.release()
		c.s.running.Done()
	}
}

// allowRead gives the client d for its next bytes.
func (c *conn) allowRead(d time.Duration) {
	_ = c.SetReadDeadline(time.Now().Add(d)) // on a closed socket, the read reports it
	c.deadlineMoved.Store(true)
}

func (c *conn) Write(p []byte) (int, error) {
	if c.screening {
		return c.Conn.Write(p)
	}
	if c.corked {
		c.head = append(c.head, p...)
		return len(p), nil
	}
	if err := c.prime(); err != nil {
		return 0, err
	}
	skip, err := c.probe.beforeWrite(p)
	if err != nil {
		return 0, err
	}
	c.account.Moved() // until now it was the node's turn
	n, err := c.pump.Write(p[skip:])
	if err == nil {
		c.probe.afterWrite(p)
	}
	return skip + n, err
}

// prime makes the pump, which tells a slow client from a stalled one.
func (c *conn) prime() error {
	if c.pump != nil {
		return nil
	}
	p, err := pump.New(c.Conn.(*net.TCPConn), c.account, c.s.Splicer, c.s.StallTimeout)
	if err == nil {
		c.mu.Lock()
		c.pump = p
		c.mu.Unlock()
	}
	return err
}

// CloseWrite lets net/http close gently after an error, so that the client reads it.
func (c *conn) CloseWrite() error { return c.Conn.(*net.TCPConn).CloseWrite() }

// sendValue sends the next length bytes of src from the store's blocks, behind the
// header that was held back for it, and past net/http.
func (c *conn) sendValue(ctx context.Context, src *store.Reader, length int64) (n int64, err error) {
	if err := c.prime(); err != nil {
		return 0, err
	}
	head := c.head
	c.head = head[:0]
	if cap(head) > keptHead {
		c.head = nil
	}
	skip, err := c.probe.beforeWrite(head)
	if err != nil {
		return 0, err
	}
	return c.pump.Copy(ctx, head[skip:], src, length)
}

// sent is a body that sendValue has sent. Copying it to the response only tells
// net/http its length. The bytes themselves do not go that way, because net/http
// would hold a 32 KiB buffer for as long as a slow client takes.
type sent int64

func (sent) Read([]byte) (int, error) { return 0, errors.New("net/http read a body that was sent") }

// ReadFrom is how net/http hands over a body of known length.
func (c *conn) ReadFrom(r io.Reader) (int64, error) {
	if n, ok := r.(sent); ok {
		return int64(n), nil
	}
	return io.Copy(struct{ io.Writer }{c}, r)
}
