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

// conn is one connection: a client's, a peer's, or one that this node has dialled.
type conn struct {
	s       *Server
	account *governor.Account
	remote  net.Addr // nil if this node has dialled
	ctx     context.Context
	cancel  context.CancelFunc
	// refs counts the reader, the workers and the flusher. The last one closes the
	// socket, so replies still go out after the client has closed its half.
	refs        atomic.Int32
	accountRefs atomic.Int32 // users of the account: one for all of refs, and one for each goroutine of a tunnel
	opens       atomic.Int32 // how often a loop has taken the connection
	slowReads   atomic.Int32 // reads of chunks or of the disk: see prefersGoroutine
	deadline    atomic.Int64 // for the next read on a loop, counted from the server's start; 0 is none

	// These belong to the reader, be it a loop or a goroutine.
	grant       *auth.Grant
	notPeer     error // why its TLS certificate, or the lack of one, is not a peer's
	challenge   wire.Nonce
	carry       []byte // input left over from the last read
	round       *round // of its loop
	gathered    bool   // the round has input from this connection
	leavingLoop bool   // the loop must close its own descriptor
	detaching   bool   // and a goroutine then takes over reading

	// fd is the descriptor to write to. At first it is gnet's own. Before another goroutine uses
	// it, it is replaced by a duplicate: gnet may close its own at any time, and the number could
	// then belong to another client.
	fd          int
	mu          sync.Mutex
	loop        gnet.Conn // nil while detached
	duplicated  bool      // fd is the duplicate
	file        *os.File  // fd under Go's poller, once something has had to wait for it
	pump        *pump.Pump
	closed      bool
	closeTunnel func() // nil without TLS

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
	c.writeLock = make(chan struct{}, 1)
	_, _ = rand.Read(c.challenge[:]) // documented never to fail
	c.refs.Store(1)
	c.accountRefs.Store(1)
	s.running.Add(1)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.conns[c] = struct{}{}
	return c
}

// unref drops a reference. The last one closes the socket.
func (c *conn) unref() {
	if c.refs.Add(-1) > 0 {
		return
	}
	c.cancel()
	c.mu.Lock()
	c.closed = true
	var err error
	if c.file != nil {
		c.pump.BeforeClose()
		err = c.file.Close()
	} else if c.duplicated {
		err = unix.Close(c.fd)
	}
	c.mu.Unlock()
	if err != nil {
		c.s.Logger.Debug("closing a connection failed", "error", err)
	}
	if c.session != nil {
		c.session.Close()
	}
	c.unrefAccount()
}

// unrefAccount drops a user of the account. The last one removes the connection from the server.
func (c *conn) unrefAccount() {
	if c.accountRefs.Add(-1) > 0 {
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
	if c.closeTunnel != nil {
		c.closeTunnel()
	}
	// Either call fails only if the connection is already on its way out.
	if c.duplicated && !c.closed {
		_ = unix.Shutdown(c.fd, unix.SHUT_RDWR)
	}
	if c.loop != nil {
		_ = c.loop.Close()
	}
}

// abortWith is abort, and logs the reason.
func (c *conn) abortWith(err error) {
	if c.ctx.Err() == nil {
		c.s.Logger.Debug("closing a connection", "reason", err)
	}
	c.abort()
}

// dupFD makes fd safe for other goroutines, by duplicating it once. If that fails, it aborts the
// connection and reports false.
func (c *conn) dupFD() bool {
	c.mu.Lock()
	if !c.duplicated && c.ctx.Err() != nil { // an earlier try has failed, and the loop may have closed fd
		c.mu.Unlock()
		return false
	}
	var err error
	if !c.duplicated {
		var fd int
		fd, err = c.loop.Dup()
		if err == nil {
			c.fd, c.duplicated = fd, true
		}
	}
	c.mu.Unlock()
	if err != nil {
		c.s.Logger.Warn("closing a connection for want of a file descriptor", "error", err)
		c.abort()
	}
	return err == nil
}

// dupSocket is dupFD for a socket that no loop has yet. If it fails, it closes the socket.
func (c *conn) dupSocket(socket net.Conn) (err error) {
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
		c.duplicated = err == nil
	}
	if err != nil {
		return errors.Join(err, socket.Close())
	}
	return nil
}

// endOfInput is called when nothing more will be read. A client that has closed only its sending
// half still gets its replies. A stream to a peer is cancelled, since no reply can arrive on it
// any more.
func (c *conn) endOfInput() {
	if c.replies != nil {
		c.cancel()
	}
}

// pollable returns the duplicated socket in forms that a goroutine can wait on. They are made only
// when first needed, because from then on Go's poller wakes for every packet, as well as gnet's.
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

// spawn runs do on a goroutine that has a reference. The caller must have called dupFD.
func (c *conn) spawn(do func()) {
	c.refs.Add(1)
	c.s.workerPool.Run(func() {
		defer c.unref()
		defer c.recoverPanic()
		do()
	})
}

// survive, when deferred, confines a panic to the connection.
func (c *conn) recoverPanic() {
	if p := recover(); p != nil {
		c.s.requests.Panics.Add(1)
		c.s.Logger.Error("a request panicked: closing its connection", "panic", p, "stack", string(debug.Stack()))
		c.abort()
	}
}

// isIdle reports whether no request is running and no reply is waiting.
func (c *conn) isIdle() bool { return c.workers.Load() == 0 && c.unsent.Load() == 0 }

// readTimeout returns how long the next byte may take, or 0 for no limit. Only a connection
// without any access times out between frames.
func (c *conn) readTimeout(inFrame bool) time.Duration {
	switch {
	case inFrame:
		return c.s.StallTimeout
	case c.grant.Most() == wire.AccessNone:
		return c.s.IdleTimeout
	}
	return 0
}
