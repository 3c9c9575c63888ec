package origin

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"strings"
	"time"
)

const maxRedirects = 10

var errNoProgress = errors.New("silent")

// reply is an HTTP response whose body is read under the timeout.
type reply struct {
	*http.Response
	target     target // that gave it
	redirected bool
	call       *call
	ctx        context.Context
	cancel     context.CancelCauseFunc
	timer      *time.Timer // cancels ctx; runs only while the call waits for the origin
}

// send makes a request for the call's object.
func (c *call) send(method string, header http.Header) (*reply, error) {
	if c.document != nil {
		return c.askHub()
	}
	return c.sendTo(target{c.url, true}, method, header)
}

// sendTo makes a request and follows its redirects. It does not use http.Client,
// which would pass the fixed headers on to other hosts, name the URL and its
// query in a Referer, and put URLs in its errors.
func (c *call) sendTo(to target, method string, header http.Header) (*reply, error) {
	own := to.url == c.url && c.document == nil
	for hops := range 1 + maxRedirects {
		r, err := c.roundTrip(c.request(method, to, header))
		if err != nil {
			return nil, err
		}
		if !isRedirect(r.StatusCode) || c.describesFile(r) {
			r.target, r.redirected = to, hops > 0
			if own && r.StatusCode < http.StatusMultipleChoices {
				c.redirects.answered(r.redirected)
			}
			return r, nil
		}
		r.discard()
		location := r.Header.Get("Location")
		u, err := to.url.Parse(location)
		if location == "" || err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Host == "" {
			return nil, failed("it answered %d without a usable Location", r.StatusCode)
		}
		// Once a redirect has left the origin's server, no later one gets the credentials, even if
		// it leads back. Otherwise another host could choose which object they are used for.
		to = target{u, to.trusted && sameServer(u, c.base)}
	}
	return nil, failed("it redirected more than %d times", maxRedirects)
}

func isRedirect(status int) bool {
	switch status {
	case http.StatusMovedPermanently, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect, http.StatusPermanentRedirect:
		return true
	}
	return false
}

func (c *call) request(method string, to target, header http.Header) *http.Request {
	// Without Accept-Encoding a server is free to compress.
	req := &http.Request{Method: method, URL: to.url, Header: http.Header{
		"Accept-Encoding": {"identity"},
		"User-Agent":      {"elcache"},
	}}
	if to.trusted {
		headers := c.credentials.Load().headers
		maps.Copy(req.Header, headers)
		req.Host = headers.Get("Host")
	}
	maps.Copy(req.Header, header)
	c.setBody(req)
	req.Close = header.Get("Connection") == "close"
	// net/http would make the URL that a proxy is given out of req.Host, and so
	// send the request, with its credentials, to another server.
	if req.Host != "" && c.proxyReadsURL(req) {
		u := *to.url
		u.Opaque = "//" + u.Host + u.EscapedPath()
		req.URL = &u
	}
	return req
}

// proxyReadsURL reports whether req goes to a proxy as it is, and not in a tunnel.
func (o *Origin) proxyReadsURL(req *http.Request) bool {
	proxy, _ := o.transport.Proxy(req) // the transport meets the same error, and reports it
	return req.URL.Scheme == "http" && proxy != nil && !strings.HasPrefix(proxy.Scheme, "socks")
}

func (c *call) roundTrip(req *http.Request) (*reply, error) {
	r := &reply{call: c}
	r.ctx, r.cancel = context.WithCancelCause(c.ctx)
	r.timer = time.AfterFunc(min(c.timeout, time.Until(c.deadline)), func() { r.cancel(errNoProgress) })
	c.requests.Add(1)
	c.requested = true
	var err error
	r.Response, err = c.exchange(req.WithContext(r.ctx)) //nolint:bodyclose // reply.close does
	r.timer.Stop()
	if err != nil {
		defer r.cancel(nil)
		return nil, r.broken("it gave no answer", err)
	}
	return r, nil
}

// Read returns io.EOF at the body's proper end, and a *failure otherwise.
func (r *reply) Read(p []byte) (int, error) {
	c := r.call
	r.timer.Reset(min(c.timeout, time.Until(c.deadline)))
	n, err := r.Body.Read(p)
	r.timer.Stop()
	if n > 0 {
		if !c.listing {
			c.bytes.Add(uint64(n))
		}
		c.slots.progress()
		c.resetDeadline()
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return n, r.broken("its reply broke off", err)
	}
	return n, err
}

// broken turns an error of the connection into a failure, and decides whether to try again.
func (r *reply) broken(what string, err error) *failure {
	netErr, isNet := errors.AsType[net.Error](err)
	if errors.Is(context.Cause(r.ctx), errNoProgress) || (isNet && netErr.Timeout()) {
		return transient(ErrTimeout, what+" (the timeout is "+r.call.timeout.String()+")")
	}
	if f, ok := errors.AsType[*failure](err); ok { // bucket.send has classified it already
		return f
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

// discard closes a reply whose body is of no use.
func (r *reply) discard() {
	r.discardBody()
	r.close()
}

// discardBody reads a short body that has already arrived, so that the connection can be reused.
func (r *reply) discardBody() {
	const short, brief = 4 << 10, 20 * time.Millisecond
	if r.ContentLength <= short {
		r.timer.Reset(brief)
		_, _ = io.CopyN(io.Discard, r.Body, short+1) // a failure costs only the connection
		r.timer.Stop()
	}
}
