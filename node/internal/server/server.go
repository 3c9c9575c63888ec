package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/panjf2000/gnet/v2"

	"github.com/elcache/elcache/node/internal/accesslog"
	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/cluster"
	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/node/internal/pump"
	"github.com/elcache/elcache/node/internal/telemetry"
	"github.com/elcache/elcache/node/internal/transfers"
	"github.com/elcache/elcache/node/internal/workerpool"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Options configures a Server.
type Options struct {
	Store       *store.Store
	Cluster     *cluster.Cluster
	Coordinator *coordinator.Coordinator
	Governor    *governor.Governor
	Splicer     *pump.Splicer
	Guard       *auth.Guard
	Reporter    *telemetry.Reporter
	Transfers   *transfers.Tracker
	AccessLog   *accesslog.Log
	TLS         *TLS // nil for none
	// Interrupt must end the requests that are parked.
	Interrupt func()
	Hash      wire.Hash
	Loops     int
	// IdleTimeout closes a connection that has no access. StallTimeout closes one
	// that is in the middle of a frame, in either direction.
	IdleTimeout, StallTimeout time.Duration
	Logger                    *slog.Logger
}

// Server serves the connections of some listeners.
type Server struct {
	Options
	requests   *telemetry.Requests
	batches    sync.Pool
	frames     sync.Pool // of *[mediumFrame]byte
	acks       sync.Pool
	parked     sync.Pool
	finished   sync.Pool
	workerPool workerpool.Pool
	started    time.Time

	// enrolling keeps the loops running while a connection is handed to one,
	// since gnet would wait for a stopped loop for ever.
	enrolling sync.RWMutex
	loops     *gnet.Client // nil once stopped

	ctx       context.Context
	cancel    context.CancelFunc
	listeners []net.Listener
	acceptors sync.WaitGroup
	running   sync.WaitGroup // connections, and the sweeper

	mu     sync.Mutex
	conns  map[*conn]struct{}
	rounds map[gnet.EventLoop]*round
	hosts  map[netip.Addr]*peerHost
}

// Start serves the listeners, which Close closes.
func Start(o Options, listeners ...net.Listener) (*Server, error) {
	s := &Server{Options: o, requests: o.Reporter.Requests, listeners: listeners, started: time.Now(), conns: map[*conn]struct{}{}, rounds: map[gnet.EventLoop]*round{}, hosts: map[netip.Addr]*peerHost{}}
	s.batches.New = func() any { return &batch{acks: new(acks), probe: coordinator.Probe{Coordinator: o.Coordinator}} }
	s.parked.New = func() any { return new(parked) }
	s.finished.New = func() any { return new(finished) }
	s.frames.New = func() any { return new([mediumFrame]byte) }
	s.acks.New = func() any { return new(acks) }
	// gnet's own listeners stop the engine when file descriptors run out. So this package accepts
	// connections itself, and uses gnet only for its loops. Despite its name, TCPDelay only makes
	// gnet leave the socket alone: package net has set TCP_NODELAY already. Setting it again fails
	// on macOS after a reset, and gnet then leaks its descriptor.
	loops, err := gnet.NewClient(&events{}, gnet.WithNumEventLoop(o.Loops), gnet.WithReadBufferCap(loopBuffer),
		gnet.WithTCPNoDelay(gnet.TCPDelay), gnet.WithLogger(gnetLogger{o.Logger}))
	if err == nil {
		err = loops.Start()
	}
	if err != nil {
		return nil, fmt.Errorf("start the event loops: %w", err)
	}
	s.loops = loops
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.running.Go(s.sweep)
	for _, l := range listeners {
		s.acceptors.Go(func() { s.accept(l) })
	}
	return s, nil
}

// maxEnrolling is how many new connections may wait for a loop at once. If they were handed over
// one at a time, each would wait for a whole pass of a busy loop.
const maxEnrolling = 64

func (s *Server) accept(l net.Listener) {
	slots := make(chan struct{}, maxEnrolling)
	for {
		nc, err := governor.Accept(l, s.Logger)
		if err != nil {
			return
		}
		c := s.admit(nc)
		if c == nil {
			s.Governor.Refused.Add(1)
			refusal := wire.Errorf(wire.CodeUnavailable, "too many connections: raise limits.connections")
			// A new socket has room for this. If it has broken, there is nobody to tell.
			_, _ = nc.Write(appendError(nil, 0, refusal))
			_ = nc.Close()
			continue
		}
		c.remote = nc.RemoteAddr()
		// Unix sockets never use TLS. A handshake takes no slot, so that slow ones cannot hold up
		// other connections.
		if tcp, ok := nc.(*net.TCPConn); ok && s.TLS != nil {
			go func() { s.reportDropped(s.acceptSecure(c, tcp)) }()
			continue
		}
		slots <- struct{}{}
		go func() {
			defer func() { <-slots }()
			s.reportDropped(s.enroll(c, nc))
		}()
	}
}

func (s *Server) reportDropped(err error) {
	if err != nil && !errors.Is(err, net.ErrClosed) {
		s.Logger.Warn("dropped a new connection", "error", err)
	}
}

// enroll hands a socket to a loop, together with one of c's references. It always closes nc,
// because gnet works on a duplicate.
func (s *Server) enroll(c *conn, nc net.Conn) error {
	opens := c.opens.Load()
	defer func() {
		if c.opens.Load() == opens {
			c.unref()
		}
	}()
	s.enrolling.RLock()
	defer s.enrolling.RUnlock()
	// A socket that has been reset has no peer, and gnet would panic on that.
	if s.loops == nil || nc.RemoteAddr() == nil {
		return errors.Join(net.ErrClosed, nc.Close())
	}
	if _, err := s.loops.EnrollContext(nc, c); err != nil {
		return err
	}
	if c.opens.Load() == opens { // gnet does not report this
		return errors.New("the event loop could not watch it")
	}
	return nil
}

// snapshot returns the open connections.
func (s *Server) snapshot() []*conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	conns := make([]*conn, 0, len(s.conns))
	for c := range s.conns {
		conns = append(conns, c)
	}
	return conns
}

// sweep enforces the deadlines of the connections on loops, where gnet has none.
func (s *Server) sweep() {
	tick := time.NewTicker(max(min(s.StallTimeout, s.IdleTimeout, 20*time.Second)/4, time.Millisecond))
	defer tick.Stop()
	for {
		select {
		case now := <-tick.C:
			for _, c := range s.snapshot() {
				if at := c.deadline.Load(); at != 0 && int64(now.Sub(s.started)) > at {
					c.abort()
				}
				c.trim()
			}
		case <-s.ctx.Done():
			return
		}
	}
}

// Close gives the requests under way until ctx ends, then closes everything and
// waits until no goroutine is left.
func (s *Server) Close(ctx context.Context) (err error) {
	for _, l := range s.listeners {
		err = errors.Join(err, l.Close())
	}
	s.acceptors.Wait()
	for _, c := range s.snapshot() {
		for !c.isIdle() && ctx.Err() == nil {
			time.Sleep(2 * time.Millisecond)
		}
	}
	s.enrolling.Lock() // so that Adopt adds no connection from here on
	s.cancel()
	s.enrolling.Unlock()
	s.Interrupt()
	for _, c := range s.snapshot() {
		c.abort()
	}
	s.enrolling.Lock()
	err = errors.Join(err, s.loops.Stop())
	s.loops = nil
	s.enrolling.Unlock()
	s.running.Wait()
	s.workerPool.Close()
	return err
}

// gnetLogger keeps gnet off standard output.
type gnetLogger struct{ log *slog.Logger }

func (l gnetLogger) at(level slog.Level, format string, args []any) {
	l.log.Log(context.Background(), level, "gnet: "+fmt.Sprintf(format, args...))
}

// gnet sends these two to the first logger that it was ever given, which may be
// another node's, and they say nothing of use.
func (gnetLogger) Debugf(string, ...any) {}
func (gnetLogger) Infof(string, ...any)  {}

// gnet warns of an event for a connection that has closed earlier in the same poll. Rounds
// close connections so, and any client can cause it.
func (l gnetLogger) Warnf(format string, args ...any) { l.at(slog.LevelDebug, format, args) }

func (l gnetLogger) Errorf(format string, args ...any) { l.at(slog.LevelError, format, args) }
func (l gnetLogger) Fatalf(format string, args ...any) { l.at(slog.LevelError, format, args) }
