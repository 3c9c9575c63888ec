// Package faraway is an HTTP origin on loopback that behaves like a distant object
// store: each request waits, and each connection has a limited rate.
package faraway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/tools/elcache-load/internal/content"
	"github.com/elcache/elcache/wire"
)

// Link is what lies between the origin and each of its clients' connections.
type Link struct {
	Wait           time.Duration // before each answer
	BytesPerSecond int64
}

// Origin serves every Object. It stores nothing.
type Origin struct {
	link    Link
	pattern *content.Pattern
	url     string
	server  *http.Server
	stopped chan error

	objects atomic.Uint64
	active  atomic.Int64
}

// Start returns an origin on a free port, which must be closed.
func Start(link Link) (*Origin, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	o := &Origin{link: link, pattern: content.NewPattern(), url: "http://" + l.Addr().String() + "/", stopped: make(chan error, 1)}
	o.server = &http.Server{Handler: o, ReadHeaderTimeout: time.Minute}
	go func() { o.stopped <- o.server.Serve(l) }()
	return o, nil
}

// Close ends all transfers.
func (o *Origin) Close() error {
	err := o.server.Close()
	if stopped := <-o.stopped; !errors.Is(stopped, http.ErrServerClosed) {
		return stopped
	}
	return err
}

// URL is what an object's name is added to.
func (o *Origin) URL() string { return o.url }

// Busy reports whether a request is under way.
func (o *Origin) Busy() bool { return o.active.Load() > 0 }

// Object is one of the origin's objects. No two share a block.
type Object struct{ Number, Size uint64 }

const nameFormat = "%d-%d"

// Name returns the object's path below the origin's URL.
func (obj Object) Name() string { return fmt.Sprintf(nameFormat, obj.Number, obj.Size) }

func (obj Object) value() content.Value { return content.Value{Key: content.Scramble(obj.Number)} }

// NewObject returns an object that nobody has read yet.
func (o *Origin) NewObject(size uint64) Object { return Object{o.objects.Add(1), size} }

// Verify reads r to its end, and fails unless that is the given span of obj.
func (o *Origin) Verify(r io.Reader, obj Object, span wire.Range) error {
	var c content.Checker
	c.Expect(o.pattern, obj.value().Key, span.Offset, span.Length)
	if _, err := io.CopyBuffer(feeder{&c}, struct{ io.Reader }{r}, make([]byte, min(span.Length+1, 256<<10))); err != nil {
		return err
	}
	return c.Finish()
}

type feeder struct{ *content.Checker }

func (f feeder) Write(p []byte) (int, error) {
	f.Feed(p)
	return len(p), f.Partial()
}

func (o *Origin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	o.active.Add(1)
	defer o.active.Add(-1)
	if pause(r.Context(), o.link.Wait) != nil {
		return
	}
	var obj Object
	if _, err := fmt.Sscanf(r.URL.Path, "/"+nameFormat, &obj.Number, &obj.Size); err != nil || obj.Size > wire.MaxValue {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("ETag", `"`+obj.Name()+`"`)
	w.Header().Set("Content-Type", "application/octet-stream")
	paced := &pacedWriter{ResponseWriter: w, ctx: r.Context(), rate: o.link.BytesPerSecond, due: time.Now()}
	modified := time.Date(2020, time.January, 1, 0, 0, 0, 0, time.UTC)
	http.ServeContent(paced, r, "", modified, io.NewSectionReader(&objectReader{pattern: o.pattern, value: obj.value()}, 0, int64(obj.Size)))
}

// objectReader makes an object's bytes, without an end. It is for one goroutine.
type objectReader struct {
	pattern *content.Pattern
	value   content.Value
	stamp   [content.StampSize]byte
}

func (r *objectReader) ReadAt(p []byte, offset int64) (n int, _ error) {
	for n < len(p) {
		at := uint64(offset) + uint64(n)
		skip := int(at % wire.BlockSize)
		stamp, filler := r.pattern.Block(r.stamp[:0], r.value, at-uint64(skip), wire.BlockSize)
		n += copy(p[n:], stamp[min(skip, len(stamp)):])
		n += copy(p[n:], filler[max(skip-len(stamp), 0):])
	}
	return n, nil
}

// pacedWriter sends a body no faster than its rate.
type pacedWriter struct {
	http.ResponseWriter
	ctx  context.Context
	rate int64
	due  time.Time // when the next write may begin
}

// maxCredit is how much of a delay a connection may make up for. It covers timers that
// fire late. More would reward a client for not reading.
const maxCredit = 20 * time.Millisecond

func (w *pacedWriter) Write(p []byte) (int, error) {
	if earliest := time.Now().Add(-maxCredit); w.due.Before(earliest) {
		w.due = earliest
	}
	if err := pause(w.ctx, time.Until(w.due)); err != nil {
		return 0, err
	}
	w.due = w.due.Add(time.Duration(len(p)) * time.Second / time.Duration(w.rate))
	return w.ResponseWriter.Write(p)
}

func pause(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return nil
	}
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
