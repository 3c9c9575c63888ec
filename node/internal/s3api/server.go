package s3api

import (
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/httpserver"
	"github.com/elcache/elcache/node/internal/s3api/signature"
	"github.com/elcache/elcache/store"
)

// Options configures the S3 front end.
type Options struct {
	httpserver.Options
	Store       *store.Store
	Coordinator *coordinator.Coordinator
	Guard       *auth.Guard
	// AnyBucket makes every valid name a bucket without an origin, even if no pool has it.
	AnyBucket bool
	// UploadTTL is how long a multipart upload lasts without a new part.
	UploadTTL time.Duration
}

// frontend is the API as httpserver sees it.
type frontend struct {
	Options
	buckets []string // those that pools have, in order
	keys    signature.Keys
}

// Start serves l, which closing the server closes.
func Start(o Options, l net.Listener) *httpserver.Server {
	o.API = "s3"
	return httpserver.Start(o.Options, &frontend{Options: o, buckets: bucketsOf(o.Store.Pools())}, l)
}

// request is one request and its response.
type request struct {
	*frontend
	*httpserver.Exchange
	w http.ResponseWriter
	r *http.Request

	// bucket is empty in a request to the service, and name in one to a bucket.
	bucket, name string
	// query holds the operation's parameters. Those of a presigned URL's signature are
	// gone, and the ones that stand for x-amz headers have moved to r.Header.
	query url.Values

	grant *auth.Grant
	// seed is for checking a body's signed chunks. It is nil unless a token's signature
	// of version 4 has been verified.
	seed *signature.Seed
	// unverified is why the request's signature, if it has one, has given it no access.
	unverified error
}

func (f *frontend) Serve(e *httpserver.Exchange) {
	x := &request{frontend: f, Exchange: e, w: e.Response, r: e.Request}
	f.Requests.S3.Began(e.Request.Method)
	if err := x.serve(); err != nil {
		x.fail(err)
	}
}

// Probe answers no health check, because on this port /health would be a bucket.
func (*frontend) Probe(string) httpserver.Answer { return httpserver.Answer{} }

func (*frontend) Overloaded(reason string) httpserver.Answer {
	return (&apiError{http.StatusServiceUnavailable, "SlowDown", reason}).answer(errorBody{})
}

func (x *request) serve() error {
	hosted, trusted := x.hostedBucket(x.r.Host)
	if err := x.parseTarget(hosted); err != nil {
		return err
	}
	x.Bucket, x.Key = x.bucket, x.name
	x.authenticate(hosted)
	if err := x.checkBrowser(trusted); err != nil {
		return err
	}
	switch x.r.Method {
	case http.MethodGet, http.MethodHead:
		// Listing an upload's parts needs write access, so write handles it.
		if x.r.Method == http.MethodGet && (x.query.Has("uploadId") || x.query.Has("uploads")) {
			return x.write()
		}
		return x.read()
	case http.MethodPut, http.MethodPost, http.MethodDelete:
		return x.write()
	case http.MethodOptions:
		return notImplemented("CORS")
	}
	return errorf(http.StatusMethodNotAllowed, "MethodNotAllowed", "S3 has no method %.40q", x.r.Method)
}
