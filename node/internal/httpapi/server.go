// Package httpapi is the HTTP front end: values under /cache/, and the pages that operators
// read. It turns requests into calls of the coordinator and keeps no state of its own. Package
// httpserver owns the connections.
//
// exchange.route, in this file, leads to all handlers. A handler that fails before it has sent
// anything returns an error, and exchange.fail turns that into a status. Once a response has
// begun, a handler that fails calls Abort, so that a part cannot pass for the whole.
package httpapi

import (
	"encoding/json"
	"errors"
	"net"
	"net/http"
	"net/http/pprof"
	"strings"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/cluster"
	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/httpserver"
	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/statuspage"
	"github.com/elcache/elcache/node/internal/telemetry"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Options configures the HTTP interface.
type Options struct {
	httpserver.Options
	Store       *store.Store
	Cluster     *cluster.Cluster
	Coordinator *coordinator.Coordinator
	Guard       *auth.Guard
	Reporter    *telemetry.Reporter
	Pprof       bool
}

// frontend is the interface as httpserver sees it.
type frontend struct{ Options }

// Start serves l, which closing the server closes.
func Start(o Options, l net.Listener) *httpserver.Server {
	o.API = "http"
	return httpserver.Start(o.Options, &frontend{o}, l)
}

// exchange is one request and its response.
type exchange struct {
	*frontend
	*httpserver.Exchange
	w http.ResponseWriter
	r *http.Request
}

func (f *frontend) Serve(e *httpserver.Exchange) {
	x := &exchange{frontend: f, Exchange: e, w: e.Response, r: e.Request}
	if err := x.route(); err != nil {
		x.fail(err)
	}
}

func (*frontend) Overloaded(reason string) httpserver.Answer {
	return text(http.StatusServiceUnavailable, reason)
}

// route does without ServeMux, which would clean the paths that are keys.
func (x *exchange) route() error {
	path, method := x.r.URL.Path, x.r.Method
	if key, ok := strings.CutPrefix(path, "/cache/"); ok {
		x.Key = key
		value := []byte(key)
		if hub := x.forHub(value); hub != nil {
			return hub.serve()
		}
		return x.serveValue(value)
	}
	if x.Pprof && strings.HasPrefix(path, "/debug/pprof/") {
		return x.serveProfile(strings.TrimPrefix(path, "/debug/pprof/"))
	}
	if path == "/top" || path == "/history" {
		return x.serveActivity(path)
	}
	serve, public := x.page(path)
	if serve == nil {
		return wire.Errorf(wire.CodeNotFound, "no such page: values are under /cache/")
	}
	if method != http.MethodGet && method != http.MethodHead {
		return x.notAllowed("GET, HEAD")
	}
	if !public {
		if err := x.authorizeNode(wire.AccessRead); err != nil {
			return err
		}
		if err := x.Reservation.Await(x.Context(), x.Reporter.Footprint()); err != nil {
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
		return func() { x.Send(x.Probe(path)) }, true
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

// Probe answers /health and /ready.
func (f *frontend) Probe(path string) httpserver.Answer {
	switch path {
	case "/health":
		if err := f.Store.Health(); err != nil {
			return text(http.StatusOK, "degraded: disk: "+err.Error())
		}
		return text(http.StatusOK, "ok")
	case "/ready":
		if f.Transfers.Stopping() {
			f.Transfers.Probed()
			return text(http.StatusServiceUnavailable, "not ready: this node is stopping")
		}
		if !f.Cluster.Ready() {
			return text(http.StatusServiceUnavailable, "not ready: this node is still joining its cluster, or is leaving it")
		}
		f.Transfers.Probed()
		return text(http.StatusOK, "ready")
	}
	return httpserver.Answer{}
}

func (x *exchange) serveProfile(name string) error {
	if err := x.authorizeNode(wire.AccessWrite); err != nil {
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

func text(status int, line string) httpserver.Answer {
	return httpserver.Answer{Status: status, ContentType: "text/plain; charset=utf-8", Body: line + "\n"}
}

func writeJSON[T *telemetry.Stats | *telemetry.Nodes | *checkBody](x *exchange, body T) {
	x.w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(x.w).Encode(body) // the client is gone, and net/http closes the connection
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
	x.Requests.Failed(code)
	x.Send(text(status, err.Error()))
}
