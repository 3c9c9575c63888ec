package node

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"
)

// webNode is a node and the way to its HTTP port, with or without TLS.
type webNode struct {
	*testNode
	trust *tls.Config
}

func eachScheme(t *testing.T, adjust func(*Config), test func(t *testing.T, n webNode)) {
	t.Parallel()
	for _, scheme := range []string{"http", "https"} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			cfg, trust := testConfig(t), (*tls.Config)(nil)
			if scheme == "https" {
				cfg, trust = secureConfig(t)
			}
			adjust(&cfg)
			test(t, webNode{startNode(t, cfg), trust})
		})
	}
}

// request sends a request on a new connection.
func (n webNode) request(method, path string, body []byte) *rawConn {
	c := dialRaw(n.t, "tcp", n.HTTPAddr())
	if n.trust != nil {
		c.Conn = tls.Client(c.Conn, n.trust)
		c.r = bufio.NewReader(c.Conn)
	}
	c.send(fmt.Appendf(nil, "%s %s HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s", method, path, len(body), body))
	return c
}

// want fails the test unless c's answer, which ends the connection, has the status and the end.
func (n webNode) want(c *rawConn, status int, end string) {
	n.t.Helper()
	text, err := io.ReadAll(c.r)
	if err != nil || !strings.HasPrefix(string(text), fmt.Sprint("HTTP/1.1 ", status)) || !strings.HasSuffix(string(text), end) {
		n.t.Errorf("got %.300q, %v; want %d and %.40q", text, err, status, end)
	}
	_ = c.Close() // the node has been first
}

func (n webNode) wantProbesAnswered() {
	n.t.Helper()
	n.want(n.request(http.MethodGet, "/health", nil), http.StatusOK, "\r\n\r\nok\n")
	n.want(n.request(http.MethodHead, "/health", nil), http.StatusOK, "\r\n\r\n")
	n.want(n.request(http.MethodGet, "/ready?full=1", nil), http.StatusOK, "\r\n\r\nready\n")
}

func TestLimitOnConnectionsLetsProbesThrough(t *testing.T) {
	eachScheme(t, func(cfg *Config) { cfg.Limits.Connections = 1 }, func(t *testing.T, n webNode) {
		eventually(t, "the node is ready", n.Ready)
		if _, err := n.client().Put(testContext(t), "k", nil); err != nil { // its connection stays
			t.Fatal(err)
		}
		n.wantProbesAnswered()
		n.want(n.request(http.MethodPut, "/cache/k", make([]byte, 100*kib)), http.StatusServiceUnavailable, "limits.connections\n")
		n.want(n.request(http.MethodGet, "/healthy", nil), http.StatusServiceUnavailable, "limits.connections\n")
		for range 200 { // more than are looked at together
			dialRaw(t, "tcp", n.HTTPAddr())
		}
		n.wantProbesAnswered()
	})
}

func TestLimitOnConnectionsLetsProbesPassStalledHandshakes(t *testing.T) {
	t.Parallel()
	cfg, trust := secureConfig(t)
	cfg.Limits.Connections = 1
	n := webNode{startNode(t, cfg), trust}
	eventually(t, "the node is ready", n.Ready)
	if _, err := n.client().Put(testContext(t), "k", nil); err != nil { // its connection stays
		t.Fatal(err)
	}
	for range 1000 {
		dialRaw(t, "tcp", n.HTTPAddr()).send([]byte("\x16\x03\x01\x02\x00 the start of a ClientHello"))
	}
	// If each kept its place for as long as a handshake may take, this would be half a minute.
	began := time.Now()
	n.wantProbesAnswered()
	if took := time.Since(began); took > 20*time.Second {
		t.Errorf("the probes waited for %v", took)
	}
	n.shut()
	if used := n.store.Budget().Requests.Used(); used != 0 {
		t.Errorf("%d bytes are still charged", used)
	}
}

func TestLimitOnMemoryLetsProbesThroughAndOthersWait(t *testing.T) {
	eachScheme(t, func(*Config) {}, func(t *testing.T, n webNode) {
		eventually(t, "the node is ready", n.Ready)
		share := n.store.Budget().Connections
		if err := share.Take(t.Context(), share.Size()); err != nil {
			t.Fatal(err)
		}
		var waiting []*rawConn
		for i := range 100 {
			waiting = append(waiting, n.request(http.MethodPut, fmt.Sprint("/cache/", i), randomBytes(uint64(i), 100*i)))
		}
		n.wantProbesAnswered()
		if entries := n.store.Stats().MemoryEntries; entries != 0 {
			t.Errorf("%d puts were served with no memory", entries)
		}
		share.Give(share.Size())
		for i, c := range waiting {
			n.want(c, http.StatusCreated, "\r\n\r\n")
			if got, _ := io.ReadAll(n.request(http.MethodGet, fmt.Sprint("/cache/", i), nil).r); !bytes.HasSuffix(got, randomBytes(uint64(i), 100*i)) {
				t.Errorf("value %d differs", i)
			}
		}
	})
}

func TestLimitOnMemoryDoesNotKeepANodeFromStopping(t *testing.T) {
	eachScheme(t, func(*Config) {}, func(t *testing.T, n webNode) {
		share := n.store.Budget().Connections
		if err := share.Take(t.Context(), share.Size()); err != nil {
			t.Fatal(err)
		}
		waiting := []*rawConn{n.request(http.MethodGet, "/stats", nil), n.request(http.MethodGet, "/stats", nil), dialRaw(t, "tcp", n.HTTPAddr())}
		n.shut()
		for _, c := range waiting {
			if text, _ := io.ReadAll(c.r); bytes.HasPrefix(text, []byte("HTTP/1.1 200")) {
				t.Errorf("got %.100q", text)
			}
		}
		if used := n.store.Budget().Requests.Used(); used != 0 {
			t.Errorf("%d bytes are still charged", used)
		}
		share.Give(share.Size())
	})
}
