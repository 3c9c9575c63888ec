package httpserver

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/elcache/elcache/node/internal/accesslog"
	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/node/internal/pump"
	"github.com/elcache/elcache/node/internal/telemetry"
	"github.com/elcache/elcache/node/internal/transfers"
)

// Options configures a Server.
type Options struct {
	Governor  *governor.Governor
	Splicer   *pump.Splicer
	Requests  *telemetry.Requests
	Transfers *transfers.Tracker
	AccessLog *accesslog.Log
	// API names the front end in the access log.
	API string
	// Hosts are the names, beside localhost, that a loopback listener answers to.
	Hosts                     []string
	TLS                       *tls.Config // nil for plain HTTP
	IdleTimeout, StallTimeout time.Duration
	Logger                    *slog.Logger
}

// Frontend answers the requests of a Server.
type Frontend interface {
	// Serve answers one request.
	Serve(x *Exchange)
	// Probe returns the answer to a GET of a health check's path, and a zero Answer for any
	// other path. It is asked for connections that there is no room to serve.
	Probe(path string) Answer
	// Overloaded returns the answer to the other requests on those connections.
	Overloaded(reason string) Answer
}

// Answer is a short, whole response.
type Answer struct {
	Status            int
	ContentType, Body string
}

// Server serves one listener.
type Server struct {
	Options
	front    Frontend
	loopback bool
	origins  *http.CrossOriginProtection
	http     *http.Server
	cancel   context.CancelFunc
	running  sync.WaitGroup // the accept loops and every connection

	direct     sync.WaitGroup // the connections that have been taken from net/http
	returned   *returnListener
	closing    context.Context // ends when Close is called
	beginClose context.CancelFunc
}

// maxHeaderBytes leaves room for the longest key, all of it percent-encoded.
const maxHeaderBytes = 32 << 10

// Start serves l, which Close closes.
func Start(o Options, front Frontend, l net.Listener) *Server {
	s := &Server{Options: o, front: front, origins: http.NewCrossOriginProtection()}
	if addr, ok := l.Addr().(*net.TCPAddr); ok {
		s.loopback = addr.IP.IsLoopback()
	}
	ctx, cancel := context.WithCancel(context.Background())
	s.cancel, s.returned = cancel, newReturnListener(l.Addr())
	s.closing, s.beginClose = context.WithCancel(context.Background())
	s.http = &http.Server{
		Handler: s, MaxHeaderBytes: maxHeaderBytes, ReadHeaderTimeout: o.StallTimeout, IdleTimeout: o.IdleTimeout,
		ErrorLog:    slog.NewLogLogger(o.Logger.Handler(), slog.LevelDebug), // clients' own faults, such as bad handshakes
		BaseContext: func(net.Listener) context.Context { return ctx },
		ConnContext: func(ctx context.Context, nc net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, unwrap(nc))
		},
		ConnState: func(nc net.Conn, state http.ConnState) { unwrap(nc).setState(state) },
	}
	waiting := newQueue(l.Addr())
	accepting := &listener{Listener: l, s: s, ctx: ctx, queue: waiting, screenSlots: newScreenSlots(o.Governor.Budget.Requests)}
	for _, l := range []net.Listener{accepting, waiting, s.returned} {
		s.running.Go(func() {
			if err := s.http.Serve(l); !errors.Is(err, http.ErrServerClosed) {
				o.Logger.Error("the HTTP server has stopped", "error", err)
			}
		})
	}
	return s
}

// Close gives the requests under way until ctx ends, then closes everything and
// waits until no handler is left. It may be called again.
func (s *Server) Close(ctx context.Context) error {
	s.beginClose()
	err := s.http.Shutdown(ctx)
	if ctx.Err() != nil {
		err = s.http.Close()
	} else {
		defer context.AfterFunc(ctx, s.cancel)()
		s.direct.Wait()
	}
	s.cancel()
	s.running.Wait()
	return err
}
