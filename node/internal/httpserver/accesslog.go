package httpserver

import (
	"cmp"
	"io"
	"net/http"
	"slices"
	"strconv"

	"github.com/elcache/elcache/node/internal/accesslog"
)

// recorder records the status and the size of a response, for the access log.
type recorder struct {
	http.ResponseWriter
	status int
	sent   int64
	ended  bool // the front end has returned, and has not broken the response off
}

func (r *recorder) Unwrap() http.ResponseWriter { return r.ResponseWriter }

func (r *recorder) WriteHeader(status int) {
	if r.status < http.StatusOK {
		r.status = status
	}
	r.ResponseWriter.WriteHeader(status)
}

func (r *recorder) Write(p []byte) (int, error) {
	n, err := r.ResponseWriter.Write(p)
	r.sent += int64(n)
	return n, err
}

// ReadFrom keeps net/http's own, on which sendValue depends.
func (r *recorder) ReadFrom(src io.Reader) (int64, error) {
	n, err := r.ResponseWriter.(io.ReaderFrom).ReadFrom(src)
	r.sent += n
	return n, err
}

func (s *Server) serveLogged(x *Exchange) {
	r, req := &recorder{ResponseWriter: x.Response}, x.Request
	x.Response = r
	defer func() {
		e := accesslog.Entry{
			Start: x.Start, Client: req.RemoteAddr, API: s.API, Op: operation(req), Key: cmp.Or(x.Key, req.URL.Path),
			Status: strconv.Itoa(cmp.Or(r.status, http.StatusOK)), Received: x.received, Aborted: !r.ended,
		}
		if x.Bucket != "" {
			e.Key = x.Bucket + "/" + x.Key
		}
		if req.Method != http.MethodHead {
			e.Sent = r.sent
		}
		s.AccessLog.Add(&e)
	}()
	s.front.Serve(x)
	r.ended = true
}

// operation returns the method, with the first parameter that changes its meaning. The
// rest of a query is left out, since it may hold a signature.
func operation(r *http.Request) string {
	query := r.URL.Query()
	known := []string{"list", "list-type", "prefix", "check", "append", "tier", "uploads", "partNumber", "uploadId", "delete"}
	if i := slices.IndexFunc(known, query.Has); i >= 0 {
		return r.Method + "?" + known[i]
	}
	return r.Method
}
