package node

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// controlsRig is a lone node or a cluster, with a client.
type controlsRig struct {
	*testing.T
	nodes  []*testNode
	client *client.Client
}

// onOneAndThreeNodes runs a test on a lone node and on three.
func onOneAndThreeNodes(t *testing.T, adjust func(*Config), test func(*controlsRig)) {
	t.Parallel()
	for _, count := range []int{1, 3} {
		t.Run(fmt.Sprint(count, "nodes"), func(t *testing.T) {
			t.Parallel()
			nodes := startCluster(t, count, func(cfg *Config) {
				longTimeouts(cfg)
				if adjust != nil {
					adjust(cfg)
				}
			})
			test(&controlsRig{t, nodes, nodes[0].client()})
		})
	}
}

// longTimeouts keeps a busy machine from moving the ring or failing a request.
func longTimeouts(cfg *Config) {
	cfg.Cluster.FailureTimeout, cfg.Limits.RequestTimeout = time.Minute, 3*time.Minute
}

// sharedRandomBytes is random bytes to cut values from, which is cheaper than making them.
var sharedRandomBytes = sync.OnceValue(func() []byte { return randomBytes(0, 52*mib) })

// noBackgroundFlush keeps writes in back mode dirty until the node stops.
func noBackgroundFlush(cfg *Config) { cfg.Disk.SyncDelay = time.Hour }

func (c *controlsRig) node(i int) *testNode { return c.nodes[i%len(c.nodes)] }

func (c *controlsRig) put(key string, data []byte, options ...client.WriteOption) client.Stored {
	c.Helper()
	stored, err := c.client.Put(testContext(c), key, data, options...)
	if err != nil {
		c.Fatalf("putting %s: %v", key, err)
	}
	return stored
}

// holds checks a value by ELCA, and by HTTP through every node.
func (c *controlsRig) holds(key string, want []byte) {
	c.Helper()
	if got, err := c.client.Get(testContext(c), key); err != nil || !bytes.Equal(got, want) {
		c.Fatalf("%s: %d bytes, not the %d wanted: %v", key, len(got), len(want), err)
	}
	for i, n := range c.nodes {
		if got := n.expect(http.StatusOK, http.MethodGet, "/cache/"+key, nil).body; !bytes.Equal(got, want) {
			c.Fatalf("%s through node %d: %d bytes, not the %d wanted", key, i, len(got), len(want))
		}
	}
}

// copyCounts counts the copies of a value's parts: its descriptor and its chunks.
type copyCounts struct{ memory, dirty, disk int }

// copies looks into the stores. A descriptor in memory hides its copy on the disk.
func (c *controlsRig) copies(key string) (found copyCounts) {
	c.Helper()
	count := func(memory, dirty, disk bool) {
		for counter, set := range map[*int]bool{&found.memory: memory, &found.dirty: dirty, &found.disk: disk} {
			if set {
				*counter++
			}
		}
	}
	ids := chunkIDsOf(c, c.nodes, key)
	for _, n := range c.nodes {
		k := n.store.Key([]byte(key))
		if e, err := n.store.Lookup(testContext(c), k, store.LookupOptions{NoPromote: true}); err == nil {
			count(e.Tier == wire.TierMemory, e.Dirty, e.Tier == wire.TierDisk)
		}
		for i := range ids.Len() {
			state := k.Pool().Chunk(ids.At(i))
			count(state.Memory != 0, state.Dirty, state.Disk)
		}
	}
	return found
}

func (c *controlsRig) replicas() int { return min(len(c.nodes), 2) }

func chunkIDsOf(t testing.TB, nodes []*testNode, key string) wire.IDs {
	t.Helper()
	for _, n := range nodes {
		e, err := n.store.Lookup(testContext(t), n.store.Key([]byte(key)), store.LookupOptions{Whole: true, NoPromote: true})
		if err == nil {
			return e.IDs
		} else if !errors.Is(err, wire.CodeNotFound) {
			t.Fatal(err)
		}
	}
	t.Fatalf("no node has %s", key)
	return nil
}

// evictChunks has nodes without a disk evict a value's chunks, and keep its
// descriptor.
func evictChunks(t testing.TB, nodes []*testNode, key string) {
	t.Helper()
	ctx, ids := testContext(t), chunkIDsOf(t, nodes, key)
	for _, n := range nodes {
		if err := n.cluster.AwaitPushes(ctx); err != nil {
			t.Fatal(err)
		}
	}
	for _, n := range nodes {
		k := n.store.Key([]byte(key))
		for i := range ids.Len() {
			eventually(t, "the chunk is evicted", func() bool {
				if k.Pool().Chunk(ids.At(i)).Size == 0 {
					return true
				}
				k.Pool().Cool(ids) // each time, since other nodes tell of their reads late
				filler := sharedRandomBytes()[rand.IntN(40*mib):][:2*mib]
				_, warm := n.store.Lookup(ctx, k, store.LookupOptions{})
				_, err := n.store.Put(ctx, fmt.Appendf(nil, "%s-%x", key, filler[:8]), bytes.NewReader(filler), store.PutOptions{})
				if err != nil || (warm != nil && !errors.Is(warm, wire.CodeNotFound)) {
					t.Fatal(err, warm)
				}
				return false
			})
		}
	}
}
