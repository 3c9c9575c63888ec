package node

import (
	"bytes"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/elcache/elcache/wire"
)

func (r response) has(t *testing.T, pairs ...string) {
	t.Helper()
	for i := 0; i < len(pairs); i += 2 {
		if got := r.header.Get(pairs[i]); got != pairs[i+1] {
			t.Errorf("%s is %q, want %q", pairs[i], got, pairs[i+1])
		}
	}
}

func TestHTTPValueLifeCycle(t *testing.T) {
	t.Parallel()
	n := startNode(t, testConfig(t))
	for size, chunks := range map[int]string{0: "0", 100: "0", 64 * kib: "0", 64*kib + 1: "1", 8 * mib: "2", 8*mib + 1: "3"} {
		value, length := randomBytes(uint64(size), size), strconv.Itoa(size)
		n.expect(http.StatusNotFound, http.MethodGet, "/cache/k", nil)
		tag := n.expect(http.StatusCreated, http.MethodPut, "/cache/k", value, "Content-Type", "a/b", "X-ElCache-Flags", "4294967295").header.Get("ETag")
		for _, method := range []string{http.MethodHead, http.MethodGet} {
			r := n.expect(http.StatusOK, method, "/cache/k?ignored=1", nil)
			r.has(t, "ETag", tag, "Content-Length", length, "X-ElCache-Size", length, "X-ElCache-Chunks", chunks, "X-ElCache-Tier", "memory",
				"Accept-Ranges", "bytes", "Content-Type", "a/b", "X-ElCache-Flags", "4294967295")
			if method == http.MethodGet && !bytes.Equal(r.body, value) {
				t.Fatalf("size %d: the body differs", size)
			}
		}
		n.expect(http.StatusNoContent, http.MethodDelete, "/cache/k", nil)
		n.expect(http.StatusNoContent, http.MethodDelete, "/cache/k", nil)
	}
	if s := n.stats(); s.Hits != 12 || s.Misses != 6 || s.Puts != 6 || s.BytesRead != s.BytesWritten || s.GetLatencyMS.Counts[len(s.GetLatencyMS.Bounds)] != 18 {
		t.Errorf("counted %+v", s.Traffic)
	}
}

func TestHTTPKeysAreDecodedOnceAndNeverCleaned(t *testing.T) {
	t.Parallel()
	n := startNode(t, testConfig(t))
	c := n.raw()
	for path, key := range map[string]string{
		"a//b": "a//b", "a/../b": "a/../b", "/": "/", "..": "..", "a/": "a/", "a%2Fb": "a/b", "%252F": "%2F", "a+b%20c": "a+b c", "%00%ff%3F": "\x00\xff?",
		url.PathEscape(strings.Repeat("\xff", wire.MaxKey)): strings.Repeat("\xff", wire.MaxKey),
	} {
		n.expect(http.StatusCreated, http.MethodPut, "/cache/"+path, []byte(path))
		if got := c.call(0, getFrame(1, key, 0, 0)); string(got) != path {
			t.Errorf("the key %.20q holds %.20q", key, got)
		}
	}
	n.expect(http.StatusBadRequest, http.MethodPut, "/cache/", nil)
	n.expect(http.StatusRequestURITooLong, http.MethodGet, "/cache/"+strings.Repeat("k", wire.MaxKey+1), nil)
}

func TestHTTPRangesAndConditions(t *testing.T) {
	t.Parallel()
	n := startNode(t, testConfig(t))
	tag := n.expect(http.StatusCreated, http.MethodPut, "/cache/k", []byte("0123456789")).header.Get("ETag")
	for _, c := range []struct {
		status             int
		body, contentRange string
		headers            []string
	}{
		{206, "234", "bytes 2-4/10", []string{"Range", "bytes=2-4"}},
		{206, "89", "bytes 8-9/10", []string{"Range", "bytes=8-"}},
		{206, "789", "bytes 7-9/10", []string{"Range", "bytes=-3"}},
		{206, "0123456789", "bytes 0-9/10", []string{"Range", "bytes=-30"}},
		{206, "9", "bytes 9-9/10", []string{"Range", "BYTES=9-99999999999999999999999"}},
		{206, "1", "bytes 1-1/10", []string{"Range", "bytes=50-60, 1-1"}},
		{416, "", "bytes */10", []string{"Range", "bytes=10-"}},
		{416, "", "bytes */10", []string{"Range", "bytes=-0"}},
		{416, "", "bytes */10", []string{"Range", "bytes=5-2"}},
		{416, "", "bytes */10", []string{"Range", "bytes=+1-2"}},
		{200, "0123456789", "", []string{"Range", "pages=1-2"}},
		{200, "0123456789", "", []string{"Range", "bytes=0-,0-"}},
		{206, "0", "bytes 0-0/10", []string{"Range", "bytes=0-0", "If-Range", tag}},
		{200, "0123456789", "", []string{"Range", "bytes=0-0", "If-Range", "W/" + tag}},
		{304, "", "", []string{"If-None-Match", `"x", W/` + tag, "Range", "bytes=50-"}},
		{304, "", "", []string{"If-None-Match", "*"}},
		{200, "0123456789", "", []string{"If-None-Match", `"x"`, "If-Match", `"y", ` + tag}},
		{412, "", "", []string{"If-Match", "W/" + tag}},
		{412, "", "", []string{"If-Match", `"x"`, "If-None-Match", tag}},
	} {
		r := n.expect(c.status, http.MethodGet, "/cache/k", nil, c.headers...)
		r.has(t, "Content-Range", c.contentRange)
		if c.status < 400 && string(r.body) != c.body {
			t.Errorf("%q: body %q", c.headers, r.body)
		}
	}
	n.expect(http.StatusCreated, http.MethodPut, "/cache/empty", nil)
	n.expect(http.StatusOK, http.MethodGet, "/cache/empty", nil, "Range", "bytes=0-")
}

func TestHTTPSeveralRanges(t *testing.T) {
	t.Parallel()
	n, value := startNode(t, testConfig(t)), randomBytes(1, 9*mib)
	n.expect(http.StatusCreated, http.MethodPut, "/cache/k", value)
	r := n.expect(http.StatusPartialContent, http.MethodGet, "/cache/k", nil, "Range", "bytes=4194000-4300000,5-9,-3")
	_, params, err := mime.ParseMediaType(r.header.Get("Content-Type"))
	if err != nil {
		t.Fatal(err)
	}
	parts := multipart.NewReader(bytes.NewReader(r.body), params["boundary"])
	for _, want := range [][2]int{{4194000, 4300000}, {5, 9}, {9*mib - 3, 9*mib - 1}} {
		part, err := parts.NextPart()
		if err != nil {
			t.Fatal(err)
		}
		got, err := io.ReadAll(part)
		if err != nil || !bytes.Equal(got, value[want[0]:want[1]+1]) || part.Header.Get("Content-Range") != fmt.Sprintf("bytes %d-%d/%d", want[0], want[1], len(value)) {
			t.Fatalf("part %v: %v, %d bytes, %v", want, part.Header, len(got), err)
		}
	}
}

func TestHTTPBadRequestsNameTheirCause(t *testing.T) {
	t.Parallel()
	n := startNode(t, testConfig(t))
	n.expect(http.StatusCreated, http.MethodPut, "/cache/k", []byte("earlier"))
	for name, value := range map[string]string{"X-ElCache-TTL": "-1", "X-ElCache-Flags": "4294967296", "X-ElCache-Write": "later", "Content-Range": "bytes 0-1/9"} {
		if r := n.expect(http.StatusBadRequest, http.MethodPut, "/cache/k", []byte("x"), name, value); !strings.Contains(string(r.body), name) {
			t.Errorf("%s: the error is %q", name, r.body)
		}
	}
	n.expect(http.StatusBadRequest, http.MethodGet, "/cache/k", nil, "X-ElCache-No-Promote", "maybe")
	n.expect(http.StatusBadRequest, http.MethodPost, "/cache/k", []byte("x"))
	n.expect(http.StatusBadRequest, http.MethodPut, "/cache/k?append", []byte("x"))
	n.expect(http.StatusBadRequest, http.MethodDelete, "/cache/k?tier=disk", nil)
	n.expect(http.StatusBadRequest, http.MethodDelete, "/cache/k?teir=memory", nil)
	n.expect(http.StatusBadRequest, http.MethodDelete, "/cache/k?tier=memory;", nil)
	n.expect(http.StatusMethodNotAllowed, http.MethodPatch, "/cache/k", nil).has(t, "Allow", "GET, HEAD, PUT, POST, DELETE")
	n.expect(http.StatusMethodNotAllowed, http.MethodPut, "/stats", nil)
	n.expect(http.StatusNotFound, http.MethodGet, "/debug/pprof/", nil)
	n.expect(http.StatusRequestHeaderFieldsTooLarge, http.MethodGet, "/cache/k", nil, "X-Long", strings.Repeat("x", 64*kib))
	if got := n.expect(http.StatusOK, http.MethodGet, "/cache/k", nil).body; string(got) != "earlier" {
		t.Fatalf("the value is now %q", got)
	}
}

// httpRaw sends text, closes its half of the connection, and returns the status.
func httpRaw(n *testNode, text string) int {
	n.t.Helper()
	c := dialRaw(n.t, "tcp", n.HTTPAddr())
	c.send([]byte(text))
	if err := c.Conn.(*net.TCPConn).CloseWrite(); err != nil {
		n.t.Fatal(err)
	}
	return c.status()
}

// httpAsk is httpRaw for a client that stays connected, so that its request goes on.
func httpAsk(n *testNode, text string) int {
	n.t.Helper()
	c := dialRaw(n.t, "tcp", n.HTTPAddr())
	c.send([]byte(text))
	return c.status()
}

func (c *rawConn) status() int {
	c.t.Helper()
	resp, err := http.ReadResponse(c.r, nil)
	if err != nil {
		c.t.Fatal(err)
	}
	defer resp.Body.Close() //nolint:errcheck // only the status matters
	return resp.StatusCode
}

func TestHTTPUploadsThatBreakOffOrCannotFit(t *testing.T) {
	t.Parallel()
	cfg := testConfig(t)
	cfg.Memory.Size, cfg.Disk.Size = 16*mib, 0
	n := startNode(t, cfg)
	n.expect(http.StatusCreated, http.MethodPut, "/cache/k", []byte("earlier"))
	const start = "PUT /cache/k HTTP/1.1\r\nHost: localhost\r\n"
	chunk := string(randomBytes(1, 4*mib))
	for text, want := range map[string]int{
		"Content-Length: 10\r\n\r\nshort":                                  400,
		"Content-Length: 4194305\r\n\r\n" + chunk:                          400,
		"Transfer-Encoding: chunked\r\n\r\n5\r\nshort\r\n":                 400,
		"Transfer-Encoding: chunked\r\n\r\n400000\r\n" + chunk + "\r\n":    400,
		"Content-Length: 99999999\r\nExpect: 100-continue\r\n\r\n":         413,
		"Content-Length: 9999999999999999\r\nExpect: 100-continue\r\n\r\n": 413,
	} {
		if got := httpRaw(n, start+text); got != want {
			t.Errorf("%.50q: status %d, want %d", text, got, want)
		}
	}
	if got := n.expect(http.StatusOK, http.MethodGet, "/cache/k", nil).body; string(got) != "earlier" {
		t.Fatalf("the value is now %.20q", got)
	}
	// As large as the memory, so that only the commit can tell.
	n.expect(http.StatusRequestEntityTooLarge, http.MethodPut, "/cache/large", randomBytes(2, 16*mib))
	n.expect(http.StatusNotFound, http.MethodGet, "/cache/large", nil)
	n.expect(http.StatusCreated, http.MethodPut, "/cache/large", randomBytes(3, 12*mib))
}

func TestHTTPLostChunkIsAMissOrABrokenConnection(t *testing.T) {
	t.Parallel()
	cfg, value := testConfig(t), randomBytes(1, 12*mib)
	n := startNode(t, cfg)
	n.expect(http.StatusCreated, http.MethodPut, "/cache/k", value)
	n.expect(http.StatusNoContent, http.MethodDelete, "/cache/k?tier=memory", nil)
	files, err := filepath.Glob(filepath.Join(cfg.Disk.Dir, "chunks", "*", wire.HashFarm.ID(value[8*mib:]).String()+"*"))
	if err != nil || len(files) != 1 {
		t.Fatalf("the last chunk's files: %v, %v", files, err)
	}
	if err := os.Truncate(files[0], 2*mib); err != nil {
		t.Fatal(err)
	}
	if r, err := n.try(http.MethodGet, "/cache/k", nil); err == nil && r.status != http.StatusNotFound {
		t.Fatalf("status %d with %d bytes and no error", r.status, len(r.body))
	} else if err != nil && !bytes.HasPrefix(value, r.body) {
		t.Fatal("wrong bytes before the break")
	}
	n.expect(http.StatusNotFound, http.MethodGet, "/cache/k", nil)
	n.expect(http.StatusNotFound, http.MethodHead, "/cache/k", nil)
	n.raw().call(wire.CodeNotFound, getFrame(1, "k", 0, 0))
	if r := n.expect(http.StatusPartialContent, http.MethodGet, "/cache/k", nil, "Range", "bytes=0-8388607"); !bytes.Equal(r.body, value[:8*mib]) {
		t.Fatal("the range that is still there differs")
	}
}
