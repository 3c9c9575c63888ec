package origin

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	size         = 300_000
	longAgo      = "Mon, 01 Jan 2024 00:00:00 GMT"
	aDayOn       = "Tue, 02 Jan 2024 00:00:00 GMT"
	shortTimeout = 300 * time.Millisecond // a Timeout for tests that wait it out
)

func content() []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it cannot fail
	return data
}

// file serves data by the book, with the headers given as name, value, ...
func file(data []byte, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		setHeaders(w, headers)
		modified, _ := http.ParseTime(w.Header().Get("Last-Modified")) // the zero time stands for none
		http.ServeContent(w, r, "", modified, bytes.NewReader(data))
	}
}

func tagged() http.HandlerFunc { return file(content(), "ETag", `"1"`) }

// canned gives one answer to everything. Without a Content-Length among the
// headers, the body is chunked.
func canned(status int, body []byte, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		setHeaders(w, headers)
		w.WriteHeader(status)
		w.(http.Flusher).Flush()
		_, _ = w.Write(body) // the client may have left
	}
}

func setHeaders(w http.ResponseWriter, headers []string) {
	for i := 0; i < len(headers); i += 2 {
		w.Header().Set(headers[i], headers[i+1])
	}
}

// ignoring hides request headers from next.
func ignoring(next http.HandlerFunc, names ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		for _, name := range names {
			r.Header.Del(name)
		}
		next(w, r)
	}
}

// inTurn gives each request to the next handler, and the rest to the last.
func inTurn(handlers ...http.HandlerFunc) http.HandlerFunc {
	queue := make(chan http.HandlerFunc, len(handlers))
	for _, h := range handlers {
		queue <- h
	}
	close(queue)
	return func(w http.ResponseWriter, r *http.Request) {
		h, ok := <-queue
		if !ok {
			h = handlers[len(handlers)-1]
		}
		h(w, r)
	}
}

func reset(http.ResponseWriter, *http.Request)    { panic(http.ErrAbortHandler) }
func hang(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }

// after lets next send n bytes of its body, and then hands over to fault.
func after(n int, next, fault http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		next(&cutWriter{w, n, func() { fault(w, r) }}, r)
	}
}

type cutWriter struct {
	http.ResponseWriter
	left  int
	fault func()
}

func (w *cutWriter) Flush() { w.ResponseWriter.(http.Flusher).Flush() }

func (w *cutWriter) Write(p []byte) (int, error) {
	n, err := w.ResponseWriter.Write(p[:min(len(p), w.left)])
	w.left -= n
	if n < len(p) {
		w.Flush()
		w.fault()
		return n, io.ErrShortWrite
	}
	return n, err
}

func serve(t *testing.T, h http.HandlerFunc) *httptest.Server {
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	return server
}

func open(t *testing.T, opts Options) *Origin {
	t.Helper()
	o, err := New(opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(o.Close)
	return o
}

func originOf(t *testing.T, h http.HandlerFunc) *Origin {
	t.Helper()
	return open(t, Options{URL: serve(t, h).URL + "/bucket/"})
}

func stat(t *testing.T, o *Origin) Object {
	t.Helper()
	obj, err := o.Stat(t.Context(), []byte("a"))
	if err != nil {
		t.Fatal(err)
	}
	return obj
}

// version1 is what Stat says of tagged.
func version1() Object { return describe(http.Header{"Etag": {`"1"`}}, size) }

// withRange passes a range of the object "a" to consume, and returns the body's error or else consume's.
func withRange(t *testing.T, o *Origin, obj Object, offset, length int64, consume func(io.Reader) error) error {
	b, err := o.Reserve(t.Context(), []byte("a"), obj, Awaited.Fixed)
	if err != nil {
		return err
	}
	defer b.Close()
	if err := b.Select(offset, length); err != nil {
		return err
	}
	err = consume(b)
	return cmp.Or(b.Err(), err)
}

// withWhole passes the object "a" to consume, and again for as long as a restart is worth it.
func withWhole(t *testing.T, o *Origin, known Object, consume func(Object, io.Reader) error) error {
	b, err := o.OpenWhole(t.Context(), []byte("a"), known, Awaited)
	if err != nil {
		return err
	}
	defer b.Close()
	for {
		if err := consume(b.Object, b); b.Err() == nil {
			return err
		}
		if err := b.Restart(); err != nil {
			return err
		}
	}
}

// readRange returns nil bytes if consume was not called.
func readRange(t *testing.T, o *Origin, obj Object, offset, length int64) (got []byte, err error) {
	err = withRange(t, o, obj, offset, length, func(body io.Reader) error {
		if got != nil {
			t.Error("consume was called twice")
		}
		got = make([]byte, length)
		n, err := io.ReadFull(body, got)
		got = got[:n]
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("the body ended after %d bytes with %v", n, err)
		}
		if extra, end := body.Read(make([]byte, 1)); extra > 0 || !errors.Is(end, cmp.Or(err, io.EOF)) {
			t.Errorf("after %v the body gave %d more bytes and %v", err, extra, end)
		}
		return nil // a failed body must fail the call all the same
	})
	return got, err
}

func readAll(t *testing.T, o *Origin) (obj Object, got []byte, err error) {
	err = withWhole(t, o, Object{}, func(given Object, body io.Reader) (err error) {
		obj = given
		got, err = io.ReadAll(body)
		return err
	})
	return obj, got, err
}

func wantRange(t *testing.T, o *Origin, obj Object, offset, length int64) {
	t.Helper()
	if got, err := readRange(t, o, obj, offset, length); err != nil || !bytes.Equal(got, content()[offset:offset+length]) {
		t.Errorf("%d bytes from %d: got %d other bytes, and %v", length, offset, len(got), err)
	}
}

func wantAll(t *testing.T, o *Origin, want []byte) Object {
	t.Helper()
	obj, got, err := readAll(t, o)
	if err != nil || !bytes.Equal(got, want) {
		t.Errorf("got %d bytes and %v, want %d others", len(got), err, len(want))
	}
	return obj
}

func wantError(t *testing.T, err, kind error, parts ...string) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got the error %v, want %v", err, kind)
	}
	for _, part := range parts {
		if !strings.Contains(err.Error(), part) {
			t.Errorf("the error lacks %q: %v", part, err)
		}
	}
}

func wantCounters(t *testing.T, o *Origin, want Counters) {
	t.Helper()
	if got := o.Counters(); got != want {
		t.Errorf("counted %+v, want %+v", got, want)
	}
}
