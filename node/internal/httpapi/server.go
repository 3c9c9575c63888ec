// Package httpapi serves the HTTP interface: values under /cache/, and the pages
// that operators read.
package httpapi

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/pprof"
	"runtime/debug"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/cluster"
	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/statuspage"
	"github.com/elcache/elcache/node/internal/telemetry"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/wire"
)

// Options configures a Server.
type Options struct {
	Store       *store.Store
	Cluster     *cluster.Cluster
	Coordinator *coordinator.Coordinator
	Governor    *governor.Governor
	Guard       *auth.Guard
	Reporter    *telemetry.Reporter
	// Hosts are the names, beside localhost, that a loopback listener answers to.
	Hosts                     []string
	TLS                       *tls.Config // nil for plain HTTP
	Pprof                     bool
	IdleTimeout, StallTimeout time.Duration
	Logger                    *slog.Logger
}

// Server serves one listener.
type Server struct {
	Options
	requests *telemetry.Requests
	loopback bool
	origins  *http.CrossOriginProtection
	http     *http.Server
	cancel   context.CancelFunc
	running  sync.WaitGroup // the accept loops and every connection
}

// maxHeaderBytes leaves room for the longest key, all of it percent-encoded.
const maxHeaderBytes = 32 << 10

// Start serves l, which Close closes.
func Start(o Options, l net.Listener) *Server {
	s := &Server{Options: o, requests: o.Reporter.Requests, origins: http.NewCrossOriginProtection()}
	if addr, ok := l.Addr().(*net.TCPAddr); ok {
		s.loopback = addr.IP.IsLoopback()
	}
	ctx, cancel := context.WithCancel(context.Background())
	s.cancel = cancel
	s.http = &http.Server{
		Handler: s, MaxHeaderBytes: maxHeaderBytes, ReadHeaderTimeout: o.StallTimeout, IdleTimeout: o.IdleTimeout,
		ErrorLog:    slog.NewLogLogger(o.Logger.Handler(), slog.LevelDebug), // clients' own faults, such as bad handshakes
		BaseContext: func(net.Listener) context.Context { return ctx },
		ConnContext: func(ctx context.Context, nc net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, unwrap(nc))
		},
		ConnState: func(nc net.Conn, state http.ConnState) { unwrap(nc).enter(state) },
	}
	waiting := newQueue(l.Addr())
	front := &listener{Listener: l, s: s, ctx: ctx, queue: waiting, places: newPlaces(o.Governor.Budget.Requests)}
	for _, l := range []net.Listener{front, waiting} {
		s.running.Go(func() {
			if err := s.http.Serve(l); !errors.Is(err, http.ErrServerClosed) {
				o.Logger.Error("the HTTP server has stopped", "error", err)
			}
		})
	}
	return s
}

// Close gives the requests under way until ctx ends, then closes everything and
// waits until no handler is left.
func (s *Server) Close(ctx context.Context) error {
	err := s.http.Shutdown(ctx)
	if ctx.Err() != nil {
		err = s.http.Close()
	}
	s.cancel()
	s.running.Wait()
	return err
}

// exchange is one request and its response.
type exchange struct {
	*Server
	w     http.ResponseWriter
	r     *http.Request
	conn  *conn
	start time.Time
	held  governor.Holding
	pace  budget.Pace // of the request's body

	// The values of the response's usual fields, which would take an allocation each.
	fields     [12]string
	usedFields int
}

// set sets a field of the response, under the name as it is spelled.
func (x *exchange) set(name, value string) {
	i := x.usedFields
	if i == len(x.fields) {
		x.w.Header()[name] = []string{value}
		return
	}
	x.fields[i], x.usedFields = value, i+1
	x.w.Header()[name] = x.fields[i : i+1 : i+1]
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x := &exchange{Server: s, w: w, r: r, conn: r.Context().Value(connKey{}).(*conn), start: time.Now()}
	x.conn.handled = true
	x.held = x.conn.account.Hold()
	defer x.held.Set(0)
	defer x.logPanic()
	if !x.conn.chargeParsed(r) {
		panic(http.ErrAbortHandler)
	}
	defer x.conn.watchClient(r.Context())()
	if s.Governor.Tight() { // so that clients who wait to connect get their turn
		w.Header().Set("Connection", "close")
	}
	if r.ContentLength != 0 { // net/http reads what is left of a body after the handler
		x.conn.allowRead(s.StallTimeout)
	}
	x.set("X-Content-Type-Options", "nosniff")
	if err := x.route(); err != nil {
		x.fail(err)
	}
}

// logPanic, when deferred, reports a panic. net/http then closes the connection.
func (x *exchange) logPanic() {
	p := recover()
	if p == nil {
		return
	}
	if err, ok := p.(error); !ok || !errors.Is(err, http.ErrAbortHandler) {
		x.requests.Panics.Add(1)
		x.Logger.Error("a request panicked: closing its connection", "panic", p, "stack", string(debug.Stack()))
	}
	panic(http.ErrAbortHandler)
}

// route does without ServeMux, which would clean the paths that are keys.
func (x *exchange) route() error {
	path, method := x.r.URL.Path, x.r.Method
	if key, ok := strings.CutPrefix(path, "/cache/"); ok {
		return x.serveValue([]byte(key))
	}
	if x.Pprof && strings.HasPrefix(path, "/debug/pprof/") {
		return x.serveProfile(strings.TrimPrefix(path, "/debug/pprof/"))
	}
	serve, public := x.page(path)
	if serve == nil {
		return wire.Errorf(wire.CodeNotFound, "no such page: values are under /cache/")
	}
	if method != http.MethodGet && method != http.MethodHead {
		return x.notAllowed("GET, HEAD")
	}
	if !public {
		if err := x.authorize(wire.AccessRead); err != nil {
			return err
		}
		if err := x.held.Await(x.conn.ctx, x.Reporter.Footprint()); err != nil {
			return err
		}
	}
	x.w.Header().Set("Cache-Control", "no-store")
	serve()
	return nil
}

func (x *exchange) page(path string) (serve func(), public bool) {
	switch path {
	case "/":
		return func() { statuspage.Serve(x.w) }, false
	case "/health", "/ready":
		return func() { x.text(x.probeAnswer(path)) }, true
	case "/stats":
		return func() { writeJSON(x, x.Reporter.Stats()) }, false
	case "/cluster":
		return func() { writeJSON(x, x.Reporter.Nodes()) }, false
	case "/metrics":
		return func() {
			x.w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
			x.Reporter.WritePrometheus(x.w)
		}, false
	}
	return nil, false
}

// probeAnswer returns the status and text of /health or /ready, and 0 for any other path.
func (s *Server) probeAnswer(path string) (status int, line string) {
	switch path {
	case "/health":
		if err := s.Store.Health(); err != nil {
			return http.StatusOK, "degraded: disk: " + err.Error()
		}
		return http.StatusOK, "ok"
	case "/ready":
		if !s.Cluster.Ready() {
			return http.StatusServiceUnavailable, "not ready: this node is still joining its cluster, or is leaving it"
		}
		return http.StatusOK, "ready"
	}
	return 0, ""
}

func (x *exchange) serveProfile(name string) error {
	if err := x.authorize(wire.AccessWrite); err != nil {
		return err
	}
	switch name {
	case "profile":
		pprof.Profile(x.w, x.r)
	case "trace":
		pprof.Trace(x.w, x.r)
	default:
		pprof.Index(x.w, x.r)
	}
	return nil
}

// A failed write means that the client is gone, and net/http closes the connection.

func (x *exchange) text(status int, line string) {
	x.w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	x.w.Header().Set("Content-Length", strconv.Itoa(len(line)+1))
	x.w.WriteHeader(status)
	_, _ = fmt.Fprintln(x.w, line)
}

func writeJSON[T *telemetry.Stats | *telemetry.Nodes | *checked](x *exchange, body T) {
	x.w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(x.w).Encode(body)
}

// statusError is an error whose status does not follow from its code.
type statusError struct {
	error
	status int
}

func (e statusError) Unwrap() error { return e.error }

func (x *exchange) notAllowed(allow string) error {
	x.w.Header().Set("Allow", allow)
	return wire.Errorf(wire.CodeUnsupported, "%s is not allowed here, only %s", x.r.Method, allow)
}

func (x *exchange) fail(err error) {
	code := wire.CodeOf(err)
	status := map[wire.Code]int{
		wire.CodeNotFound: http.StatusNotFound, wire.CodeBadRequest: http.StatusBadRequest, wire.CodeUnsupported: http.StatusMethodNotAllowed,
		wire.CodeTooLarge: http.StatusRequestEntityTooLarge, wire.CodePastEnd: http.StatusRequestedRangeNotSatisfiable,
		wire.CodeUnauthorized: http.StatusUnauthorized, wire.CodeUnavailable: http.StatusServiceUnavailable, wire.CodeConflict: http.StatusConflict,
	}[code]
	exact, isExact := errors.AsType[statusError](err)
	switch {
	case isExact:
		status = exact.status
	case coordinator.FailedCondition(err):
		status = http.StatusPreconditionFailed
	case errors.Is(err, origin.ErrFailed):
		status = http.StatusBadGateway
	case errors.Is(err, origin.ErrTimeout):
		status = http.StatusGatewayTimeout
	case status == 0:
		status = http.StatusInternalServerError
		x.Logger.Error("a request failed", "error", err)
	}
	switch h := x.w.Header(); {
	case errors.Is(err, wire.ReasonInDoubt): // a repeat would be a second write
		h.Set("X-ElCache-Outcome", "unknown")
	case status == http.StatusUnauthorized:
		h["Www-Authenticate"] = []string{`Basic realm="ElCache"`, `Bearer realm="ElCache"`}
	case status == http.StatusServiceUnavailable:
		h.Set("Retry-After", "1")
	}
	x.requests.Failed(code)
	x.text(status, err.Error())
}
