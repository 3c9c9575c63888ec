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

// conn is a client's socket. net/http and a directConn take turns to use it.
type conn struct {
	net.Conn
	s         *Server
	account   *governor.Account // nil over the limit on connections
	pump      *pump.Pump
	earlyByte earlyByte

	// ctx is for its requests. Unlike net/http's, it outlasts a half-close. When it
	// ends, the socket is closed.
	ctx    context.Context
	cancel context.CancelCauseFunc

	mu              sync.Mutex // net/http reads on a second goroutine
	betweenRequests bool       // waiting for a request
	lingering       bool       // see Close
	headerCost      int        // bytes charged for the present request's header

	screening  bool        // it is being screened, and net/http does not have it yet
	screenSlot *screenSlot // its slot during screening
	screened   int         // bytes read during screening
	unread     []byte      // input that Read must return before it reads the socket

	deadlineMoved       atomic.Bool // allowRead has replaced the deadline that a directConn set
	readsBeforeTakeover int         // plain reads that net/http is to serve before the connection is taken from it

	handled bool   // the present request has reached the handler
	corked  bool   // Write keeps its bytes in head, for sendValue to send with the body
	head    []byte // written while corked
}

type connKey struct{}

func (c *conn) abort() { _ = c.closeSocket() } // its users get the error

func (c *conn) closeSocket() error {
	c.mu.Lock()
	p := c.pump
	c.mu.Unlock()
	p.BeforeClose()
	return c.Conn.Close()
}

func (s *Server) newConn(ctx context.Context, nc net.Conn) *conn {
	c := &conn{Conn: nc, s: s}
	c.ctx, c.cancel = context.WithCancelCause(ctx)
	context.AfterFunc(c.ctx, c.abort)
	c.earlyByte.first = firstPlainByte
	if s.TLS != nil {
		c.earlyByte.first = firstTLSByte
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

// shed closes the connection by cancelling its context. That also ends a request which is waiting
// for the node, and would not notice a closed socket.
func (c *conn) shed() { c.cancel(errShed) }

// setState follows the connection's state, as net/http or a directConn reports it. It tells the
// account when the node is waiting for the client, so that an idle connection can be shed.
func (c *conn) setState(state http.ConnState) {
	if state == http.StateClosed {
		c.linger()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.betweenRequests {
		c.account.Awaited(1)
	}
	c.betweenRequests = state == http.StateNew || state == http.StateIdle
	c.account.SetIdle(c.betweenRequests)
	if c.betweenRequests {
		c.account.Await()
	}
	switch state {
	case http.StateNew:
		c.s.running.Add(1)
		c.account.Moved()
	case http.StateIdle:
		c.account.ChargeBuffers(-c.headerCost)
		c.account.Moved()
		c.headerCost = 0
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
	if err := c.ensurePump(); err != nil {
		return 0, err
	}
	skip, err := c.earlyByte.beforeWrite(p)
	if err != nil {
		return 0, err
	}
	c.account.Moved() // the client is not to blame for the time until now
	n, err := c.pump.Write(p[skip:])
	if err == nil {
		c.earlyByte.afterWrite(p)
	}
	return skip + n, err
}

// ensurePump makes the pump, which tells a slow client from a stalled one.
func (c *conn) ensurePump() error {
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

// sendValue writes the header that was kept while the connection was corked, and then the next
// length bytes of src. The bytes go from the store's blocks to the socket without passing through
// net/http.
func (c *conn) sendValue(ctx context.Context, src *store.Reader, length int64) (n int64, err error) {
	if err := c.ensurePump(); err != nil {
		return 0, err
	}
	head := c.head
	c.head = head[:0]
	if cap(head) > maxKeptHead {
		c.head = nil
	}
	skip, err := c.earlyByte.beforeWrite(head)
	if err != nil {
		return 0, err
	}
	return c.pump.Copy(ctx, head[skip:], src, length)
}

// sentBody is a body that sendValue has sent. Copying it to the response only tells
// net/http its length. The bytes themselves do not go that way, because net/http
// would hold a 32 KiB buffer for as long as a slow client takes.
type sentBody int64

func (sentBody) Read([]byte) (int, error) { return 0, errors.New("net/http read a body that was sent") }

// ReadFrom is how net/http hands over a body of known length.
func (c *conn) ReadFrom(r io.Reader) (int64, error) {
	if n, ok := r.(sentBody); ok {
		return int64(n), nil
	}
	return io.Copy(struct{ io.Writer }{c}, r)
}
