package node

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"testing"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/wire"
)

// These are scenarios of a cluster that has no room to waste.
func TestClusterRoom(t *testing.T) {
	t.Parallel()
	subtests := newSubtestGroup(t)
	defer subtests.wait()
	subtests.run("a put that cannot fit is refused", roomRefusesEarly)
	subtests.run("a value's size is capped", roomCapsValues)
	subtests.run("each pool keeps its replicas as members change", roomReplicasFollowMembers)
	subtests.run("replicas change one node at a time", roomReplicasRoll)
}

// chunkedSize is the size of a small value that has a chunk.
const chunkedSize = 65 << 10

// putValues puts values of one chunk through each node in turn.
func putValues(nodes []*clusterNode, model clusterModel, prefix string, count, size int) {
	for i := range count {
		key := fmt.Sprint(prefix, i)
		model[key] = randomBytes(wire.KeyPoint([]byte(key)), size)
		nodes[i%len(nodes)].put(key, model[key])
	}
}

// hasOnDisk reports whether n's disk has the one chunk of a value.
func (n *clusterNode) hasOnDisk(key string, value []byte) bool {
	return n.store.Pool([]byte(key)).Chunk(wire.HashFarm.ID(value)).Disk
}

// awaitCopies waits until the first so many owners of each value's chunk have it on their disks.
func awaitCopies(nodes []*clusterNode, model clusterModel, replicas int) {
	nodes[0].t.Helper()
	for key, value := range model {
		for _, owner := range ownersOf(nodes, wire.HashFarm.ID(value).Point(), replicas) {
			eventually(owner.t, owner.elca+" has the chunk of "+key, func() bool { return owner.hasOnDisk(key, value) })
		}
	}
}

// countDiskCopies returns how many chunks of the values the nodes' disks have in all.
func countDiskCopies(nodes []*clusterNode, model clusterModel) (copies int) {
	for key, value := range model {
		for _, n := range nodes {
			if n.hasOnDisk(key, value) {
				copies++
			}
		}
	}
	return copies
}

func withSmallDisk(cfg *Config) {
	cfg.Disk.Size, cfg.Disk.SyncDelay = 64*mib, cfg.Cluster.GossipInterval
}

func withOneReplicaPool(cfg *Config) { cfg.Pools = []PoolConfig{{Prefix: "one/", Replicas: 1}} }

// sizedReader is a reader that says how long it is, and fails the test if much of it is read.
type sizedReader struct {
	t          *testing.T
	size, read int
}

func (a *sizedReader) Len() int { return a.size - a.read }

func (a *sizedReader) Read(p []byte) (int, error) {
	a.read += len(p)
	if a.read > 32*mib {
		a.t.Error("the upload was not refused")
		return 0, io.ErrUnexpectedEOF
	}
	return len(p), nil
}

func roomRefusesEarly(t *testing.T) {
	w, nodes := startRelayedCluster(t, 3, withSmallDisk, withOneReplicaPool, func(cfg *Config) { cfg.Memory.Size = 32 * mib })
	capacity := func(key string) int64 {
		size, err := nodes[0].cluster.Capacity(testContext(t), nodes[0].store.Pool([]byte(key)), wire.WriteDefault)
		if err != nil {
			t.Fatal(err)
		}
		return size
	}
	// Three disks of 64 MiB hold under 96 MiB twice, and under 192 MiB once.
	if twice, once := capacity("k"), capacity("one/k"); twice < 64*mib || twice > 96*mib || once < 100*mib || once > 192*mib {
		t.Errorf("the capacity is %d MiB with two replicas and %d MiB with one", twice/mib, once/mib)
	}
	if _, err := w.client(nodes...).PutFrom(testContext(t), "k", &sizedReader{t: t, size: 100 * mib}); !errors.Is(err, client.ErrTooLarge) {
		t.Errorf("a put of 100 MiB gave %v", err)
	}
	for _, n := range nodes {
		if entries := n.store.Stats().MemoryEntries; entries != 0 {
			t.Errorf("the refused put left %d entries on %s", entries, n.elca)
		}
	}
}

func roomCapsValues(t *testing.T) {
	const limit = 2 * mib
	w, nodes := startRelayedCluster(t, 2, func(cfg *Config) { cfg.Limits.MaxValueSize = limit })
	n, c, ctx, data := nodes[0], w.client(nodes...), testContext(t), randomBytes(1, 9*mib)
	unsized := func(size int) io.Reader { return io.MultiReader(bytes.NewReader(data[:size])) }
	n.put("full", data[:limit])

	n.expect(http.StatusRequestEntityTooLarge, http.MethodPut, "/cache/k", data[:limit+1])
	n.expect(http.StatusRequestEntityTooLarge, http.MethodPost, "/cache/full?append", data[:1])
	n.expect(http.StatusRequestEntityTooLarge, http.MethodPost, "/cache/full?append", data[:mib])
	reply, err := n.testNode.web.Post("http://"+n.HTTPAddr()+"/cache/k?append", "", unsized(limit+1))
	if err != nil {
		t.Fatal(err)
	}
	if err := reply.Body.Close(); err != nil || reply.StatusCode != http.StatusRequestEntityTooLarge {
		t.Errorf("an upload of unknown length gave %d, %v", reply.StatusCode, err)
	}
	for _, size := range []int{limit + 1, len(data)} { // in one frame, and chunk by chunk
		if _, err := c.PutFrom(ctx, "k", unsized(size)); !errors.Is(err, client.ErrTooLarge) {
			t.Errorf("a put of %d bytes gave %v", size, err)
		}
	}
	if _, err := c.Append(ctx, "full", data[:1]); !errors.Is(err, client.ErrTooLarge) {
		t.Errorf("an append gave %v", err)
	}
	clusterModel{"full": data[:limit], "k": nil}.require(nodes...)
}

// The two pools share their room, so no node can tell whose a chunk is.
func roomReplicasFollowMembers(t *testing.T) {
	w, nodes := startRelayedCluster(t, 3, withSmallDisk, withOneReplicaPool, shortFailureTimeout)
	once, twice := clusterModel{}, clusterModel{}
	putValues(nodes, once, "one/", 24, chunkedSize)
	putValues(nodes, twice, "two/", 24, chunkedSize)
	awaitCopies(nodes, once, 1)
	awaitCopies(nodes, twice, 2)
	if copies := countDiskCopies(nodes, once); copies != len(once) {
		t.Errorf("%d values with one replica have %d copies", len(once), copies)
	}

	nodes = append(nodes, w.add())
	nodes[3].Start(addressesOf(nodes))
	awaitStable(nodes...)
	awaitCopies(nodes, once, 1)
	awaitCopies(nodes, twice, 2)
	for key, value := range once {
		if nodes[3].hasOnDisk(key, value) && ownersOf(nodes, wire.HashFarm.ID(value).Point(), 1)[0] != nodes[3] {
			t.Errorf("the joiner was given the chunk of %s, which is not its own", key)
		}
	}

	if err := nodes[0].cluster.Drain(testContext(t)); err != nil {
		t.Fatal(err)
	}
	nodes[0].Kill()
	nodes = nodes[1:]
	awaitStable(nodes...)
	awaitCopies(nodes, once, 1)
	awaitCopies(nodes, twice, 2)
	once.require(nodes...)

	nodes[0].Kill()
	awaitCopies(nodes[1:], twice, 2)
	twice.require(nodes[1:]...)
}

func roomReplicasRoll(t *testing.T) {
	_, nodes := startRelayedCluster(t, 3, withSmallDisk, withOneReplicaPool)
	model := clusterModel{}
	restart := func(n *clusterNode, replicas int) {
		n.Stop()
		n.cfg.Pools = []PoolConfig{{Prefix: "one/", Replicas: replicas}}
		n.Start(addressesOf(nodes))
		awaitStable(nodes...)
		putValues(nodes, model, fmt.Sprint("one/", len(model), "-"), 6, chunkedSize)
	}
	putValues(nodes, model, "one/", 12, chunkedSize)
	restart(nodes[0], 2)
	awaitCopies(nodes, model, 2) // one member's wish is enough
	eventually(t, "another member names the pool that differs", func() bool {
		return slices.Equal(nodes[1].member(nodes[0]).PoolsDiffer, []string{"one/"})
	})
	restart(nodes[0], 1)
	model.require(nodes...)
}
