// Package transport is one pipelined ELCA connection. The Go client and the
// nodes of a cluster both talk through it; most programs want package client.
//
// Each connection has two goroutines. The writer takes calls off a queue in
// order, copies small ones into one write and sends large ones from where they
// lie. The reader hands each reply frame to the call that it belongs to. A
// cancelled call gets its memory back by expiring the socket's deadline, which
// makes either goroutine stop using it without losing its place in the stream.
//
// The caller owns the payloads that it passes, and must leave them unchanged until
// its call returns. Conn.mu guards the queue, the table of requests in flight and
// every call's state. It is never held while the socket is read or written.
package transport

import (
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/wire"
)

// ErrNotSent is wrapped by the error of a call of which no byte was written,
// and which can therefore be made again whatever it does.
var ErrNotSent = errors.New("request not sent")

var errHungUp = errors.New("the node closed the connection")

// Conn is a connection to one node, safe for concurrent use. Calls go out in
// the order made, and at most 1,024 are in flight; further ones wait.
//
// An Error frame comes back as a *wire.Error, and no failure of the connection
// does. Once a call has returned, cancelled or not, the Conn no longer touches
// anything that was passed to it.
type Conn struct {
	socket   net.Conn
	address  string
	hello    wire.HelloReply
	stall    time.Duration
	received atomic.Uint64

	wake    chan struct{} // tells the writer to look at the queue
	stopped chan struct{} // closed when both goroutines have ended

	mu        sync.Mutex
	writeDone sync.Cond // signals that a call's beingWritten became false
	err       error
	queue     []*call
	inFlight  inFlight
	spare     []*call // finished calls, for reuse
	batch     []byte  // the writer's buffer, while the writer does not need it
}

func newConn(socket net.Conn, address string, hello wire.HelloReply, stall time.Duration) *Conn {
	c := &Conn{
		socket: socket, address: address, hello: hello, stall: stall,
		wake: make(chan struct{}, 1), stopped: make(chan struct{}),
	}
	c.writeDone.L = &c.mu
	go c.run()
	return c
}

// run fails the open calls only after both loops have ended: then nothing uses
// their memory, and it is known which of them were sent.
func (c *Conn) run() {
	defer close(c.stopped)
	w := writer{Conn: c}
	var writing sync.WaitGroup
	writing.Go(func() { c.fail(w.loop()) })
	r := reader{Conn: c}
	c.fail(r.loop())
	writing.Wait()

	c.mu.Lock()
	defer c.mu.Unlock()
	for _, k := range c.queue {
		k.finish(notSent(c.err))
	}
	for _, s := range c.inFlight.slots {
		switch {
		case s.call == nil:
		case s.call.start >= w.written:
			s.call.finish(notSent(c.err))
		default:
			s.call.finish(c.err)
		}
	}
	c.queue, c.inFlight, c.spare, c.batch = nil, inFlight{}, nil, nil
}

// fail breaks the connection. The first cause is the one that is kept.
func (c *Conn) fail(cause error) {
	c.mu.Lock()
	first := c.err == nil
	if first {
		c.err = fmt.Errorf("connection to %s: %w", c.address, cause)
	}
	c.mu.Unlock()
	if first {
		_ = c.socket.Close() // cause says more than a failure to close could
		c.wakeWriter()
	}
}

func (c *Conn) wakeWriter() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// trim gives up the memory that the connection took while it was busy.
func (c *Conn) trim() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.spare, c.batch = nil, nil
	if len(c.queue) == 0 {
		c.queue = nil
	}
	c.inFlight.trim()
}

// Hello returns the node's last answer to the greeting.
func (c *Conn) Hello() wire.HelloReply { return c.hello }

// Received returns how many bytes the node has sent since the greeting.
func (c *Conn) Received() uint64 { return c.received.Load() }

// Err returns why the connection is broken, or nil while it works.
func (c *Conn) Err() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}

// Close breaks the connection, fails its open calls with net.ErrClosed, and
// waits for its goroutines. It may be called more than once.
func (c *Conn) Close() error {
	c.fail(net.ErrClosed)
	<-c.stopped
	return nil
}

func notSent(cause error) error { return fmt.Errorf("%w: %w", ErrNotSent, cause) }

// longAgo is a deadline that ends a blocked read or write at once. Errors from
// setting a deadline are ignored throughout: they mean that the socket is
// closed, which the next read or write reports.
func longAgo() time.Time { return time.Unix(1, 0) }
