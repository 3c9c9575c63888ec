package node

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// clusterChunk is a value of one chunk, in a cluster of three.
type clusterChunk struct {
	value                   []byte
	id                      wire.ChunkID
	first, second, nonOwner *clusterNode // its owners, and the other node
}

func clusterPutChunk(t *testing.T) clusterChunk {
	_, nodes := startRelayedCluster(t, 3, withDisk)
	c := clusterChunk{value: randomBytes(1, wire.ChunkSize)}
	c.id = wire.HashFarm.ID(c.value)
	owners := ownersOf(nodes, c.id.Point(), 3)
	c.first, c.second, c.nonOwner = owners[0], owners[1], owners[2]
	c.first.put("k", c.value, "X-ElCache-Write", "through")
	return c
}

// getAfter reads the value while the second owner is silent, until met says that the
// first has shown its fault. On a busy machine the read could otherwise go round it.
func (c clusterChunk) getAfter(reader *clusterNode, met func() bool) []byte {
	var thawing sync.WaitGroup
	defer thawing.Wait()
	ctx, cancel := context.WithCancel(reader.t.Context())
	defer cancel()
	c.second.Freeze()
	thawing.Go(func() {
		defer c.second.Thaw()
		for ctx.Err() == nil && !met() {
			time.Sleep(time.Millisecond)
		}
	})
	return reader.get("k")
}

func TestClusterMissesShareOneFetch(t *testing.T) {
	t.Parallel()
	c := clusterPutChunk(t)
	var readers sync.WaitGroup
	for range 8 {
		readers.Go(func() {
			if r, err := c.nonOwner.try(http.MethodGet, "/cache/k", nil); err != nil || !bytes.Equal(r.body, c.value) {
				t.Errorf("status %d, %d bytes, error %v", r.status, len(r.body), err)
			}
		})
	}
	readers.Wait()
	c.nonOwner.expect(http.StatusOK, http.MethodGet, "/cache/k", nil)
	if fetched := c.nonOwner.stats().Cluster.FetchedBytes; fetched != wire.ChunkSize {
		t.Errorf("%d bytes were fetched for a chunk of %d", fetched, wire.ChunkSize)
	}
}

func TestClusterRangeMovesItsBlocks(t *testing.T) {
	t.Parallel()
	c := clusterPutChunk(t)
	const from, to = 17*wire.BlockSize - 10, 17*wire.BlockSize + 9
	for _, tier := range []string{"peer", "memory"} {
		r := c.nonOwner.expect(http.StatusPartialContent, http.MethodGet, "/cache/k", nil, "Range", fmt.Sprintf("bytes=%d-%d", from, to))
		if got := r.header.Get("X-ElCache-Tier"); got != tier || !bytes.Equal(r.body, c.value[from:to+1]) {
			t.Errorf("got %x from %s, want it from %s", r.body, got, tier)
		}
	}
	if fetched := c.nonOwner.stats().Cluster.FetchedBytes; fetched != 2*wire.BlockSize {
		t.Errorf("%d bytes were fetched for a range in two blocks", fetched)
	}
}

func TestClusterHolderDiesInMidStream(t *testing.T) {
	t.Parallel()
	c := clusterPutChunk(t)
	c.first.breakAfter.Store(mib)
	died := func() bool { return c.first.breakAfter.Load() <= 0 }
	if !bytes.Equal(c.getAfter(c.nonOwner, died), c.value) {
		t.Error("the value differs")
	}
	if !died() {
		t.Error("the first holder did not die")
	}
}

func TestClusterReplacesACorruptChunk(t *testing.T) {
	t.Parallel()
	c := clusterPutChunk(t)
	for _, reader := range []*clusterNode{c.nonOwner, c.first} {
		c.first.put("k", c.value, "X-ElCache-Write", "through")
		c.first.expect(http.StatusNoContent, http.MethodDelete, "/cache/k?tier=memory", nil)
		paths, err := filepath.Glob(filepath.Join(c.first.cfg.Disk.Dir, "chunks", "*", c.id.String()+"*"))
		if err != nil || len(paths) != 1 {
			t.Fatalf("the chunk's files are %v: %v", paths, err)
		}
		file, err := os.OpenFile(paths[0], os.O_WRONLY, 0)
		if err != nil {
			t.Fatal(err)
		}
		_, err = file.WriteAt([]byte("damage"), 3*mib)
		err = errors.Join(err, file.Sync(), file.Close())
		if err != nil {
			t.Fatal(err)
		}
		before := c.first.stats().Disk.Corruptions
		met := func() bool { return c.first.stats().Disk.Corruptions > before }
		if !bytes.Equal(c.getAfter(reader, met), c.value) {
			t.Errorf("the value differs through %s", reader.elca)
		}
		if !met() {
			t.Error("the damage was not met")
		}
	}
}

func TestClusterKeepsDescriptorsOnTheirOwners(t *testing.T) {
	t.Parallel()
	w, nodes := startRelayedCluster(t, 3)
	model := clusterModel{}
	model.write(nodes[0], "k", 48, 0)
	holdOwnOnly := func() bool {
		for key := range model {
			owners := ownersOf(nodes, wire.KeyPoint([]byte(key)), 2)
			for _, n := range nodes {
				if _, err := n.store.Lookup(t.Context(), n.store.Key([]byte(key)), store.LookupOptions{}); (err == nil) != slices.Contains(owners, n) {
					return false
				}
			}
		}
		return true
	}
	model.require(nodes...)
	eventually(t, "just the owners hold them", holdOwnOnly)
	nodes = append(nodes, w.add())
	nodes[3].Start(addressesOf(nodes))
	eventually(t, "they are handed over", holdOwnOnly)
}

func TestClusterRepairsWithoutReadsAtItsRate(t *testing.T) {
	t.Parallel()
	const rate, values = 8 * mib, 24
	_, nodes := startRelayedCluster(t, 3, shortFailureTimeout, func(cfg *Config) { cfg.Cluster.RepairRate = rate })
	model := clusterModel{}
	for i := range values {
		key := fmt.Sprint("k", i)
		model[key] = randomBytes(uint64(i), mib)
		nodes[0].put(key, model[key])
	}
	awaitRepair(nodes...)
	began, survivor := time.Now(), nodes[2]
	before := survivor.stats().Cluster.RepairedBytes
	nodes[0].Kill()
	eventually(t, "it is failed", func() bool { return nodes[1].count(wire.StateFailed) == 1 })
	awaitRepair(nodes[1])
	// Repair begins a failure timeout after the verdict, with one frame as its burst.
	moved, took := survivor.stats().Cluster.RepairedBytes-before, time.Since(began)-survivor.cfg.Cluster.FailureTimeout
	if allowed := wire.MaxPayload + took.Seconds()*rate; float64(moved) > allowed {
		t.Errorf("%d bytes were repaired in %v", moved, took)
	}
	nodes[1].Kill()
	model.require(survivor)
}

func TestClusterOrdersAppendsAndConditions(t *testing.T) {
	t.Parallel()
	w, nodes := startRelayedCluster(t, 3)
	var writers sync.WaitGroup
	won := make(chan int, len(nodes))
	for i, n := range nodes {
		writers.Go(func() {
			if r, _ := n.try(http.MethodPut, "/cache/once", []byte{byte(i)}, "If-None-Match", "*"); r.status == http.StatusCreated {
				won <- i
			}
			for range 30 {
				if r, err := n.try(http.MethodPost, "/cache/log?append", []byte{byte(i)}); r.status != http.StatusNoContent {
					t.Errorf("status %d, body %q, error %v", r.status, r.body, err)
				}
			}
		})
	}
	writers.Wait()
	if len(won) != 1 {
		t.Fatalf("%d writers found the key absent", len(won))
	}
	clusterModel{"once": {byte(<-won)}}.require(nodes...)
	log, err := w.client(nodes...).Get(testContext(t), "log")
	for i := range nodes {
		if count := bytes.Count(log, []byte{byte(i)}); count != 30 {
			t.Errorf("%d of a writer's 30 appends are there; error %v", count, err)
		}
	}
}

func TestClusterClientGoesStraightToOwners(t *testing.T) {
	t.Parallel()
	w, nodes := startRelayedCluster(t, 3)
	c, ctx, large := w.client(nodes[0]), testContext(t), randomBytes(2, 3*wire.ChunkSize)
	nodes = append(nodes, w.add())
	nodes[3].Start(addressesOf(nodes))
	awaitStable(nodes...)
	// A node that is slow to connect is passed over at first.
	eventually(t, "a round of requests needs no forwarding", func() bool {
		relayed := func() (sum uint64) {
			for _, n := range nodes {
				sum += n.cluster.Forwarded.Load() + n.cluster.FetchedBytes.Load()
			}
			return sum
		}
		before := relayed()
		for i := range 32 {
			if _, err := c.Put(ctx, fmt.Sprint("k", i), []byte("v")); err != nil {
				t.Fatal(err)
			}
		}
		_, err := c.Put(ctx, "large", large, client.Mode(client.WriteThrough))
		if got, failure := c.Get(ctx, "large"); err != nil || !bytes.Equal(got, large) {
			t.Fatalf("got %d bytes, errors %v and %v", len(got), err, failure)
		}
		return relayed() == before
	})
	nodes[0].Kill() // the only one that it was given
	if got, err := c.Get(ctx, "large"); !bytes.Equal(got, large) {
		t.Fatalf("got %d bytes, error %v", len(got), err)
	}
}

func TestClusterMemoryHitDoesNotAllocate(t *testing.T) {
	_, nodes := startRelayedCluster(t, 2)
	n := nodes[0]
	n.put("k", []byte("value"))
	k := n.store.Key([]byte("k"))
	probe := &coordinator.Probe{Coordinator: coordinator.New(coordinator.Options{Store: n.store, Pools: make([]coordinator.Pool, 1)}), Out: make([]byte, 0, 64)}
	read, result := &replication.Read{Key: &k, Probe: probe}, new(replication.Result)
	allocations := testing.AllocsPerRun(1000, func() {
		probe.Out = probe.Out[:0]
		n.cluster.Read(read, time.Now(), nil, result)
	})
	if allocations != 0 || result.Err != nil || string(probe.Out) != "value" {
		t.Errorf("%v allocations; got %q, error %v", allocations, probe.Out, result.Err)
	}
}

func TestClusterWriteOutranksADeposedLeadersLeftover(t *testing.T) {
	t.Parallel()
	_, nodes := startRelayedCluster(t, 3)
	for i := range 5 { // gossip may spread the planted version before the put
		key := fmt.Sprint("k", i)
		owners := ownersOf(nodes, wire.KeyPoint([]byte(key)), 2)
		s := owners[1].store
		leftover := store.Change{Descriptor: &wire.Descriptor{Size: 1, Tail: []byte("x")}, Version: s.Clock() + 1<<40}
		if _, err := s.Apply(t.Context(), s.Key([]byte(key)), leftover); err != nil {
			t.Fatal(err)
		}
		owners[0].put(key, []byte("acknowledged"))
		clusterModel{key: []byte("acknowledged")}.require(nodes...)
	}
}

func TestClusterRepairsACopyThatAKilledNodeOwed(t *testing.T) {
	t.Parallel()
	_, nodes := startRelayedCluster(t, 3, shortFailureTimeout)
	awaitRepair(nodes...)
	value := randomBytes(1, mib)
	id := wire.HashFarm.ID(value)
	owners := ownersOf(nodes, id.Point(), 3)
	st := owners[0].store.Pool(nil).NewStage(nil)
	err := errors.Join(st.Fill(t.Context(), bytes.NewReader(value), len(value)), st.Store(t.Context(), wire.WriteDefault))
	st.Close()
	if err != nil {
		t.Fatal(err)
	}
	owners[2].Kill()
	eventually(t, "the second owner has the chunk", func() bool { return owners[1].store.Pool(nil).Chunk(id).Size > 0 })
}

func TestClusterTakesManyUploadsThroughOneSmallNode(t *testing.T) {
	t.Parallel()
	_, nodes := startRelayedCluster(t, 3, withDisk, func(cfg *Config) { cfg.Memory.Size = 16 * mib })
	data := randomBytes(1, 5*mib)
	var clients sync.WaitGroup
	for i := range 24 {
		clients.Go(func() {
			if r, err := nodes[0].try(http.MethodPut, fmt.Sprint("/cache/", i), data[i:][:4*mib]); r.status != http.StatusCreated {
				t.Errorf("status %d, body %q, error %v", r.status, r.body, err)
			}
		})
	}
	clients.Wait()
}
