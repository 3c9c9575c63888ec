package client_test

import (
	"bytes"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/node"
	"github.com/elcache/elcache/wire"
)

const (
	block = wire.BlockSize
	chunk = wire.ChunkSize
)

func nodeConfig() node.Config {
	config := node.DefaultConfig()
	config.Node.Listen, config.Node.HTTP = "127.0.0.1:0", ""
	config.Memory.Size, config.Disk.Size = 128<<20, 0
	config.Cluster.GossipInterval = 50 * time.Millisecond
	config.Logger = slog.New(slog.DiscardHandler)
	return config
}

// testNode is a real node, which may be stopped before the test ends.
type testNode struct {
	address string
	stop    func()
}

func startNode(t testing.TB, edits ...func(*node.Config)) testNode {
	t.Helper()
	config := nodeConfig()
	config.Disk.Dir = t.TempDir()
	for _, edit := range edits {
		edit(&config)
	}
	n, err := node.Start(config)
	must(t, err)
	stop := sync.OnceFunc(func() {
		if err := n.Close(); err != nil {
			t.Errorf("closing the node: %v", err)
		}
	})
	t.Cleanup(stop)
	return testNode{n.Addr(), stop}
}

func withDisk(config *node.Config) { config.Disk.Size = 256 << 20 }

// startCluster returns three nodes that all see each other as active.
func startCluster(t testing.TB, edits ...func(*node.Config)) []testNode {
	t.Helper()
	nodes := []testNode{startNode(t, edits...)}
	edits = append(edits, func(c *node.Config) { c.Cluster.Seeds = []string{nodes[0].address} })
	nodes = append(nodes, startNode(t, edits...), startNode(t, edits...))
	for _, n := range nodes {
		c := connect(t, client.Config{Addresses: []string{n.address}})
		eventually(t, "the cluster forms", func() bool {
			members, err := c.Members(t.Context())
			must(t, err)
			active := 0
			for _, m := range members {
				if m.State == wire.StateActive {
					active++
				}
			}
			return active == len(nodes)
		})
		must(t, c.Close())
	}
	return nodes
}

func connect(t testing.TB, config client.Config) *client.Client {
	t.Helper()
	c, err := client.Dial(t.Context(), config)
	must(t, err)
	t.Cleanup(func() { must(t, c.Close()) })
	return c
}

func (n testNode) client(t testing.TB) *client.Client {
	t.Helper()
	return connect(t, client.Config{Addresses: []string{n.address}})
}

// aloneAndClustered runs a test against a lone node and against a cluster.
func aloneAndClustered(t *testing.T, test func(*testing.T, *client.Client)) {
	t.Run("alone", func(t *testing.T) { test(t, startNode(t).client(t)) })
	t.Run("clustered", func(t *testing.T) { test(t, startCluster(t)[0].client(t)) })
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// content returns n bytes in which no block repeats, the same for one seed.
func content(seed byte, n int) []byte {
	page := make([]byte, block+1)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(page)
	return bytes.Repeat(page, n/len(page)+1)[:n]
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// errOf drops a call's result.
func errOf[T any](_ T, err error) error { return err }

func wantError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got the error %v, want %v", err, want)
	}
}

func put(t testing.TB, c *client.Client, key string, value []byte, options ...client.WriteOption) client.Stored {
	t.Helper()
	stored, err := c.Put(t.Context(), key, value, options...)
	must(t, err)
	return stored
}

func wantValue(t testing.TB, c *client.Client, key string, want []byte, options ...client.ReadOption) {
	t.Helper()
	got, err := c.Get(t.Context(), key, options...)
	if err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%s: got %d bytes and the error %v, want %d others", key, len(got), err, len(want))
	}
}
