package node

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/elcache/elcache/node/internal/rawtest"
	"github.com/elcache/elcache/wire"
)

func TestLimitOnConnections(t *testing.T) {
	t.Parallel()
	cfg := testConfig(t)
	cfg.Limits.Connections = 3
	n := startNode(t, cfg)
	open := []*rawConn{n.raw(), n.raw(), n.raw()}
	for _, c := range open {
		c.call(0, rawtest.Frame(wire.TypeHello, 1, nil))
	}
	if r := n.raw().replies(1)[0]; r.Error.Code != wire.CodeUnavailable || !strings.Contains(r.Error.Message, "limits.connections") {
		t.Fatalf("one connection too many got %+v", r)
	}
	if text, err := io.ReadAll(dialRaw(t, "tcp", n.HTTPAddr())); err != nil || !bytes.HasPrefix(text, []byte("HTTP/1.1 503")) {
		t.Fatalf("one HTTP connection too many got %q, %v", text, err)
	}
	if err := open[0].Close(); err != nil {
		t.Fatal(err)
	}
	eventually(t, "there is room again", func() bool {
		r, err := n.try(http.MethodGet, "/stats", nil)
		return err == nil && r.status == http.StatusOK
	})
}

func TestLimitOnStalledAndIdleConnections(t *testing.T) {
	t.Parallel()
	cfg := testConfig(t)
	cfg.Auth.ReadToken, cfg.Auth.WriteToken = "read", "write"
	cfg.Limits.IdleTimeout = time.Second
	unauthenticated := startNode(t, cfg).raw()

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
	unauthenticated.expectClosed()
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

func TestLimitResetAtAnyMomentLeaksNothing(t *testing.T) {
	t.Parallel()
	n := startNode(t, testConfig(t))
	// A large frame takes the connection off its loop, and it returns after about
	// 128 small ones.
	for small := 120; small < 135; small++ {
		c := n.raw()
		c.call(0, putFrame(1, "k", make([]byte, 20*kib)))
		for range small {
			c.call(0, getFrame(2, "k", 0, 1))
		}
		c.send(getFrame(3, "k", 0, 1))
		if err := errors.Join(c.Conn.(*net.TCPConn).SetLinger(0), c.Close()); err != nil {
			t.Fatal(err)
		}
	}
	eventually(t, "they are gone", func() bool { return n.stats().Connections.Open == 1 })
	if panics := n.stats().Node.Panics; panics != 0 {
		t.Fatalf("%d panics", panics)
	}
}

func TestLimitDeepPipelineOfBlocksIsServed(t *testing.T) {
	t.Parallel()
	n, value := startNode(t, testConfig(t)), randomBytes(1, 4*mib)
	c := n.raw()
	c.call(0, putFrame(1, "k", value))
	var frames [][]byte
	chunk := wire.HashFarm.ID(value)
	for id := range uint32(1024) {
		g := wire.GetChunk{ID: chunk, Offset: id % 64 * 64 * kib, Length: 64 * kib}
		frames = append(frames, rawtest.Frame(wire.TypeGetChunk, id, g.Append(nil)))
	}
	c.send(frames...)
	time.Sleep(100 * time.Millisecond) // the replies pile up
	for id, r := range c.replies(len(frames)) {
		if !bytes.Equal(r.Data, value[id%64*64*kib:][:64*kib]) {
			t.Fatalf("request %d: %d bytes, %v", id, len(r.Data), r.Error)
		}
	}
}

func TestLimitReadsWithAnUnsentBodyPinNothing(t *testing.T) {
	t.Parallel()
	cfg := testConfig(t)
	cfg.Limits.StallTimeout = time.Hour
	n, value := startNode(t, cfg), randomBytes(1, 8*mib)
	n.expect(http.StatusCreated, http.MethodPut, "/cache/k", value)
	for range 40 {
		c := dialRaw(t, "tcp", n.HTTPAddr())
		c.send([]byte("GET /cache/k HTTP/1.1\r\nHost: localhost\r\nContent-Length: 10\r\n\r\n"))
		if line, err := c.r.ReadString('\n'); err != nil || !strings.Contains(line, "200") {
			t.Fatalf("got %q, %v", line, err)
		}
	}
	if !bytes.Equal(n.raw().call(0, getFrame(1, "k", 0, 0)), value) {
		t.Fatal("the value differs")
	}
}

func TestLimitSlowDownloadIsNotAStall(t *testing.T) {
	t.Parallel()
	limitSlowDownload(t, testConfig(t), nil, 64*kib)
}

func TestLimitSlowHTTPSDownloadIsNotAStall(t *testing.T) {
	t.Parallel()
	cfg, trust := secureConfig(t)
	limitSlowDownload(t, cfg, trust, 15*kib)
}

func limitSlowDownload(t *testing.T, cfg Config, trust *tls.Config, step int) {
	cfg.Limits.StallTimeout = 3 * time.Second
	n, value := startNode(t, cfg), randomBytes(1, 30*mib)
	if _, err := n.client().Put(testContext(t), "k", value); err != nil {
		t.Fatal(err)
	}
	c := dialRaw(t, "tcp", n.HTTPAddr())
	if err := c.Conn.(*net.TCPConn).SetReadBuffer(64 * kib); err != nil {
		t.Fatal(err)
	}
	if trust != nil {
		c.Conn = tls.Client(c.Conn, trust)
	}
	c.send([]byte("GET /cache/k HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"))
	var got bytes.Buffer
	for i := range 21 { // fast at first, so that the node's send buffer grows
		if _, err := io.CopyN(&got, c, int64(step+10*mib*(1-min(i, 1)))); err != nil {
			t.Fatal(err)
		}
		time.Sleep(200 * time.Millisecond)
	}
	if _, err := io.Copy(&got, c); err != nil || !bytes.HasSuffix(got.Bytes(), value) {
		t.Fatalf("%d bytes, %v", got.Len(), err)
	}
}

func TestLimitSlowUploadsHoldUpNoPeerAndNoSmallValue(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 2, func(cfg *Config) { cfg.Cluster.FailureTimeout = time.Minute })
	ctx, cancel := context.WithCancel(t.Context())
	var senders sync.WaitGroup
	defer senders.Wait()
	defer cancel()
	var ended atomic.Int32
	for i := range 8 {
		c := dialRaw(t, "tcp", nodes[0].HTTPAddr())
		c.send(fmt.Appendf(nil, "PUT /cache/slow%d HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n", i, 4*mib))
		senders.Go(func() {
			defer context.AfterFunc(ctx, func() { _ = c.Close() })() // which fails a write that waits
			// The first part takes up what can be lent block by block.
			for part, sent := 2*mib, 0; sent < 4*mib-256*kib; part, sent = 32*kib, sent+part {
				if _, err := c.Write(make([]byte, part)); err != nil {
					return
				}
				time.Sleep(350 * time.Millisecond)
			}
			ended.Add(1)
		})
	}
	time.Sleep(500 * time.Millisecond)
	nodes[1].expect(http.StatusCreated, http.MethodPut, "/cache/copied", randomBytes(1, 2*mib), "X-ElCache-Write", "through")
	nodes[0].expect(http.StatusCreated, http.MethodPut, "/cache/small", randomBytes(2, 200*kib))
	nodes[1].expect(http.StatusCreated, http.MethodPut, "/cache/short", randomBytes(3, 100*kib), "X-ElCache-Write", "through")
	if status := httpAsk(nodes[0], "PUT /cache/chunked HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nv\r\n0\r\n\r\n"); status != http.StatusCreated {
		t.Errorf("a chunked put got status %d", status)
	}
	if ended.Load() > 0 {
		t.Error("they had to wait until a slow upload was nearly done")
	}
}

func TestLimitChunkedBodiesAroundOneBlock(t *testing.T) {
	t.Parallel()
	n := startNode(t, testConfig(t))
	const head = "PUT /cache/k HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n"
	for _, size := range []int{1, wire.BlockSize, wire.BlockSize + 1, wire.BlockSize + 2} {
		value := randomBytes(uint64(size), size)
		whole := httpAsk(n, fmt.Sprintf("%s%x\r\n%s\r\n0\r\n\r\n", head, size, value))
		broken := httpAsk(n, fmt.Sprintf("%s%x\r\n%s\r\nno length\r\n", head, size, make([]byte, size)))
		if got := n.expect(http.StatusOK, http.MethodGet, "/cache/k", nil).body; whole != http.StatusCreated || broken != http.StatusBadRequest || !bytes.Equal(got, value) {
			t.Errorf("%d bytes: status %d, and %d when broken; %d came back", size, whole, broken, len(got))
		}
	}
}
