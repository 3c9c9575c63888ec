package httpserver

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/http"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/pump"
)

// For each request net/http starts a goroutine, moves five deadlines and copies the
// response's header, which together cost more than a small hit. So a connection that sends
// plain reads is taken from net/http and served directly, by the same handlers. At the
// first request that is anything else, or has not arrived whole, net/http gets it back.

const (
	// directBuffer is as large as net/http's, whose contents it takes over.
	directBuffer = 4 << 10
	// readsToRetake is how many plain reads in a row net/http serves after any other request,
	// before the connection is taken over again. So a client that mixes reads and writes is not
	// moved at every request.
	readsToRetake = 16
	// yieldPeriod is how often a connection is read without yielding first: see yield.
	yieldPeriod = 4
	// forever stands for an idle timeout of 0, which is none.
	forever = 100 * 365 * 24 * time.Hour
)

// directConn serves a connection without net/http.
type directConn struct {
	*conn
	receiver *pump.Receiver
	buffer   [1][]byte
	pending  []byte    // the part of buffer that has yet to be parsed
	deadline time.Time // the socket's, for reading; zero if it is not known
	reads    uint      // of the socket

	parser   parser
	response response
	exchange Exchange
	watch    watch
}

// isPlainRead reports whether r is a GET or HEAD after which the next request follows at once.
func isPlainRead(r *http.Request) bool {
	return (r.Method == http.MethodGet || r.Method == http.MethodHead) && r.Proto == "HTTP/1.1" &&
		r.ContentLength == 0 && !r.Close && len(r.Header["Expect"]) == 0
}

// takeOver reports whether it has taken c, with the request r, from net/http.
func (s *Server) takeOver(c *conn, w http.ResponseWriter, r *http.Request) bool {
	if s.TLS != nil || !isPlainRead(r) {
		c.readsBeforeTakeover = readsToRetake
		return false
	}
	if c.readsBeforeTakeover > 0 {
		c.readsBeforeTakeover--
		return false
	}
	receiver, err := pump.NewReceiver(c.Conn.(*net.TCPConn))
	if err != nil { // the socket is closed, as net/http will find
		return false
	}
	s.direct.Add(1) // while Shutdown still waits for c
	_, stream, err := http.NewResponseController(w).Hijack()
	if err != nil { // net/http has let go of it all the same
		s.direct.Done()
		s.Logger.Error("closing a connection that net/http could not hand over", "error", err)
		c.setState(http.StateClosed)
		return true
	}
	ahead, _ := stream.Peek(stream.Reader.Buffered()) // cannot fail: they are in the buffer
	d := &directConn{conn: c, receiver: receiver}
	d.buffer[0] = make([]byte, max(directBuffer, len(ahead)))
	d.pending = d.buffer[0][:copy(d.buffer[0], ahead)]
	d.parser.blank = *(&http.Request{RemoteAddr: r.RemoteAddr}).WithContext(c.ctx)
	d.response.out, d.watch.conn = c, c
	go d.run(r.WithContext(c.ctx)) // on a new goroutine, so that net/http's ends and frees its buffers
	return true
}

// run serves the connection until it ends, or until a request comes that net/http must serve.
func (d *directConn) run(first *http.Request) {
	unwatch := context.AfterFunc(d.s.closing, d.closeIfIdle)
	handBack := d.serveAll(first)
	unwatch()
	d.s.direct.Done()
	if handBack {
		d.unread, d.readsBeforeTakeover = slices.Concat(d.pending, d.unread), readsToRetake
		if d.s.returned.add(d.forNetHTTP()) {
			d.s.running.Done() // net/http counts it as a new connection
			return
		}
	}
	_ = d.Close() // it may be closed already
	d.setState(http.StateClosed)
}

func (d *directConn) closeIfIdle() {
	d.mu.Lock()
	idle := d.betweenRequests
	d.mu.Unlock()
	if idle {
		d.abort()
	}
}

// serveAll answers r and the plain reads that follow it. It reports whether there is a
// request for net/http in d.pending. If not, the connection is to be closed.
func (d *directConn) serveAll(r *http.Request) (handBack bool) {
	for d.serve(r) {
		d.setState(http.StateIdle)
		if d.s.closing.Err() != nil || (len(d.pending) == 0 && d.fill() != nil) {
			return false
		}
		var length int
		r, length = d.parser.parse(d.pending)
		if r == nil {
			return true
		}
		d.pending = d.pending[length:]
		d.setState(http.StateActive)
		if d.s.closing.Err() != nil { // closeIfIdle may have seen it idle
			return false
		}
	}
	return false
}

// serve answers one request, and reports whether another may follow.
func (d *directConn) serve(r *http.Request) (reusable bool) {
	d.response.begin(r.Method)
	d.exchange = Exchange{Response: &d.response, Request: r, conn: d.conn, Start: time.Now()}
	d.watch.begin()
	defer func() {
		_ = recover() // logPanic has reported it
		d.watch.end()
		d.exchange = Exchange{}
		d.parser.release()
	}()
	defer d.s.Transfers.Begin().End()
	d.s.serve(&d.exchange)
	return d.response.finish()
}

// yield lets the other connections have their turn before this one is read. On a busy node the
// next request has then usually arrived, which spares a failed read and a wait in Go's poller.
//
// Go asks its poller only when no goroutine is ready, or else every 10 ms. Connections that
// always yielded would stay ready for good, and delay those that do wait there.
func (d *directConn) yield() {
	d.reads++
	if d.reads%yieldPeriod != 0 {
		runtime.Gosched()
	}
}

// fill waits for the next request, for up to the idle timeout. The socket's deadline is
// moved only when it passes, and not for every request.
func (d *directConn) fill() error {
	if len(d.unread) > 0 {
		d.pending, d.unread = d.unread, nil
		return nil
	}
	if d.deadlineMoved.Load() {
		d.deadlineMoved.Store(false)
		d.deadline = time.Time{}
	}
	d.yield()
	limit := time.Now().Add(cmp.Or(d.s.IdleTimeout, forever))
	for {
		if d.deadline.IsZero() {
			d.deadline = limit
			_ = d.SetReadDeadline(limit) // on a closed socket, the read reports it
		}
		n, err := d.receiver.Readv(d.buffer[:])
		if !errors.Is(err, os.ErrDeadlineExceeded) || d.deadline.Equal(limit) {
			d.pending = d.buffer[0][:n]
			return err
		}
		d.deadline = time.Time{}
	}
}

// returnListener is the listener through which net/http gets connections back. Their memory is
// counted already.
type returnListener struct {
	addr   net.Addr
	conns  chan net.Conn
	ctx    context.Context // ends at Close
	cancel context.CancelFunc
}

func newReturnListener(addr net.Addr) *returnListener {
	l := &returnListener{addr: addr, conns: make(chan net.Conn)}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	return l
}

// add reports false if the listener is closed.
func (l *returnListener) add(nc net.Conn) bool {
	select {
	case l.conns <- nc:
		return true
	case <-l.ctx.Done():
		return false
	}
}

func (l *returnListener) Accept() (net.Conn, error) {
	select {
	case nc := <-l.conns:
		return nc, nil
	case <-l.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (l *returnListener) Close() error {
	l.cancel()
	return nil
}

func (l *returnListener) Addr() net.Addr { return l.addr }
