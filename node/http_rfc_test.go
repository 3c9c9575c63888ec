package node

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/node/internal/rawtest"
	"github.com/elcache/elcache/node/internal/telemetry"
	"github.com/elcache/elcache/wire"
)

// answer reads a whole response.
func (c *rawConn) answer() response {
	c.t.Helper()
	resp, err := http.ReadResponse(c.r, nil)
	if err != nil {
		c.t.Fatal(err)
	}
	defer resp.Body.Close() //nolint:errcheck // it is read to its end
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		c.t.Fatal(err)
	}
	return response{resp.StatusCode, resp.Header, body}
}

func TestHTTPFailedConditionComesBeforeTheBody(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3, nil)
	tag := nodes[0].expect(http.StatusCreated, http.MethodPut, "/cache/k", []byte("earlier")).header.Get("ETag")
	for request, want := range map[string]int{
		"PUT /cache/k HTTP/1.1\r\nIf-None-Match: *\r\nContent-Length: 5":                                   412,
		"PUT /cache/k HTTP/1.1\r\nIf-Unmodified-Since: Mon, 01 Jan 2001 00:00:00 GMT\r\nContent-Length: 5": 412,
		"PUT /cache/k HTTP/1.1\r\nIf-Match: \"7\"\r\nContent-Length: 5000000":                              412,
		"PUT /cache/absent HTTP/1.1\r\nIf-Match: *\r\nTransfer-Encoding: chunked":                          412,
		"POST /cache/absent?append HTTP/1.1\r\nIf-Match: *\r\nContent-Length: 5":                           412,
		"PUT /cache/k HTTP/1.1\r\nIf-None-Match: *\r\nContent-Length: 999999999999":                        413,
		"PUT /cache/k HTTP/1.1\r\nIf-Match: " + tag + "\r\nContent-Length: 5":                              100,
		"PUT /cache/absent HTTP/1.1\r\nIf-None-Match: *\r\nTransfer-Encoding: chunked":                     100,
	} {
		for _, n := range nodes {
			c := dialRaw(t, "tcp", n.HTTPAddr())
			c.send([]byte(request + "\r\nHost: localhost\r\nExpect: 100-continue\r\n\r\n"))
			if got := c.status(); got != want {
				t.Errorf("%q: status %d, want %d", request, got, want)
			}
			if err := c.Close(); err != nil {
				t.Fatal(err)
			}
		}
	}
}

func TestHTTPConditionIsCheckedAgainAfterTheBody(t *testing.T) {
	t.Parallel()
	n := startNode(t, testConfig(t))
	c := dialRaw(t, "tcp", n.HTTPAddr())
	c.send([]byte("PUT /cache/k HTTP/1.1\r\nHost: localhost\r\nIf-None-Match: *\r\nExpect: 100-continue\r\nContent-Length: 4\r\n\r\n"))
	first := c.status()
	n.expect(http.StatusCreated, http.MethodPut, "/cache/k", []byte("faster"))
	c.send([]byte("late"))
	if second := c.status(); first != http.StatusContinue || second != http.StatusPreconditionFailed {
		t.Errorf("the statuses are %d and %d", first, second)
	}
}

// The client sends all of its body before it reads, far more than sockets buffer.
func TestHTTPRefusedUploadEvictsNothingAndGetsItsAnswer(t *testing.T) {
	t.Parallel()
	cfg := testConfig(t)
	cfg.Memory.Size, cfg.Disk.Size = 32*mib, 0
	n, body := startNode(t, cfg), randomBytes(2, 24*mib)
	n.expect(http.StatusCreated, http.MethodPut, "/cache/k", randomBytes(1, 20*mib))
	for header, want := range map[string]int{
		"If-None-Match: *":                      412,
		"If-None-Match: *\r\nConnection: close": 412,
		"X-ElCache-TTL: soon":                   400,
		"no colon":                              400,
	} {
		c := dialRaw(t, "tcp", n.HTTPAddr())
		c.send(append(fmt.Appendf(nil, "PUT /cache/k HTTP/1.1\r\nHost: localhost\r\n%s\r\nContent-Length: %d\r\n\r\n", header, len(body)), body...))
		if r := c.answer(); r.status != want {
			t.Errorf("%q: status %d, want %d", header, r.status, want)
		}
	}
	n.expect(http.StatusOK, http.MethodGet, "/cache/k", nil)
}

// These never reach a handler. Each comes as the second request of its connection, and
// its client sends far more than sockets buffer before it reads.
func TestHTTPMalformedRequestGetsAnAnswerWithALength(t *testing.T) {
	t.Parallel()
	secure, trust := secureConfig(t)
	plain, https, body := startNode(t, testConfig(t)), startNode(t, secure), make([]byte, 12*mib)
	expect := func(c *rawConn, request string, status int) {
		t.Helper()
		c.send(append([]byte(request+"\r\n\r\n"), body...))
		r := c.answer()
		r.has(t, "Content-Length", fmt.Sprint(len(r.body)))
		if rest, err := io.ReadAll(c.r); r.status != status || len(rest) > 0 || err != nil {
			t.Errorf("%.60q: status %d, want %d, and then %.60q, %v", request, r.status, status, rest, err)
		}
	}
	const start = "PUT /cache/k HTTP/1.1\r\nHost: localhost\r\n"
	for request, status := range map[string]int{
		start + "no colon":                          400,
		"PUT /cache/k HTTP/1.1":                     400,
		start + "Expect: a miracle":                 417,
		start + "A: " + strings.Repeat("a", 64*kib): 431,
		start + "Transfer-Encoding: gzip":           501,
		"GET / HTTP/3.0":                            505,
	} {
		for _, n := range []*testNode{plain, https} {
			c := dialRaw(t, "tcp", n.HTTPAddr())
			if n == https {
				c.Conn = tls.Client(c.Conn, trust)
				c.r = bufio.NewReader(c.Conn)
			}
			c.send([]byte("GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n"))
			c.answer()
			expect(c, request, status)
		}
	}
	expect(dialRaw(t, "tcp", https.HTTPAddr()), start+"Content-Length: 5", 400)
}

func TestHTTPEmptyIfMatchMatchesNothing(t *testing.T) {
	t.Parallel()
	n := startNode(t, testConfig(t))
	n.expect(http.StatusCreated, http.MethodPut, "/cache/k", []byte("earlier"))
	for _, field := range []string{"", ", ,"} {
		for _, method := range []string{http.MethodGet, http.MethodPut, http.MethodDelete} {
			n.expect(http.StatusPreconditionFailed, method, "/cache/k", nil, "If-Match", field)
		}
		n.expect(http.StatusPreconditionFailed, http.MethodPut, "/cache/absent", nil, "If-Match", field)
		n.expect(http.StatusOK, http.MethodGet, "/cache/k", nil, "If-None-Match", field)
	}
}

func TestHTTPRefusalOverTheLimitHasALength(t *testing.T) {
	t.Parallel()
	cfg := testConfig(t)
	cfg.Limits.Connections = 1
	n := startNode(t, cfg)
	n.raw().call(0, putFrame(1, "k", nil))
	c := dialRaw(t, "tcp", n.HTTPAddr())
	c.send([]byte("GET /cache/k HTTP/1.1\r\nHost: localhost\r\n\r\n"))
	r := c.answer()
	r.has(t, "Content-Length", fmt.Sprint(len(r.body)), "Retry-After", "1")
	if rest, err := io.ReadAll(c.r); r.status != http.StatusServiceUnavailable || len(rest) > 0 || err != nil {
		t.Errorf("status %d, and then %q, %v", r.status, rest, err)
	}
}

// waitingReader is a connection whose first request waits for an origin until release.
type waitingReader struct {
	*rawConn
	node    *testNode
	socket  *net.TCPConn
	release func()
}

func startWaitingReader(t *testing.T, secure bool, requests string) waitingReader {
	cfg, trust := testConfig(t), (*tls.Config)(nil)
	if secure {
		cfg, trust = secureConfig(t)
	}
	asked, released := make(chan struct{}, 1), make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		select {
		case asked <- struct{}{}:
		default:
		}
		select {
		case <-released:
			_, _ = io.WriteString(w, "from the origin") // the test reads it
		case <-r.Context().Done():
		}
	}))
	t.Cleanup(server.Close)
	cfg.Pools = []PoolConfig{{Prefix: "o/", Origin: server.URL, OriginTimeout: time.Hour}}
	n := startNode(t, cfg)
	c := dialRaw(t, "tcp", n.HTTPAddr())
	// The buffer is below TLS, so that a test can wait for a single byte.
	w := waitingReader{rawConn: c, node: n, socket: c.Conn.(*net.TCPConn), release: func() { close(released) }}
	if secure {
		c.Conn = tls.Client(bufferedConn{c.Conn, c.r}, trust)
	}
	c.send([]byte("GET /cache/o/a HTTP/1.1\r\nHost: localhost\r\n\r\n" + requests))
	<-asked
	return w
}

type bufferedConn struct {
	net.Conn
	r *bufio.Reader
}

func (c bufferedConn) Read(p []byte) (int, error) { return c.r.Read(p) }

func TestHTTPClientThatHalfClosesGetsItsAnswers(t *testing.T) {
	t.Parallel()
	value := strings.Repeat("v", 100*kib)
	for _, secure := range []bool{false, true} {
		c := startWaitingReader(t, secure, "")
		if err := c.socket.CloseWrite(); err != nil {
			t.Fatal(err)
		}
		if _, err := c.r.Peek(1); err != nil { // the byte that is sent ahead
			t.Fatal(err)
		}
		c.release()
		if secure {
			c.r = bufio.NewReader(c.Conn)
		}
		if r := c.answer(); r.status != http.StatusOK || string(r.body) != "from the origin" {
			t.Errorf("TLS %v: status %d, body %q", secure, r.status, r.body)
		}
	}
	c := startWaitingReader(t, false, fmt.Sprintf("PUT /cache/k HTTP/1.1\r\nHost: localhost\r\nX-ElCache-Write: through\r\nContent-Length: %d\r\n\r\n", 100*kib))
	c.release()
	c.send([]byte(value + "GET /cache/k HTTP/1.1\r\nHost: localhost\r\n\r\n"))
	if err := c.socket.CloseWrite(); err != nil {
		t.Fatal(err)
	}
	if first, put, get := c.answer(), c.answer(), c.answer(); first.status != http.StatusOK || put.status != http.StatusCreated || !bytes.Equal(get.body, []byte(value)) {
		t.Errorf("a pipeline gets %d, %d and %d", first.status, put.status, get.status)
	}
}

func TestHTTPClientThatLeavesEndsItsRequest(t *testing.T) {
	t.Parallel()
	for _, secure := range []bool{false, true} {
		c := startWaitingReader(t, secure, "")
		if err := c.socket.Close(); err != nil {
			t.Fatal(err)
		}
		asker := c.node.raw()
		eventually(t, "only the connection that asks is left", func() bool {
			var s telemetry.Stats
			if err := json.Unmarshal(asker.call(0, rawtest.Frame(wire.TypeStats, 1, nil)), &s); err != nil {
				t.Fatal(err)
			}
			return s.Connections.Open == 1
		})
	}
}
