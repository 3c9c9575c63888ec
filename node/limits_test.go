package node

import (
	"bytes"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

func TestLimitOnConnections(t *testing.T) {
	t.Parallel()
	cfg := testConfig(t)
	cfg.Limits.Connections = 3
	n := startNode(t, cfg)
	open := []*rawConn{n.raw(), n.raw(), n.raw()}
	for _, c := range open {
		c.call(0, frame(wire.TypeHello, 1, nil))
	}
	if r := n.raw().replies(1)[0]; r.err.Code != wire.CodeUnavailable || !strings.Contains(r.err.Message, "limits.connections") {
		t.Fatalf("one connection too many got %+v", r)
	}
	if text, err := io.ReadAll(dialRaw(t, "tcp", n.HTTPAddr())); err != nil || !bytes.HasPrefix(text, []byte("HTTP/1.1 503")) {
		t.Fatalf("one HTTP connection too many got %q, %v", text, err)
	}
	if err := open[0].Close(); err != nil {
		t.Fatal(err)
	}
	eventually(t, "there is room again", func() bool {
		r, err := n.try(http.MethodGet, "/health", nil)
		return err == nil && r.status == http.StatusOK
	})
}

func TestLimitOnStalledAndIdleConnections(t *testing.T) {
	t.Parallel()
	cfg := testConfig(t)
	cfg.Auth.ReadToken, cfg.Auth.WriteToken = "read", "write"
	cfg.Limits.IdleTimeout = time.Second
	stranger := startNode(t, cfg).raw()

	cfg = testConfig(t)
	cfg.Limits.StallTimeout, cfg.Limits.IdleTimeout = time.Second, time.Second
	n := startNode(t, cfg)
	eventually(t, "the value is stored", func() bool { // a busy machine can stall this too
		r, err := n.try(http.MethodPut, "/cache/k", randomBytes(1, 30*mib))
		return err == nil && r.status == http.StatusCreated
	})
	idle := n.raw()
	for _, sent := range [][]byte{[]byte("EL"), putFrame(1, "k", make([]byte, 100))[:50], putFrame(1, "k", make([]byte, mib))[:200*kib], getFrame(1, "k", 0, 0)} {
		n.raw().send(sent)
	}
	const host = " HTTP/1.1\r\nHost: localhost\r\n"
	for _, sent := range []string{"", "GET /he", "GET /health" + host + "\r\n", "GET /cache/k" + host + "\r\n", "PUT /cache/k" + host + "Content-Length: 99\r\n\r\nab", "PUT /nowhere" + host + "Content-Length: 99\r\n\r\n"} {
		dialRaw(t, "tcp", n.HTTPAddr()).send([]byte(sent))
	}
	eventually(t, "only the idle client and this one are left", func() bool {
		r, err := n.try(http.MethodGet, "/metrics", nil)
		return err == nil && bytes.Contains(r.body, []byte("\nelcache_connections 2\n"))
	})
	stranger.expectClosed()
	idle.call(0, getFrame(1, "k", 0, 1))
}

func TestLimitSlowRequestDelaysNoOtherKey(t *testing.T) {
	t.Parallel()
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close() //nolint:errcheck // it accepts nothing
	cfg := testConfig(t)
	cfg.Pools = []PoolConfig{{Prefix: "slow/", Origin: "http://" + silent.Addr().String() + "/", OriginTimeout: time.Hour}}
	c := startNode(t, cfg).raw()
	for id := range uint32(500) {
		c.send(getFrame(id+10, "slow/"+string(rune('a'+id%20)), 0, 0))
	}
	c.call(0, putFrame(1, "k", randomBytes(1, mib)))
	c.call(0, getFrame(2, "k", 0, 0))
}

func TestStartNamesASocketItCannotHave(t *testing.T) {
	t.Parallel()
	n, file := startNode(t, testConfig(t)), filepath.Join(t.TempDir(), "f")
	if err := os.WriteFile(file, []byte("kept"), 0o600); err != nil {
		t.Fatal(err)
	}
	for setting, change := range map[string]func(*NodeConfig){
		"node.listen": func(c *NodeConfig) { c.Listen = n.Addr() },
		"node.http":   func(c *NodeConfig) { c.HTTP = n.HTTPAddr() },
		"node.socket": func(c *NodeConfig) { c.Socket = file },
	} {
		cfg := testConfig(t)
		change(&cfg.Node)
		if _, err := Start(cfg); err == nil || !strings.Contains(err.Error(), setting) {
			t.Errorf("%s: %v", setting, err)
		}
	}
	if text, err := os.ReadFile(file); string(text) != "kept" {
		t.Errorf("the file at the socket's path: %q, %v", text, err)
	}
}
