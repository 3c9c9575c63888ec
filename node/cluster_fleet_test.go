package node

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/node/internal/rawtest"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/node/internal/telemetry"
	"github.com/elcache/elcache/wire"
)

// These are scenarios from a fleet's ordinary life, with real sockets and disks. Package
// simulator has them in every order and combination.
func TestClusterFleet(t *testing.T) {
	t.Parallel()
	subtests := newSubtestGroup(t)
	defer subtests.wait()
	subtests.run("dead nodes are replaced, and all restart", clusterReplacedElsewhere)
	subtests.run("nodes come back at each other's addresses", clusterAddressesSwapped)
	subtests.run("a link is cut", clusterLinkCut)
	subtests.run("a node cannot dial", func(t *testing.T) { clusterFirewall(t, true) })
	subtests.run("a node cannot be dialled", func(t *testing.T) { clusterFirewall(t, false) })
	subtests.run("a frame arrives after its connection has reset", clusterLateFrame)
	subtests.run("a client repeats a write", clusterRepeatedWrite)
	subtests.run("a silent owner delays no chunk", clusterSilentChunkOwner)
	subtests.run("a dead member is forgotten", clusterForget)
	subtests.run("weights set the shares", clusterWeights)
	subtests.run("pools differ", clusterPoolsDiffer)
	subtests.run("no request waits for the control plane", clusterBusyControlPlane)
	subtests.run("a member returns to a node that is full of clients", clusterReturnToAFullNode)
	subtests.run("a chunk goes with its node before the commit", clusterChunkLost)
}

func clusterChunkLost(t *testing.T) {
	_, nodes := startRelayedCluster(t, 3, func(cfg *Config) { cfg.Cluster.FailureTimeout = time.Hour })
	id := wire.HashFarm.ID(randomBytes(1, wire.ChunkSize))
	owners := ownersOf(nodes, id.Point(), 3)
	conn, err := transport.Dial(t.Context(), owners[2].Addr(), transport.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close() //nolint:errcheck // nothing is in flight
	commit := func() error {
		put := wire.Put{Key: []byte("k"), Data: wire.Manifest{Size: wire.ChunkSize, IDs: id[:]}.Append(nil)}
		_, err := conn.Call(testContext(t), wire.TypeCommit, put.Append(nil))
		return err
	}
	if err := commit(); !errors.Is(err, wire.CodeTooLarge) {
		t.Errorf("with every owner up, a missing chunk gives %v", err)
	}
	owners[0].Kill()
	if err := commit(); !errors.Is(err, wire.ReasonChunkLost) {
		t.Errorf("as its owner fails, it gives %v", err)
	}
	eventually(t, "the owner has failed", func() bool { return owners[2].cluster.View().Size() == 2 })
	if err := commit(); !errors.Is(err, wire.ReasonChunkLost) {
		t.Errorf("after its owner has failed, it gives %v", err)
	}
}

func clusterReturnToAFullNode(t *testing.T) {
	const limit = 12
	_, nodes := startRelayedCluster(t, 2, withDisk, func(cfg *Config) { cfg.Limits.Connections = limit })
	nodes[1].Stop()
	eventually(t, "the member has failed", func() bool { return nodes[0].cluster.View().Alone() })
	// These come by another address than the member's, as clients would.
	other := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 2)}}
	eventually(t, "the node is full", func() bool {
		conn, err := transport.Dial(t.Context(), nodes[0].Addr(), transport.Options{Dial: other.DialContext})
		if errors.Is(err, syscall.EADDRNOTAVAIL) {
			t.Skip("loopback has only one address here")
		}
		if err == nil {
			t.Cleanup(func() { _ = conn.Close() }) // nothing is in flight
		}
		return errors.Is(err, wire.CodeUnavailable)
	})
	nodes[1].Start(addressesOf(nodes))
	eventually(t, "the member is ready", nodes[1].Ready)
}

// A new ring is built on the control plane, which takes a while in a large cluster.
func clusterBusyControlPlane(t *testing.T) {
	_, nodes := startRelayedCluster(t, 3, func(cfg *Config) { cfg.Cluster.FailureTimeout = time.Minute })
	model := clusterModel{}
	model.write(nodes[0], "k", 16, 0) // so that every stream is open
	model.write(nodes[1], "k", 16, 1)
	model.write(nodes[2], "k", 16, 2)
	held, release := make(chan struct{}), make(chan struct{})
	defer close(release)
	nodes[0].cluster.Save(func(error) {
		close(held)
		<-release
	})
	<-held
	model.write(nodes[0], "k", 16, 3)
	model.require(nodes...)
	nodes[0].members()
}

func (n *clusterNode) members() (list telemetry.Nodes) {
	n.t.Helper()
	if err := json.Unmarshal(n.expect(http.StatusOK, http.MethodGet, "/cluster", nil).body, &list); err != nil {
		n.t.Fatal(err)
	}
	return list
}

// member returns other as n's /cluster shows it.
func (n *clusterNode) member(other *clusterNode) telemetry.Member {
	list := n.members().Nodes
	if i := slices.IndexFunc(list, func(m telemetry.Member) bool { return m.ID == other.cluster.ID().String() }); i >= 0 {
		return list[i]
	}
	return telemetry.Member{}
}

func clusterReplacedElsewhere(t *testing.T) {
	w, nodes := startRelayedCluster(t, 3, withDisk, shortFailureTimeout)
	model := clusterModel{}
	model.write(nodes[0], "k", 32, 0)
	for range 2 {
		awaitRepair(nodes...)
		nodes[0].Kill()
		nodes = append(nodes[1:], w.add())
		nodes[2].Start(addressesOf(nodes))
		awaitStable(nodes...)
	}
	for _, n := range nodes {
		n.Stop()
		n.Start(addressesOf(nodes))
		awaitStable(nodes...)
	}
	model.require(nodes...)
	for _, n := range nodes {
		n.Stop()
	}
	startAll(nodes...)
	model.require(nodes...)
}

func clusterAddressesSwapped(t *testing.T) {
	_, nodes := startRelayedCluster(t, 3, withDisk)
	model := clusterModel{}
	model.write(nodes[0], "k", 32, 0)
	awaitRepair(nodes...)
	var dirs []string
	for _, n := range nodes {
		n.Stop()
		dirs = append(dirs, n.cfg.Disk.Dir)
	}
	for i, n := range nodes {
		n.cfg.Disk.Dir = dirs[(i+1)%len(dirs)]
	}
	startAll(nodes...)
	model.require(nodes...)
}

func clusterLinkCut(t *testing.T) {
	w, nodes := startRelayedCluster(t, 3, func(cfg *Config) { cfg.Cluster.Replicas, cfg.Cluster.FailureTimeout = 1, 4*time.Second })
	a, b, model := nodes[:1], nodes[2:], clusterModel{}
	model.write(nodes[0], "k", 32, 0)
	w.block(a, b)
	w.block(b, a)
	model.write(nodes[0], "during", 32, 0)
	model.require(nodes...)
	if via := a[0].member(b[0]).Via; via != nodes[1].elca {
		t.Errorf("it goes through %q", via)
	}
	w.heal()
	eventually(t, "the link is used again", func() bool { return a[0].member(b[0]).Via+b[0].member(a[0]).Via == "" })
	model.require(nodes...)
	for _, n := range nodes {
		if rejoins := n.cluster.Rejoins.Load(); rejoins > 0 {
			t.Errorf("%s has rejoined %d times", n.elca, rejoins)
		}
	}
}

func clusterFirewall(t *testing.T, outward bool) {
	w, nodes := startRelayedCluster(t, 3, shortFailureTimeout)
	odd, rest, model := nodes[0], nodes[1:], clusterModel{}
	model.write(odd, "k", 16, 0)
	awaitRepair(nodes...)
	readers := rest
	if outward {
		w.block(nodes[:1], rest)
	} else {
		w.block(rest, nodes[:1])
		readers = nodes // it reaches everyone, and passes requests on
	}
	eventually(t, "it steps aside", func() bool {
		return odd.cluster.View().Phase() == replication.Isolated && rest[0].count(wire.StateActive) == 2 && rest[1].count(wire.StateActive) == 2
	})
	rejoins := odd.cluster.Rejoins.Load()
	for until := time.Now().Add(3 * odd.cfg.Cluster.FailureTimeout); time.Now().Before(until); time.Sleep(200 * time.Millisecond) {
		model.write(readers[0], "k", 4, uint64(time.Now().UnixNano()))
		model.require(readers...)
	}
	if odd.cluster.Rejoins.Load() != rejoins || odd.Ready() {
		t.Error("it does not stay aside")
	}
	w.heal()
	awaitStable(nodes...)
	model.require(nodes...)
}

func clusterLateFrame(t *testing.T) {
	w, nodes := startRelayedCluster(t, 3)
	for i, entry := range nodes { // one each is the key's leader, its replica, and neither
		old, release, delivered := fmt.Appendf(nil, "the older value %d", i), make(chan struct{}), make(chan struct{})
		w.change(func() {
			w.tamper = func(r *clusterRelay, data []byte) {
				if !bytes.Contains(data, old) {
					return
				}
				w.change(func() { w.tamper = nil })
				_ = r.near.Close() // only the sender's side resets
				<-release
				_, _ = r.far.Write(data) // the node may have closed its side too
				close(delivered)
			}
		})
		entry.put("k", old)
		entry.write(http.MethodDelete, "k", nil)
		close(release)
		<-delivered
		time.Sleep(50 * time.Millisecond)
		clusterModel{"k": nil}.require(nodes...)
	}
}

func clusterRepeatedWrite(t *testing.T) {
	_, nodes := startRelayedCluster(t, 3)
	owners := ownersOf(nodes, wire.KeyPoint([]byte("log")), 3)
	add := wire.Put{Key: []byte("log"), Extend: true, Data: []byte("a")}
	add.WriteID = wire.WriteID{Nonce: 1, Clock: owners[0].cluster.Members().Clock}
	send := func(n *clusterNode) []byte { return n.raw().call(0, rawtest.Frame(wire.TypePut, 1, add.Append(nil))) }
	first := send(owners[2])
	owners[0].write(http.MethodPost, "log?append", []byte("b"))
	add.WriteID.Retry = true
	for _, n := range owners {
		if again := send(n); !bytes.Equal(again, first) {
			t.Errorf("through %s the reply is %x, and was %x", n.elca, again, first)
		}
	}
	owners[0].Kill()
	if again := send(owners[2]); !bytes.Equal(again, first) {
		t.Errorf("after a failover the reply is %x, and was %x", again, first)
	}
	clusterModel{"log": []byte("ab")}.require(owners[1:]...)

	add.WriteID = wire.WriteID{Nonce: 2, Clock: 1, Retry: true}
	owners[1].raw().call(wire.CodeUnavailable, rawtest.Frame(wire.TypePut, 1, add.Append(nil)))
	clusterModel{"log": []byte("ab")}.require(owners[1:]...)
}

func clusterSilentChunkOwner(t *testing.T) {
	_, nodes := startRelayedCluster(t, 3, func(cfg *Config) { cfg.Cluster.FailureTimeout = time.Hour })
	// A reader that has found the first owner slow by chance asks the second at once, and needs
	// no hedge. Another value then gives the nodes other roles.
	hedges := func(seed uint64) bool {
		value := randomBytes(seed, wire.ChunkSize+128*kib)
		owners := ownersOf(nodes, wire.HashFarm.ID(value[:wire.ChunkSize]).Point(), 3)
		owners[0].put("k", value)
		awaitRepair(nodes...)
		before := owners[2].stats().Cluster.HedgedReads
		owners[0].Freeze()
		defer owners[0].Thaw()
		if !bytes.Equal(owners[2].get("k"), value) {
			t.Fatal("the value differs")
		}
		return owners[2].stats().Cluster.HedgedReads > before
	}
	if !slices.ContainsFunc([]uint64{1, 2, 3, 4, 5, 6, 7, 8}, hedges) {
		t.Error("no second owner was ever asked")
	}
}

func clusterForget(t *testing.T) {
	w, nodes := startRelayedCluster(t, 2, withDisk, shortFailureTimeout)
	model, ctx, dead := clusterModel{}, testContext(t), nodes[1].cluster.ID()
	model.write(nodes[0], "k", 8, 0)
	c := w.client(nodes[0])
	if live, unknown := c.Forget(ctx, dead), c.Forget(ctx, 1); !errors.Is(live, client.ErrConflict) || !errors.Is(unknown, client.ErrNotFound) {
		t.Errorf("forgetting a live member gives %v, and an unknown one %v", live, unknown)
	}
	nodes[1].Kill()
	eventually(t, "it is failed", func() bool { return nodes[0].count(wire.StateFailed) == 1 })
	nodes[0].Stop()
	nodes[0].Start(nil)
	// Nobody can say that the other has not run meanwhile, until the operator does.
	if nodes[0].get("k0") != nil || nodes[0].stats().Cluster.Withheld["unheard"] == 0 {
		t.Error("a key is served, or its miss is not counted")
	}
	if err := c.Forget(ctx, dead); err != nil {
		t.Fatal(err)
	}
	eventually(t, "it is a lone node", nodes[0].cluster.Solo)
	model.require(nodes[0])
}

func clusterWeights(t *testing.T) {
	w, model := newClusterNet(t, withDisk), clusterModel{}
	nodes := []*clusterNode{w.add(), w.add(), w.add(), w.add()}
	small := nodes[3]
	small.cfg.Disk.Size /= 4
	log := captureLog(nodes[0])
	startAll(nodes...)
	model.write(nodes[0], "k", 64, 0)
	log.await(t, "set cluster.weight by size")

	small.Stop()
	small.cfg.Cluster.Weight = 0.25
	small.Start(addressesOf(nodes))
	awaitStable(nodes...)
	model.require(nodes...)
	if m := nodes[0].member(small); m.Weight != 0.25 || m.Share > nodes[0].member(nodes[0]).Share/2 {
		t.Errorf("the small node is %+v", m)
	}
	c, ctx := w.client(nodes...), testContext(t)
	eventually(t, "the client needs no forwarding", func() bool {
		forwarded := func() (sum uint64) {
			for _, n := range nodes {
				sum += n.cluster.Forwarded.Load()
			}
			return sum
		}
		before := forwarded()
		for key := range model {
			if _, err := c.Put(ctx, key, []byte("v")); err != nil {
				t.Fatal(err)
			}
		}
		return forwarded() == before
	})
}

func clusterPoolsDiffer(t *testing.T) {
	w := newClusterNet(t, func(cfg *Config) { cfg.Pools = []PoolConfig{{Prefix: "same/"}, {Prefix: "t/", TTL: time.Hour}} })
	nodes := []*clusterNode{w.add(), w.add()}
	nodes[1].cfg.Pools = []PoolConfig{{Prefix: "same/", Memory: 8 * mib}, {Prefix: "t/", TTL: time.Minute}}
	log := captureLog(nodes[0])
	startAll(nodes...)
	log.await(t, "pools=[t/]")
	eventually(t, "both name the pool", func() bool {
		return slices.Equal(nodes[0].member(nodes[1]).PoolsDiffer, []string{"t/"}) &&
			slices.Equal(nodes[1].stats().Cluster.PoolsDiffer[nodes[0].cluster.ID().String()], []string{"t/"})
	})
	nodes[1].Stop()
	nodes[1].cfg.Pools = nodes[0].cfg.Pools
	nodes[1].Start(addressesOf(nodes))
	awaitStable(nodes...)
	eventually(t, "they agree", func() bool { return len(nodes[0].stats().Cluster.PoolsDiffer) == 0 })
}
