package httpserver

import (
	"context"
	"errors"
	"io"
	"net/http"
	"runtime/debug"
	"strconv"
	"time"

	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/store/budget"
)

// Exchange is one request and its response. Once Serve has returned, it is used for the
// next, and so are the request and both headers.
type Exchange struct {
	Response http.ResponseWriter
	Request  *http.Request
	Start    time.Time
	// Reservation covers the heap that the request uses. It is given back when the request ends.
	Reservation governor.Reservation
	// The front end sets Key, and for S3 Bucket, for the access log. Without them it shows the path.
	Bucket, Key string

	conn     *conn
	pace     budget.Pace // of the request's body
	received int64       // bytes of it
}

// Context ends when the client has gone. Unlike the request's own, it outlasts a half-close.
func (x *Exchange) Context() context.Context { return x.conn.ctx }

// Shed closes the connection to free its memory. Any goroutine may call it.
func (x *Exchange) Shed() { x.conn.shed() }

// Abort ends a response that has begun and cannot be finished. It closes the connection, so
// that the client cannot take the part for the whole, and does not return.
func (x *Exchange) Abort(cause error) {
	x.conn.s.Logger.Debug("a response broke off", "error", cause)
	panic(http.ErrAbortHandler)
}

// ChargeMetadata charges for a value's metadata, which the response's header is about to contain.
// entries is the number of the user's entries, and size the encoded length. If there is no memory
// for it, the request is aborted.
func (x *Exchange) ChargeMetadata(entries, size int) {
	if size > 0 && !x.conn.chargeMetadata(entries, size) {
		panic(http.ErrAbortHandler)
	}
}

// Send sends a whole response. A failed write means that the client is gone, and net/http
// closes the connection.
func (x *Exchange) Send(a Answer) {
	x.Response.Header().Set("Content-Type", a.ContentType)
	x.Response.Header().Set("Content-Length", strconv.Itoa(len(a.Body)))
	x.Response.WriteHeader(a.Status)
	_, _ = io.WriteString(x.Response, a.Body)
}

// Set sets a field of the response, under the name as it is spelled.
func (x *Exchange) Set(name, value string) {
	if w, direct := x.Response.(*response); !direct || !w.set(name, value) {
		x.Response.Header()[name] = []string{value}
	}
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c := r.Context().Value(connKey{}).(*conn)
	if s.takeOver(c, w, r) {
		return
	}
	defer s.Transfers.Begin().End()
	defer c.watchClient(r.Context())()
	s.serve(&Exchange{Response: w, Request: r, conn: c, Start: time.Now()})
}

// serve answers a request, whether net/http has its connection or not.
func (s *Server) serve(x *Exchange) {
	w, r := x.Response, x.Request
	x.conn.handled = true
	x.Reservation = x.conn.account.NewReservation()
	defer x.Reservation.Set(0)
	defer x.logPanic()
	if !x.conn.chargeParsed(r) {
		panic(http.ErrAbortHandler)
	}
	// net/http sends 100 Continue only if the body is not empty. If botocore gets a final answer
	// in its place, it takes that for the next request's answer too, and then waits for ever.
	if r.ContentLength == 0 && r.ProtoAtLeast(1, 1) && len(r.Header["Expect"]) > 0 {
		w.WriteHeader(http.StatusContinue)
	}
	// When memory is low, closing the connection gives waiting clients their turn. When the node
	// is stopping, it sends this client to another node.
	if s.Governor.LowOnMemory() || s.Transfers.Stopping() || s.closing.Err() != nil {
		w.Header().Set("Connection", "close")
	}
	if r.ContentLength != 0 { // net/http reads what is left of a body after the handler
		x.conn.allowRead(s.StallTimeout)
	}
	x.Set("X-Content-Type-Options", "nosniff")
	if s.AccessLog.On() {
		s.serveLogged(x)
	} else {
		s.front.Serve(x)
	}
}

// logPanic, when deferred, reports a panic. The connection is then closed.
func (x *Exchange) logPanic() {
	p := recover()
	if p == nil {
		return
	}
	if err, ok := p.(error); !ok || !errors.Is(err, http.ErrAbortHandler) {
		x.conn.s.Requests.Panics.Add(1)
		x.conn.s.Logger.Error("a request panicked: closing its connection", "panic", p, "stack", string(debug.Stack()))
	}
	panic(http.ErrAbortHandler)
}
