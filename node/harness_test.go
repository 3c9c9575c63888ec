package node

import (
	"bytes"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/node/internal/telemetry"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

// minParallel is how many tests run at once, unless there are more cores or -parallel is given.
// The tests spend about three quarters of their time waiting for gossip and timeouts.
const minParallel = 4

func TestMain(m *testing.M) {
	// The race detector makes the tests busy enough to fill the cores.
	if !raceEnabled() {
		// m.Run parses the command line after this, so -parallel still wins.
		if err := flag.Set("test.parallel", strconv.Itoa(max(runtime.GOMAXPROCS(0), minParallel))); err != nil {
			panic(err)
		}
	}
	m.Run()
}

// raceEnabled reports whether the race detector is on, under which each byte that
// a node moves costs about ten times as much.
func raceEnabled() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// testConfig returns the settings of a small lone node on free ports.
func testConfig(t testing.TB) Config {
	cfg := DefaultConfig()
	cfg.Node.Listen, cfg.Node.HTTP = "127.0.0.1:0", "127.0.0.1:0"
	cfg.Memory.Size = 64 * mib
	cfg.Disk.Dir, cfg.Disk.Size = t.TempDir(), 256*mib
	cfg.Cluster.GossipInterval = 50 * time.Millisecond
	cfg.Logger = slog.New(slog.NewTextHandler(t.Output(), nil))
	return cfg
}

// testNode is a node that stops with its test. Stopping fails on a leaked block.
type testNode struct {
	*Node
	t   testing.TB
	web *http.Client
}

func startNode(t testing.TB, cfg Config) *testNode { return startDialling(t, cfg, nil) }

func startDialling(t testing.TB, cfg Config, dial dialer) *testNode {
	t.Helper()
	n, err := start(cfg, dial)
	if err != nil {
		t.Fatal(err)
	}
	tn := &testNode{Node: n, t: t, web: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64, DisableCompression: true}}}
	t.Cleanup(tn.shut)
	return tn
}

func (n *testNode) shut() {
	n.web.CloseIdleConnections()
	if err := n.Close(); err != nil {
		n.t.Errorf("closing the node: %v", err)
	}
}

// startCluster starts nodes that know each other, and waits until all are ready.
func startCluster(t testing.TB, count int, adjust func(*Config)) (nodes []*testNode) {
	t.Helper()
	// A node gossips to the port of a member that has stopped, and another test may have
	// that port by then. Nodes refuse a cluster of another name.
	name := fmt.Sprintf("test-%x", rand.Uint64())
	for i := range count {
		cfg := testConfig(t)
		cfg.Cluster.Name = name
		if i > 0 {
			cfg.Cluster.Seeds = []string{nodes[0].Addr()}
		}
		if adjust != nil {
			adjust(&cfg)
		}
		nodes = append(nodes, startNode(t, cfg))
	}
	for _, n := range nodes {
		eventually(t, "the cluster forms", func() bool { return n.Ready() && n.stats().Cluster.Active == count })
	}
	return nodes
}

// eventually waits for a condition, for far longer than it should take.
func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// testContext ends with the test, or after a time that no test should need.
func testContext(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func (n *testNode) client() *client.Client {
	n.t.Helper()
	c, err := client.New(client.Config{Addresses: []string{n.Addr()}})
	if err != nil {
		n.t.Fatal(err)
	}
	n.t.Cleanup(func() {
		if err := c.Close(); err != nil {
			n.t.Errorf("closing the client: %v", err)
		}
	})
	return c
}

// response is an HTTP response that has been read.
type response struct {
	status int
	header http.Header
	body   []byte
}

// try makes an HTTP request. headers are names and values in turn.
func (n *testNode) try(method, path string, body []byte, headers ...string) (response, error) {
	req, err := http.NewRequestWithContext(n.t.Context(), method, "http://"+n.HTTPAddr()+path, bytes.NewReader(body))
	if err != nil {
		return response{}, err
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Add(headers[i], headers[i+1])
		if headers[i] == "Host" {
			req.Host = headers[i+1]
		}
	}
	resp, err := n.web.Do(req)
	if err != nil {
		return response{}, err
	}
	defer resp.Body.Close() //nolint:errcheck // it is read to its end
	data, err := io.ReadAll(resp.Body)
	return response{resp.StatusCode, resp.Header, data}, err
}

// expect is try, and fails the test unless the response is whole and has the status.
func (n *testNode) expect(status int, method, path string, body []byte, headers ...string) response {
	n.t.Helper()
	r, err := n.try(method, path, body, headers...)
	if err != nil || r.status != status {
		n.t.Fatalf("%s %.80s %q: status %d, want %d; body %.200q; error %v", method, path, headers, r.status, status, r.body, err)
	}
	return r
}

func (n *testNode) stats() (s telemetry.Stats) {
	n.t.Helper()
	if err := json.Unmarshal(n.expect(http.StatusOK, http.MethodGet, "/stats", nil).body, &s); err != nil {
		n.t.Fatal(err)
	}
	return s
}

// randomBytes returns the same bytes for the same seed.
func randomBytes(seed uint64, size int) []byte {
	var key [32]byte
	for i := range 8 {
		key[i] = byte(seed >> (8 * i))
	}
	b := make([]byte, size)
	_, _ = rand.NewChaCha8(key).Read(b) // documented never to fail
	return b
}
