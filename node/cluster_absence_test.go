package node

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/node/internal/rawtest"
	"github.com/elcache/elcache/node/testdata/testrun"
	"github.com/elcache/elcache/wire"
)

// clusterModel is what each key must read as; nil is a miss.
type clusterModel map[string][]byte

// write gives count keys a value that is named by edition, through n. Every eighth
// has a chunk.
func (m clusterModel) write(n *clusterNode, prefix string, count int, edition uint64) {
	n.t.Helper()
	for i := range count {
		key, size := fmt.Sprint(prefix, i), 100
		if i%8 == 3 {
			size = 70 * kib
		}
		m[key] = randomBytes(wire.KeyPoint([]byte(key))+edition, size)
		n.put(key, m[key])
	}
}

func (m clusterModel) remove(n *clusterNode, prefix string, count int) {
	n.t.Helper()
	for i := range count {
		key := fmt.Sprint(prefix, i)
		m[key] = nil
		n.write(http.MethodDelete, key, nil)
	}
}

// differences lists the reads through the nodes that do not match.
func (m clusterModel) differences(nodes ...*clusterNode) (list []string) {
	var mu sync.Mutex
	var readers errgroup.Group
	readers.SetLimit(32)
	for _, n := range nodes {
		for key, want := range m {
			readers.Go(func() error {
				r, err := n.try(http.MethodGet, "/cache/"+key, nil)
				if err == nil && (want == nil && r.status == http.StatusNotFound || want != nil && r.status == http.StatusOK && bytes.Equal(r.body, want)) {
					return nil
				}
				mu.Lock()
				defer mu.Unlock()
				list = append(list, fmt.Sprintf("%s through %s: status %d, %.12q, error %v; want %.12q", key, n.elca, r.status, r.body, err, want))
				return nil
			})
		}
	}
	_ = readers.Wait() // they report in the list
	return list
}

func (m clusterModel) require(nodes ...*clusterNode) {
	nodes[0].t.Helper()
	if list := m.differences(nodes...); len(list) > 0 {
		nodes[0].t.Fatalf("%d reads differ: %q", len(list), list[:min(len(list), 8)])
	}
}

func TestClusterPartition(t *testing.T) {
	t.Parallel()
	subtests := newSubtestGroup(t)
	defer subtests.wait()
	for _, c := range []struct {
		name        string
		size, minor int
	}{{"1|2", 3, 1}, {"2|3", 5, 2}} {
		subtests.run(c.name, func(t *testing.T) {
			adjust := shortFailureTimeout
			if testrun.Long() {
				adjust = func(cfg *Config) { cfg.Cluster = DefaultConfig().Cluster }
			}
			w, nodes := startRelayedCluster(t, c.size, adjust)
			minor, major, model := nodes[:c.minor], nodes[c.minor:], clusterModel{}
			for _, prefix := range []string{"kept/", "a/", "b/", "ab/", "ba/", "a-del/", "b-del/", "a-b-del/", "b-del-a/"} {
				model.write(nodes[0], prefix, 4, 0)
			}
			awaitRepair(nodes...)
			w.block(minor, major)
			w.block(major, minor)
			a, b := minor[0], major[0]
			eventually(t, "the sides part", func() bool { return b.count(wire.StateFailed) == c.minor && a.count(wire.StateFailed) == len(major) })
			model.write(a, "a/", 4, 1)
			model.write(b, "b/", 4, 2)
			model.write(a, "ab/", 4, 1)
			model.write(b, "ab/", 4, 2)
			model.write(b, "ba/", 4, 2)
			model.write(a, "ba/", 4, 1)
			model.remove(a, "a-del/", 4)
			model.remove(b, "b-del/", 4)
			model.write(a, "a-b-del/", 4, 1)
			model.remove(b, "a-b-del/", 4)
			model.remove(b, "b-del-a/", 4)
			model.write(a, "b-del-a/", 4, 1)
			model.write(a, "a-new/", 4, 1)
			model.write(b, "b-new/", 4, 2)

			w.heal()
			healed := time.Now()
			awaitStable(nodes...)
			reformed, took := time.Since(healed), time.Duration(0)
			var left []string
			defer func() {
				if len(left) > 0 {
					t.Errorf("%d reads differ: %q", len(left), left[:min(len(left), 8)])
				}
			}()
			eventually(t, "all agree", func() bool {
				took, left = time.Since(healed), model.differences(nodes...)
				return len(left) == 0
			})
			t.Logf("re-formed after %v, and agreed after %v", reformed.Round(time.Millisecond), took.Round(time.Millisecond))
			if testrun.Long() && took > 10*time.Second {
				t.Error("that is over 10 s")
			}
		})
	}
}

func TestClusterAbsence(t *testing.T) {
	t.Parallel()
	subtests := newSubtestGroup(t)
	defer subtests.wait()
	subtests.run("a stop and start of all keeps it warm", clusterStaysWarm)
	subtests.run("a remembered co-owner is unheard", clusterCoOwnerUnheard)
	subtests.run("the hints overflow", clusterHintsOverflow)
	subtests.run("its state files are missing", clusterStateMissing)
	subtests.run("its log is removed under it", clusterLogRemoved)
	subtests.run("a silent owner delays no read", clusterSilentOwner)
	subtests.run("a write that lay through a stall is refused", clusterLateWrite)
	subtests.run("a drain loses its successor", clusterDrainLosesSuccessor)
	subtests.run("one replica", clusterOneReplica)
	subtests.run("three replicas", clusterThreeReplicas)
	subtests.run("several join at once", clusterSeveralJoin)
}

func clusterStaysWarm(t *testing.T) {
	_, nodes := startRelayedCluster(t, 4, withDisk)
	model := clusterModel{}
	model.write(nodes[0], "k", 32, 0)
	for round := range uint64(2) {
		nodes[0].Stop()
		model.write(nodes[1], "k", 16, 1+round) // which the first one misses
		model.remove(nodes[1], "k", 4)
		for _, n := range nodes[1:] {
			n.Stop()
		}
		if round == 1 {
			slices.Reverse(nodes)
		}
		startAll(nodes...)
		model.require(nodes...)
	}
}

func clusterCoOwnerUnheard(t *testing.T) {
	_, nodes := startRelayedCluster(t, 2, shortFailureTimeout, withDisk)
	a, b, model := nodes[0], nodes[1], clusterModel{}
	model.write(a, "k", 16, 0)
	a.Stop()
	model.write(b, "k", 8, 1)
	b.Stop()

	a.Start(addressesOf(nodes))
	for key := range model {
		if a.get(key) != nil {
			t.Errorf("%s is served, though its other owner may have a newer version", key)
		}
	}
	model.write(a, "k", 2, 2)
	if !bytes.Equal(a.get("k0"), model["k0"]) {
		t.Error("a write since the restart is not served")
	}
	eventually(t, "it turns active", func() bool { return a.count(wire.StateActive) == 1 })
	a.expect(http.StatusServiceUnavailable, http.MethodGet, "/ready", nil)

	b.Start(addressesOf(nodes))
	awaitStable(nodes...)
	model.require(nodes...)
}

func clusterHintsOverflow(t *testing.T) {
	// The hints must fit in the disk's share for them, which here is small.
	w, nodes := startRelayedCluster(t, 3, func(cfg *Config) { cfg.Disk.Size = 8 * mib })
	away, model := nodes[0], clusterModel{}
	model.write(away, "k", 32, 0)
	model.write(away, "gone", 3, 0)
	awaitRepair(nodes...)
	away.Stop()
	model.write(nodes[1], "k", 3, 1)
	model.remove(nodes[1], "gone", 3)
	c, deletes := w.client(nodes[1:]...), errgroup.Group{}
	deletes.SetLimit(64)
	for i := range nodes[1].store.State().Limit() / 60 {
		deletes.Go(func() error { _, err := c.Delete(t.Context(), fmt.Sprint("absent", i)); return err })
	}
	if err := deletes.Wait(); err != nil {
		t.Fatal(err)
	}

	log := captureLog(away)
	away.Start(addressesOf(nodes))
	model.require(away)
	awaitStable(nodes...)
	model.require(nodes...)
	log.await(t, "more was written in this node's absence than hints could record")
	if repaired := away.stats().Cluster; repaired.RepairedKeys == 0 || repaired.RepairedBytes >= 70*kib {
		t.Errorf("it should have been given descriptors, and kept its chunks: %+v", repaired)
	}
}

func (n *clusterNode) removeFiles(pattern string) {
	files, err := filepath.Glob(filepath.Join(n.cfg.Disk.Dir, pattern))
	for _, file := range files {
		err = errors.Join(err, os.Remove(file))
	}
	if err != nil || len(files) == 0 {
		n.t.Fatalf("removing %s: %d files, %v", pattern, len(files), err)
	}
}

func clusterStateMissing(t *testing.T) {
	_, nodes := startRelayedCluster(t, 3, withDisk)
	model := clusterModel{}
	model.write(nodes[0], "k", 16, 0)
	nodes[0].Stop()
	model.remove(nodes[1], "k", 8)
	nodes[0].removeFiles("state/*")
	nodes[0].Start(addressesOf(nodes))
	awaitStable(nodes...)
	model.require(nodes...)
}

func clusterLogRemoved(t *testing.T) {
	_, nodes := startRelayedCluster(t, 3, withDisk, shortFailureTimeout)
	model := clusterModel{}
	model.write(nodes[0], "k", 12, 0)
	for key := range model {
		nodes[0].write(http.MethodDelete, key+"?tier=memory", nil)
	}
	nodes[0].removeFiles("descriptors/*.log")
	nodes[0].Freeze()
	eventually(t, "it has failed", func() bool { return nodes[1].count(wire.StateFailed) == 1 })
	model.remove(nodes[1], "k", 12)
	nodes[0].Thaw()
	awaitStable(nodes...)
	model.require(nodes...)
}

func clusterSilentOwner(t *testing.T) {
	_, nodes := startRelayedCluster(t, 3, func(cfg *Config) { cfg.Cluster.FailureTimeout = time.Hour })
	owners := ownersOf(nodes, wire.KeyPoint([]byte("k")), 3)
	owners[2].put("k", []byte("v"))
	owners[0].Freeze()
	defer owners[0].Thaw()
	if got := owners[2].get("k"); string(got) != "v" {
		t.Errorf("got %q", got)
	}
}

func clusterLateWrite(t *testing.T) {
	_, nodes := startRelayedCluster(t, 3, shortFailureTimeout)
	late := ownersOf(nodes, wire.KeyPoint([]byte("k")), 3)
	incarnation := func() uint64 {
		members := late[0].cluster.Members()
		return members.Members[slices.IndexFunc(members.Members, func(m wire.Member) bool { return m.ID == members.From })].Incarnation
	}
	put := wire.Put{Key: []byte("k"), Data: []byte("old")}
	put.Incarnation = incarnation()
	late[0].Freeze()
	late[1].put("k", []byte("new")) // waits until the leader has failed
	late[0].Thaw()
	awaitStable(nodes...)
	late[0].raw().call(wire.CodeUnavailable, rawtest.Frame(wire.TypePut, 1, put.Append(nil)))
	clusterModel{"k": []byte("new")}.require(nodes...)
}

func clusterDrainLosesSuccessor(t *testing.T) {
	w, nodes := startRelayedCluster(t, 2)
	leaver, successor, model := nodes[0], nodes[1], clusterModel{}
	model.write(leaver, "k", 16, 0)
	c, drained := w.client(leaver), make(chan error, 1)
	successor.Freeze()
	go func() { drained <- c.Drain(testContext(t), leaver.elca) }()
	eventually(t, "the drain begins", func() bool { return leaver.count(wire.StateLeaving) == 1 })
	successor.unplug()
	successor.Thaw()
	successor.Kill()
	if err := <-drained; wire.CodeOf(err) != client.ErrConflict {
		t.Fatalf("the drain ended with %v", err)
	}
	model.require(leaver)

	successor.Wipe()
	successor.Start(addressesOf(nodes))
	eventually(t, "the drain ends by itself", func() bool { return leaver.count(wire.StateLeaving) == 0 })
	leaver.Stop()
	model.require(successor)
}

func clusterOneReplica(t *testing.T) {
	w, nodes := startRelayedCluster(t, 3, withDisk, func(cfg *Config) { cfg.Cluster.Replicas = 1 })
	model := clusterModel{}
	model.write(nodes[0], "k", 32, 0)
	nodes[0].Stop()
	model.write(nodes[1], "k", 16, 1)
	model.remove(nodes[1], "k", 8)
	nodes[0].Start(addressesOf(nodes))
	awaitStable(nodes...)
	model.require(nodes...)

	nodes = append(nodes, w.add())
	nodes[3].Start(addressesOf(nodes))
	model.require(nodes...)
	awaitStable(nodes...)
	if err := w.client(nodes...).Drain(testContext(t), nodes[0].elca); err != nil {
		t.Fatal(err)
	}
	nodes[0].Kill()
	model.require(nodes[1:]...)
}

func clusterThreeReplicas(t *testing.T) {
	_, nodes := startRelayedCluster(t, 4, withDisk, func(cfg *Config) { cfg.Cluster.Replicas = 3 })
	model := clusterModel{}
	model.write(nodes[0], "k", 32, 0)
	awaitRepair(nodes...)
	nodes[0].Kill()
	nodes[1].Kill()
	model.require(nodes[2:]...)
	model.write(nodes[2], "k", 16, 1)
	model.remove(nodes[3], "k", 8)
	nodes[0].Start(addressesOf(nodes))
	nodes[1].Start(addressesOf(nodes))
	model.require(nodes...)
	awaitStable(nodes...)
	nodes[2].Kill()
	nodes[3].Kill()
	model.require(nodes[:2]...)
}

func clusterSeveralJoin(t *testing.T) {
	w, nodes := startRelayedCluster(t, 2)
	model, seeds := clusterModel{}, addressesOf(nodes)
	model.write(nodes[0], "k", 32, 0)
	for range 3 {
		nodes = append(nodes, w.add())
		nodes[len(nodes)-1].Start(seeds)
	}
	model.write(nodes[1], "k", 16, 1)
	model.require(nodes...)
	awaitStable(nodes...)
	awaitRepair(nodes...)
	nodes[0].Kill()
	model.require(nodes[1:]...)
}
