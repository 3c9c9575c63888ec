package origin

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/wire"
)

const (
	// writesPerRead times the concurrency is the number of slots for writes with a body,
	// and of those for writes without.
	writesPerRead = 4
	// maxWriteWait bounds the wait for one of them.
	maxWriteWait = 10 * time.Minute
	// A store may be silent for this many timeouts while it commits a write, and for
	// copyTimeouts while it copies an object or joins its parts.
	commitTimeouts = 6
	copyTimeouts   = 90
	// commitGrace is how long a write that is committing outlives its caller, so that
	// its outcome is mostly known even then. A node's stop waits for it.
	commitGrace = 2 * time.Second
	// maxWriteReply has room for a list of 1,000 parts.
	maxWriteReply = 1 << 20
	// A body over expectFrom waits for 100 Continue, so that a refusal is not lost in a broken upload.
	expectFrom = 1 << 20
)

// Write is one of S3's requests that change an object, or concern its multipart upload.
type Write struct {
	Method string
	Name   []byte
	Query  url.Values
	Header http.Header
	Payload
	// Source and SourceName are the object to copy, if Source is not nil.
	Source     *Origin
	SourceName []byte
	// Committing is called before the last of the request is sent. If it has not been
	// called, the store has changed nothing.
	Committing func()
}

// WriteReply is the store's answer to a Write, with any status. An error that the store has
// sent under the status 200, as S3 does after a long copy, has the status 500.
type WriteReply struct {
	Status int
	Header http.Header
	Body   []byte
}

// Write sends w to an origin that IsS3. It never sends again what may have taken effect. An
// error of w.Body is returned as it is.
func (o *Origin) Write(ctx context.Context, w *Write) (*WriteReply, error) {
	req, err := o.writeRequest(w)
	if err != nil {
		return nil, err
	}
	slots := o.bucket.commands
	if req.ContentLength > 0 {
		slots = o.bucket.uploads
	}
	select {
	case slots <- struct{}{}:
		defer func() { <-slots }()
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-time.After(maxWriteWait):
		return nil, wire.Errorf(wire.CodeUnavailable, "unavailable: %d other writes to %v are under way", cap(slots), o)
	}
	// A body cannot be sent twice. So unless the last signature was accepted, a cheap listing goes
	// first, to let bucket.send correct the region, the clock and the credentials.
	if req.ContentLength > 0 && !o.bucket.accepted.Load() {
		_, _, _ = o.listPage(ctx, Query{Limit: 1}, "") // if its error matters, the write gets it too
	}
	reply, err := o.sendWrite(ctx, req, w)
	if f, ok := errors.AsType[*failure](err); ok {
		f.origin = o.String()
		o.errors.Add(1)
		o.warning.Do(func() { o.log.Warn("a write to an origin failed", "error", f) })
	}
	return reply, err
}

func (o *Origin) writeRequest(w *Write) (*http.Request, error) {
	u, err := locateInBucket(o.base, string(w.Name))
	if err != nil {
		return nil, err
	}
	u.RawQuery = w.Query.Encode()
	req := (&call{Origin: o}).request(w.Method, target{u, true}, nil)
	header := http.Header{}
	maps.Copy(header, w.Header)
	header.Del(copySourceHeader)
	maps.Copy(header, req.Header) // the pool's own headers win
	req.Header = header
	if w.Source != nil {
		if !o.sameStore(w.Source) || o.bucket.keys.current.Load().fixed != w.Source.bucket.keys.current.Load().fixed {
			return nil, wire.Errorf(wire.CodeUnsupported, "%v cannot copy from %v, which has another endpoint or other credentials", o, w.Source)
		}
		source, err := locateInBucket(w.Source.base, string(w.SourceName))
		if err != nil {
			return nil, err
		}
		header.Set(copySourceHeader, escape(source.Host+source.Path))
	}
	w.describe(req)
	return req, nil
}

const copySourceHeader = "X-Amz-Copy-Source"

var errWriterLeft = errors.New("the writer has left")

// sendWrite makes the request. It reads w's body on the caller's goroutine, and passes the bytes to
// net/http through a pipe. net/http may go on reading a request's body after the reply has come,
// and the pipe keeps it from touching w's body once sendWrite has returned.
func (o *Origin) sendWrite(caller context.Context, req *http.Request, w *Write) (*WriteReply, error) {
	ctx, cancel := context.WithCancelCause(o.lifetime)
	defer cancel(nil)
	var committing atomic.Bool
	defer context.AfterFunc(caller, func() {
		if committing.Load() {
			select {
			case <-time.After(commitGrace):
			case <-ctx.Done():
			}
		}
		cancel(errWriterLeft)
	})()
	body := &checkedBody{Payload: w.Payload, left: w.Size, complete: func() {
		committing.Store(true)
		w.Committing()
	}}
	if w.Size == 0 {
		if err := body.finish(); err != nil {
			return nil, err
		}
	}
	timer := time.AfterFunc(o.timeout, func() { cancel(errNoProgress) })
	timer.Stop()
	defer timer.Stop()

	source, sink := io.Pipe()
	if req.ContentLength > 0 {
		req.Body = source
	}
	var reply *WriteReply
	var err error
	answered := make(chan struct{})
	go func() {
		defer close(answered)
		reply, err = o.receiveWriteReply(req.WithContext(ctx))
		_ = source.Close() // it cannot fail
	}()
	timeout := commitTimeouts * o.timeout
	if req.Body != nil {
		// The error needs no handling here: it is in body.err, or the request fails with it.
		sink.CloseWithError(body.sendTo(timedWriter{sink, timer, timeout}))
	}
	if w.Source != nil || (w.Method == http.MethodPost && w.Query.Has("uploadId")) {
		timeout = copyTimeouts * o.timeout
	}
	timer.Reset(timeout)
	<-answered

	_, isFailure := errors.AsType[*failure](err)
	switch {
	case body.err != nil:
		return nil, body.err
	case err == nil && reply.Status < http.StatusMultipleChoices && !body.finished:
		return nil, failed("it accepted a write before it had the body")
	case err == nil || isFailure:
		return reply, err
	case errors.Is(context.Cause(ctx), errNoProgress):
		return nil, transient(ErrTimeout, "it gave no answer to a write in "+timeout.String())
	case errors.Is(context.Cause(ctx), errWriterLeft):
		return nil, caller.Err()
	}
	return nil, failed("it gave no answer to a write: %v", cmp.Or(context.Cause(ctx), err))
}

func (o *Origin) receiveWriteReply(req *http.Request) (*WriteReply, error) {
	o.requests.Add(1)
	resp, refusal, err := o.bucket.send(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close() //nolint:errcheck // it has only been read
	if refusal != nil && refusal.Status < http.StatusBadRequest {
		return nil, failed("a write follows no redirect, and %v", refusal)
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxWriteReply+1))
	switch {
	case err != nil:
		return nil, err
	case len(body) > maxWriteReply:
		return nil, failed("its answer to a write has over %d bytes", maxWriteReply)
	case refusal == nil && parseRefusal(resp.StatusCode, body).Code != "":
		resp.StatusCode = http.StatusInternalServerError
	}
	return &WriteReply{resp.StatusCode, resp.Header, body}, nil
}

// timedWriter runs a timer only while a write to the store is blocked. The time between writes is
// spent waiting for the client, and does not count against the store.
type timedWriter struct {
	to      io.Writer
	timer   *time.Timer
	timeout time.Duration
}

func (w timedWriter) Write(p []byte) (int, error) {
	w.timer.Reset(w.timeout)
	defer w.timer.Stop()
	return w.to.Write(p)
}
