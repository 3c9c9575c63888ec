package node

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// These are scenarios in which a cluster must choose what to keep.
func TestClusterKeeping(t *testing.T) {
	t.Parallel()
	subtests := newSubtestGroup(t)
	defer subtests.wait()
	subtests.run("reading through full nodes loses nothing", keepingReadsLoseNothing)
	subtests.run("four nodes hold an origin's data once", keepingOriginOnce)
	subtests.run("leftovers go first after a join and a restart", keepingLeftoversGoFirst)
	subtests.run("a hot value keeps its other copies", keepingHotCopies)
	subtests.run("a finished read renews its chunks on their owners", keepingRangesReachOwners)
	subtests.run("so does one that the Go client has read from the owners", keepingClientReportsRanges)
}

func keepingReadsLoseNothing(t *testing.T) {
	_, nodes := startRelayedCluster(t, 3, withOneReplicaPool, func(cfg *Config) { cfg.Memory.Size = 8 * mib })
	model := clusterModel{}
	// The values take half of the cluster's memory, and more than one node's. Node IDs are
	// random, so the values are chosen to give each node an equal share, which it has room for.
	const share, size = 32, 128 * kib
	owned := map[*clusterNode]int{}
	for seed := uint64(0); len(model) < share*len(nodes); seed++ {
		key, value := fmt.Sprint("one/", seed), randomBytes(seed, size)
		if owner := ownersOf(nodes, wire.HashFarm.ID(value).Point(), 1)[0]; owned[owner] < share {
			owned[owner]++
			model[key] = value
			nodes[len(model)%len(nodes)].put(key, value)
		}
	}
	model.require(nodes...)
	model.require(nodes...)
}

func keepingOriginOnce(t *testing.T) {
	if raceEnabled() {
		t.Skip("it needs many requests, and the other scenarios run the same code")
	}
	// With fewer objects, chance would now and then give one node more than it can hold.
	const size, disk = 128 << 10, 32 * mib
	const count = 4 * disk * 7 / 10 / size
	var fetches atomic.Int64
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fetches.Add(1)
		w.Header().Set("ETag", `"1"`)
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(randomBytes(wire.KeyPoint([]byte(r.URL.Path)), size)))
	}))
	t.Cleanup(origin.Close)
	_, nodes := startRelayedCluster(t, 4, withSmallDisk, func(cfg *Config) {
		cfg.Memory.Size, cfg.Disk.Size = 4*mib, disk
		cfg.Pools = []PoolConfig{{Prefix: "o/", Origin: origin.URL + "/", OriginTimeout: time.Minute, Replicas: 1}}
	})
	for pass := range 2 {
		fetches.Store(0)
		for i := range count {
			nodes[(i+pass)%len(nodes)].expect(http.StatusOK, http.MethodGet, fmt.Sprint("/cache/o/", i), nil)
		}
		if pass > 0 && fetches.Load() >= count/10 {
			t.Errorf("pass %d made %d requests of the origin for %d objects", pass, fetches.Load(), count)
		}
	}
}

// flood fills n's own store with chunks that nobody reads, until done is true.
func (n *clusterNode) flood(done func() bool) {
	n.t.Helper()
	eventually(n.t, "the flood has its effect", func() bool {
		seed := n.store.Clock()
		_, err := n.store.Put(testContext(n.t), fmt.Append(nil, "flood", seed), bytes.NewReader(randomBytes(seed, 256<<10)), store.PutOptions{Mode: wire.WriteThrough})
		if err != nil {
			n.t.Fatal(err)
		}
		return done()
	})
}

func keepingLeftoversGoFirst(t *testing.T) {
	w, nodes := startRelayedCluster(t, 1, withSmallDisk, func(cfg *Config) { cfg.Cluster.Replicas, cfg.Disk.Size = 1, 12*mib })
	first, model := nodes[0], clusterModel{}
	putValues(nodes, model, "k", 32, 256<<10)
	awaitCopies(nodes, model, 1)
	nodes = append(nodes, w.add())
	nodes[1].Start(addressesOf(nodes))
	awaitStable(nodes...)
	first.Stop()
	first.Start(addressesOf(nodes))
	awaitStable(nodes...)

	owned, leftovers := clusterModel{}, clusterModel{}
	for key, value := range model {
		if ownersOf(nodes, wire.HashFarm.ID(value).Point(), 1)[0] == first {
			owned[key] = value
		} else {
			leftovers[key] = value
		}
	}
	eventually(t, "the node has sorted its chunks", first.cluster.UnownedMarked)
	leftovers.require(first)
	first.flood(func() bool { return countDiskCopies(nodes[:1], leftovers) <= len(leftovers)/2 })
	if kept := countDiskCopies(nodes[:1], owned); kept != len(owned) {
		t.Errorf("%d of the node's %d own chunks are left", kept, len(owned))
	}
}

// awaitHitReports waits until the nodes have heard enough of one run of read. Reports of hits are
// dropped while a peer is slow, so it may take several runs.
func awaitHitReports(t *testing.T, nodes []*clusterNode, enough func(heard uint64) bool, read func()) {
	t.Helper()
	heard := func() (sum uint64) {
		for _, n := range nodes {
			sum += n.cluster.HitsReceived.Load()
		}
		return sum
	}
	var before uint64
	var began time.Time
	eventually(t, "the hits of one read are heard of", func() bool {
		if time.Since(began) > 3*time.Second {
			before = heard()
			read()
			began = time.Now()
		}
		return enough(heard() - before)
	})
}

func keepingHotCopies(t *testing.T) {
	_, nodes := startRelayedCluster(t, 2, func(cfg *Config) { cfg.Memory.Size = 8 * mib })
	model, other := clusterModel{}, nodes[1].store
	putValues(nodes, model, "hot", 2, chunkedSize)
	putValues(nodes, model, "cold", 2, chunkedSize)
	awaitRepair(nodes...)
	kept := func(key string) (descriptor, chunk bool) {
		_, err := other.Lookup(testContext(t), other.Key([]byte(key)), store.LookupOptions{NoPromote: true})
		return err == nil, other.Pool(nil).Chunk(wire.HashFarm.ID(model[key])).Size > 0
	}
	awaitHitReports(t, nodes[1:], func(heard uint64) bool { return heard >= 4 }, func() {
		nodes[0].expect(http.StatusOK, http.MethodGet, "/cache/hot0", nil)
		nodes[0].expect(http.StatusOK, http.MethodHead, "/cache/hot1", nil)
	})
	nodes[1].flood(func() bool {
		descriptor, chunk := kept("cold1")
		return !descriptor && !chunk
	})
	for key := range model {
		if descriptor, chunk := kept(key); strings.HasPrefix(key, "hot") && (!descriptor || !chunk) {
			t.Errorf("the other node has the descriptor of %s: %v, and its chunk: %v", key, descriptor, chunk)
		}
	}
}

func keepingRangesReachOwners(t *testing.T) {
	_, nodes := startRelayedCluster(t, 2)
	nodes[0].put("k", randomBytes(1, wire.ChunkSize+chunkedSize))
	awaitRepair(nodes...)
	const key, chunks, renewed = 1, 2, 2
	awaitHitReports(t, nodes[1:], func(heard uint64) bool { return heard == key+chunks+renewed }, func() { nodes[0].get("k") })
}

func keepingClientReportsRanges(t *testing.T) {
	w, nodes := startRelayedCluster(t, 2)
	const chunks = 4
	nodes[0].put("k", randomBytes(1, chunks*wire.ChunkSize))
	awaitRepair(nodes...)
	c := w.client(nodes...)
	// Each chunk is heard of as a hit, and again as a part of the range. The key comes on top.
	awaitHitReports(t, nodes, func(heard uint64) bool { return heard > 2*chunks }, func() {
		if _, err := c.Get(testContext(t), "k"); err != nil {
			t.Fatal(err)
		}
	})
}
