package server

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/panjf2000/gnet/v2"
	"golang.org/x/sys/unix"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/node/internal/pump"
	"github.com/elcache/elcache/wire"
)

// conn is one client's connection.
type conn struct {
	s       *Server
	account *governor.Account
	remote  net.Addr // nil if this node has dialled
	ctx     context.Context
	cancel  context.CancelFunc
	// refs counts the reader, the workers and the flusher. The last one closes the
	// socket, so replies still go out after the client has closed its half.
	refs     atomic.Int32
	holders  atomic.Int32 // of the account: the references together, and a tunnel's goroutines
	opens    atomic.Int32 // times that a loop took it
	deadline atomic.Int64 // time since the server started, or 0; only while on a loop

	// These belong to the reader, be it a loop or a goroutine.
	grant     *auth.Grant
	stranger  error // why its certificate, or lack of one, rules out a peer
	challenge wire.Nonce
	carry     []byte // the start of a small frame
	round     *round // of its loop
	gathered  bool   // that has input of it
	leaving   bool   // the loop is to close its side
	detaching bool   // and a goroutine to take over

	// fd is for writing. It is gnet's own until another goroutine needs it, and
	// from then on a duplicate, which gnet's closing cannot free for reuse.
	fd        int
	mu        sync.Mutex
	loop      gnet.Conn // nil while detached
	shared    bool      // fd is the duplicate
	file      *os.File  // fd under Go's poller, once something has had to wait for it
	pump      *pump.Pump
	closed    bool
	cutTunnel func() // nil without TLS

	output
	order
	finishing
	peering
	workers    atomic.Int32
	workerDone chan struct{}
}

// newConn returns a connection with one reference, or nil if there are too many.
func (s *Server) newConn(open func(closeConn func()) *governor.Account) *conn {
	c := &conn{s: s, grant: s.Guard.Anonymous(), workerDone: make(chan struct{}, 1)}
	c.ctx, c.cancel = context.WithCancel(s.ctx)
	c.account = open(c.abort)
	if c.account == nil {
		c.cancel()
		return nil
	}
	c.turn = make(chan struct{}, 1)
	_, _ = rand.Read(c.challenge[:]) // documented never to fail
	c.refs.Store(1)
	c.holders.Store(1)
	s.running.Add(1)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.conns[c] = struct{}{}
	return c
}

func (c *conn) unref() {
	if c.refs.Add(-1) > 0 {
		return
	}
	c.cancel()
	c.mu.Lock()
	c.closed = true
	var err error
	if c.file != nil {
		c.pump.Settle()
		err = c.file.Close()
	} else if c.shared {
		err = unix.Close(c.fd)
	}
	c.mu.Unlock()
	if err != nil {
		c.s.Logger.Debug("closing a connection failed", "error", err)
	}
	if c.session != nil {
		c.session.Close()
	}
	c.release()
}

func (c *conn) release() {
	if c.holders.Add(-1) > 0 {
		return
	}
	c.account.Close()
	c.s.mu.Lock()
	delete(c.s.conns, c)
	c.leaveHost()
	c.s.mu.Unlock()
	c.s.running.Done()
}

// abort makes everything that uses the connection fail soon. It never blocks.
func (c *conn) abort() {
	c.cancel()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cutTunnel != nil {
		c.cutTunnel()
	}
	// Either call fails only if the connection is already on its way out.
	if c.shared && !c.closed {
		_ = unix.Shutdown(c.fd, unix.SHUT_RDWR)
	}
	if c.loop != nil {
		_ = c.loop.Close()
	}
}

// drop aborts the connection for a reason that is not the client's own doing.
func (c *conn) drop(err error) {
	if c.ctx.Err() == nil {
		c.s.Logger.Debug("closing a connection", "reason", err)
	}
	c.abort()
}

// share makes fd safe for other goroutines. If that fails, it aborts.
func (c *conn) share() bool {
	c.mu.Lock()
	if !c.shared && c.ctx.Err() != nil { // an earlier try has failed, and the loop may have let go
		c.mu.Unlock()
		return false
	}
	var err error
	if !c.shared {
		var fd int
		if fd, err = c.loop.Dup(); err == nil {
			c.fd, c.shared = fd, true
		}
	}
	c.mu.Unlock()
	if err != nil {
		c.s.Logger.Warn("closing a connection for want of a file descriptor", "error", err)
		c.abort()
	}
	return err == nil
}

// shareSocket is share for a socket that no loop has yet. It closes that if it fails.
func (c *conn) shareSocket(socket net.Conn) (err error) {
	var raw syscall.RawConn
	if s, ok := socket.(syscall.Conn); ok {
		raw, err = s.SyscallConn()
	} else {
		err = fmt.Errorf("a %T is no socket", socket)
	}
	if err == nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		var dupErr error
		err = raw.Control(func(fd uintptr) { c.fd, dupErr = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
		err = errors.Join(err, dupErr)
		c.shared = err == nil
	}
	if err != nil {
		return errors.Join(err, socket.Close())
	}
	return nil
}

// endOfInput is called when nothing more will be read. A client still gets its replies,
// but a stream whose peer has closed it will get no more.
func (c *conn) endOfInput() {
	if c.replies != nil {
		c.cancel()
	}
}

// pollable returns the shared socket in a form that can be waited for. That is
// put off until needed, because Go's poller then wakes for every packet too.
func (c *conn) pollable() (_ *os.File, _ *pump.Pump, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.file == nil {
		c.file = os.NewFile(uintptr(c.fd), "elca")
	}
	if c.pump == nil {
		c.pump, err = pump.New(c.file, c.account, c.s.Splicer, c.s.StallTimeout)
	}
	return c.file, c.pump, err
}

// spawn runs do on a goroutine that holds a reference. The socket must be shared.
func (c *conn) spawn(do func()) {
	c.refs.Add(1)
	c.s.workerPool.Run(func() {
		defer c.unref()
		defer c.survive()
		do()
	})
}

// survive, when deferred, confines a panic to the connection.
func (c *conn) survive() {
	if p := recover(); p != nil {
		c.s.requests.Panics.Add(1)
		c.s.Logger.Error("a request panicked: closing its connection", "panic", p, "stack", string(debug.Stack()))
		c.abort()
	}
}

// quiet reports whether no request is running and no reply is waiting.
func (c *conn) quiet() bool { return c.workers.Load() == 0 && c.unsent.Load() == 0 }

// patience returns how long the next byte may take, or 0 for ever.
func (c *conn) patience(inFrame bool) time.Duration {
	switch {
	case inFrame:
		return c.s.StallTimeout
	case c.grant.Most() == wire.AccessNone:
		return c.s.IdleTimeout
	}
	return 0
}
