package origin

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"time"
)

const maxRedirects = 10

var errSilent = errors.New("silent")

// reply is an HTTP response whose body is read under the timeout.
type reply struct {
	*http.Response
	call   *call
	ctx    context.Context
	cancel context.CancelCauseFunc
	watch  *time.Timer // cancels ctx; runs only while we wait for the origin
}

// send makes a request and follows its redirects. It does not use http.Client,
// which would pass the fixed headers on to other hosts, name the URL and its
// query in a Referer, and put URLs in its errors.
func (c *call) send(method string, header http.Header) (*reply, error) {
	u, trusted := c.url, true
	for range 1 + maxRedirects {
		// Trust does not return, or another host could aim the credentials.
		trusted = trusted && sameServer(u, c.base)
		r, err := c.roundTrip(c.request(method, u, header, trusted))
		if err != nil {
			return nil, err
		}
		switch r.StatusCode {
		case http.StatusMovedPermanently, http.StatusFound, http.StatusSeeOther,
			http.StatusTemporaryRedirect, http.StatusPermanentRedirect:
		default:
			return r, nil
		}
		u, err = r.Location()
		r.discard()
		if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Host == "" {
			return nil, failed("it answered %d without a usable Location", r.StatusCode)
		}
	}
	return nil, failed("it redirected more than %d times", maxRedirects)
}

func (c *call) request(method string, u *url.URL, header http.Header, trusted bool) *http.Request {
	// Without Accept-Encoding a server is free to compress.
	req := &http.Request{Method: method, URL: u, Header: http.Header{
		"Accept-Encoding": {"identity"},
		"User-Agent":      {"elcache"},
	}}
	if trusted {
		maps.Copy(req.Header, c.headers)
		req.Host = c.headers.Get("Host")
	}
	maps.Copy(req.Header, header)
	return req
}

func (c *call) roundTrip(req *http.Request) (*reply, error) {
	r := &reply{call: c}
	r.ctx, r.cancel = context.WithCancelCause(c.ctx)
	r.watch = time.AfterFunc(min(c.timeout, time.Until(c.deadline)), func() { r.cancel(errSilent) })
	c.requests.Add(1)
	var err error
	r.Response, err = c.transport.RoundTrip(req.WithContext(r.ctx)) //nolint:bodyclose // reply.close does
	r.watch.Stop()
	if err != nil {
		defer r.cancel(nil)
		return nil, r.broken("it gave no answer", err)
	}
	return r, nil
}

// Read returns io.EOF at the body's proper end, and a *fault otherwise.
func (r *reply) Read(p []byte) (int, error) {
	c := r.call
	r.watch.Reset(min(c.timeout, time.Until(c.deadline)))
	n, err := r.Body.Read(p)
	r.watch.Stop()
	if n > 0 {
		c.bytes.Add(uint64(n))
		c.slots.progress()
		c.renew()
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return n, r.broken("its reply broke off", err)
	}
	return n, err
}

// broken classes an error of the connection.
func (r *reply) broken(what string, err error) *fault {
	netErr, isNet := errors.AsType[net.Error](err)
	if errors.Is(context.Cause(r.ctx), errSilent) || (isNet && netErr.Timeout()) {
		return transient(ErrTimeout, what+" (the timeout is "+r.call.timeout.String()+")")
	}
	f := failed("%s: %v", what, err)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	f.transient = !untrusted
	return f
}

// close drops the connection, unless the body was read to its end.
func (r *reply) close() {
	_ = r.Body.Close() // nothing is left to fail
	r.cancel(nil)
}

// discard closes a reply whose body is of no use. It reads a short one that
// is already there, which saves the connection.
func (r *reply) discard() {
	const short, brief = 4 << 10, 20 * time.Millisecond
	if r.ContentLength <= short {
		r.watch.Reset(brief)
		_, _ = io.CopyN(io.Discard, r.Body, short+1) // a failure costs only the connection
		r.watch.Stop()
	}
	r.close()
}
