package origin

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// The defaults for the fields of Options that are zero.
const (
	DefaultConcurrency = 16
	DefaultTimeout     = 10 * time.Second
)

// Options configures an Origin.
type Options struct {
	// URL is the directory that names are relative to. Its query goes with every
	// request, and its user and password become Basic authentication.
	URL string
	// Headers go to URL's scheme, host and port, and nowhere else.
	Headers map[string]string
	// CAFile holds authorities, in PEM, to trust beside the system's.
	CAFile string
	// Concurrency caps the requests in flight. Unless it is 1, a sixteenth of
	// them, and at least one, is kept for small ones.
	Concurrency int
	// Timeout bounds each silence of the origin: before the headers, and in each
	// read of a body. A call gives up after twice as long without progress.
	Timeout time.Duration
	Logger  *slog.Logger
	// Kind is empty, or KindHuggingFace.
	Kind string
	// S3 is for a URL like s3://bucket/path/.
	S3 S3Options
}

// Counters says what an Origin has done so far.
type Counters struct {
	Requests uint64 // sent, redirects and retries included
	Bytes    uint64 // of objects, received
	Retries  uint64
	Errors   uint64 // calls and writes that ended in ErrFailed or ErrTimeout
}

// Origin is one HTTP server or bucket. It is safe for concurrent use.
type Origin struct {
	base        *url.URL // without user, password and query
	credentials atomic.Pointer[Credentials]
	kind        string
	timeout     time.Duration
	transport   *http.Transport
	slots       *slots
	log         *slog.Logger
	warning     rate.Sometimes
	state       state
	redirects   redirects
	bucket      *bucket // nil unless base is an s3:// URL

	lifetime context.Context // ends at Close
	close    context.CancelFunc

	requests, bytes, retries, errors atomic.Uint64
}

// New checks opts. It does not contact the origin.
func New(opts Options) (*Origin, error) {
	base, err := parseURL(opts.URL)
	if err != nil {
		return nil, fmt.Errorf("the origin %w", err)
	}
	o := &Origin{
		base:    base,
		kind:    opts.Kind,
		timeout: cmp.Or(opts.Timeout, DefaultTimeout),
		warning: rate.Sometimes{Interval: 10 * time.Second},
	}
	o.lifetime, o.close = context.WithCancel(context.Background())
	err = o.configure(opts)
	if err == nil && base.Scheme == schemeS3 {
		err = o.configureS3(opts.S3)
	}
	if err != nil {
		o.close()
		return nil, fmt.Errorf("origin %s: %w", o, err)
	}
	return o, nil
}

func (o *Origin) configure(opts Options) (err error) {
	if opts.Concurrency < 0 || opts.Timeout < 0 {
		return errors.New("the concurrency and the timeout must not be negative")
	}
	credentials, err := ParseCredentials(opts.URL, opts.Headers)
	if err != nil {
		return err
	}
	o.SetCredentials(credentials)
	o.base.User, o.base.RawQuery = nil, ""

	trust := &tls.Config{MinVersion: tls.VersionTLS12}
	if opts.CAFile != "" {
		trust.RootCAs, err = trustedRoots(opts.CAFile)
		if err != nil {
			return err
		}
	}
	concurrency := cmp.Or(opts.Concurrency, DefaultConcurrency)
	// HTTP/2 would put all downloads on one TCP connection, and buffer megabytes
	// on the heap for each whose consumer is slow.
	var protocols http.Protocols
	protocols.SetHTTP1(true)
	o.transport = &http.Transport{
		Protocols: &protocols,
		Proxy:     http.ProxyFromEnvironment,
		// net/http lets a dial go on after its request was cancelled, so it needs its own timeout.
		DialContext:            (&net.Dialer{Timeout: o.timeout}).DialContext,
		TLSHandshakeTimeout:    o.timeout,
		TLSClientConfig:        trust,
		DisableCompression:     true,
		MaxIdleConns:           2 * concurrency,
		MaxIdleConnsPerHost:    concurrency,
		IdleConnTimeout:        time.Minute,
		MaxResponseHeaderBytes: 64 << 10,
	}
	o.slots = newSlots(concurrency)
	o.log = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	return nil
}

// Close fails the calls in flight and all later ones.
func (o *Origin) Close() {
	o.close()
	o.transport.CloseIdleConnections()
}

// String returns the origin's URL without its credentials or query.
func (o *Origin) String() string {
	text := (&url.URL{Scheme: o.base.Scheme, Host: o.base.Host, Path: o.base.Path}).String()
	if o.IsS3() && o.bucket.endpoint != nil {
		text += " at " + o.bucket.endpoint.String()
	}
	return text
}

// Counters returns the counts since New.
func (o *Origin) Counters() Counters {
	return Counters{
		Requests: o.requests.Load(),
		Bytes:    o.bytes.Load(),
		Retries:  o.retries.Load(),
		Errors:   o.errors.Load(),
	}
}
