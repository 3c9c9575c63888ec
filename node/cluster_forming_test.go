package node

import (
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

type capturedLog struct{ transcript }

// captureLog keeps what n logs from its next start on.
func captureLog(n *clusterNode) *capturedLog {
	l := new(capturedLog)
	n.cfg.Logger = slog.New(slog.NewTextHandler(io.MultiWriter(l, n.net.t.Output()), nil)).With("node", n.elca)
	return l
}

func (l *capturedLog) await(t *testing.T, text string) {
	t.Helper()
	eventually(t, "the log says "+text, func() bool { return strings.Contains(l.String(), text) })
}

func TestClusterRefusesOtherSettings(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		differ func(*Config)
		reason string
	}{
		"name":          {func(c *Config) { c.Cluster.Name = "other" }, "cluster name differs"},
		"replicas":      {func(c *Config) { c.Cluster.Replicas = 3 }, "replicas differs"},
		"virtual nodes": {func(c *Config) { c.Cluster.VirtualNodes = 10 }, "virtual_nodes differs"},
		"hash":          {func(c *Config) { c.Cluster.ChunkHash = "blake3" }, "chunk_hash differs"},
		"secret":        {func(c *Config) { c.Auth.ClusterSecret = "another secret, as long as needed" }, "the cluster secrets differ"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newClusterNet(t, func(cfg *Config) { cfg.Auth.ClusterSecret = "the secret that the cluster has" })
			old, odd := w.add(), w.add()
			c.differ(&odd.cfg)
			oldLog, oddLog := captureLog(old), captureLog(odd)
			old.Start(nil)
			odd.Start([]string{old.elca})
			oldLog.await(t, c.reason)
			oddLog.await(t, c.reason)
			for _, n := range []*clusterNode{old, odd} {
				n.expect(http.StatusOK, http.MethodGet, "/health", nil)
				if members := n.cluster.Members().Members; len(members) != 1 {
					t.Errorf("%s has the members %v", n.elca, members)
				}
			}
			old.put("k", []byte("v"))
			odd.expect(http.StatusServiceUnavailable, http.MethodGet, "/ready", nil)
		})
	}
}

func TestClusterSeedByName(t *testing.T) {
	t.Parallel()
	first := startNode(t, testConfig(t))
	cfg := testConfig(t)
	cfg.Cluster.Seeds = []string{strings.Replace(first.Addr(), "127.0.0.1", "localhost", 1)}
	second := startNode(t, cfg)
	eventually(t, "they meet", func() bool { return second.Ready() && first.stats().Cluster.Active == 2 })
}

func TestClusterOwnOnlySeed(t *testing.T) {
	t.Parallel()
	for _, host := range []string{"127.0.0.1", "localhost"} {
		w := newClusterNet(t)
		n := w.add()
		n.Start([]string{strings.Replace(n.elca, "127.0.0.1", host, 1)})
		eventually(t, "it is a lone node", func() bool { return n.Ready() && n.cluster.Solo() })
	}
}

func TestClusterSeedComesLate(t *testing.T) {
	t.Parallel()
	w := newClusterNet(t, shortFailureTimeout)
	early, seed, model := w.add(), w.add(), clusterModel{}
	early.Start([]string{seed.elca})
	model.write(early, "k", 8, 0)
	early.expect(http.StatusServiceUnavailable, http.MethodGet, "/ready", nil)
	seed.Start(nil)
	awaitStable(early, seed)
	early.Kill()
	model.require(seed)
}

func TestClusterWaitsForASlowSeed(t *testing.T) {
	t.Parallel()
	w := newClusterNet(t)
	seed, joiner := w.add(), w.add()
	shortFailureTimeout(&joiner.cfg)
	seed.Start(nil)
	seed.put("k", []byte("old"))
	w.block([]*clusterNode{joiner}, []*clusterNode{seed})
	joiner.Start([]string{seed.elca})
	healer := time.AfterFunc(joiner.cfg.Cluster.FailureTimeout*3/2, w.heal)
	defer healer.Stop()
	joiner.put("k", []byte("new"))
	if got := seed.get("k"); string(got) == "old" {
		t.Error("the joiner took the write alone")
	}
}

// Without seeds or a disk, nothing tells a node at its start that it was a member.
func TestClusterFindsASeedlessReplacement(t *testing.T) {
	t.Parallel()
	w, nodes := startRelayedCluster(t, 3)
	model := clusterModel{}
	model.write(nodes[0], "k", 32, 0)
	awaitRepair(nodes...)
	old := nodes[0].cluster.ID()
	nodes[0].Kill()
	log := captureLog(nodes[0])
	nodes[0].Start(nil)
	log.await(t, "give it seeds")
	awaitStable(nodes...)
	members, err := w.client(nodes[1]).Members(testContext(t))
	for _, m := range members {
		if (m.ID == old) != (m.State == wire.StateLeft) {
			t.Errorf("member %v is %v", m.ID, m.State)
		}
	}
	if err != nil || len(members) != 4 {
		t.Fatalf("members %v, error %v", members, err)
	}
	nodes[1].Kill()
	model.require(nodes[0], nodes[2])
}

func TestClusterAdvertisesNoWildcard(t *testing.T) {
	cfg := testConfig(t)
	cfg.Cluster.Seeds = []string{"127.0.0.1:1"} // only routed to
	for _, wildcard := range []net.IP{net.IPv4zero, net.IPv6unspecified} {
		if got, err := advertised(&cfg, &net.TCPAddr{IP: wildcard, Port: 7890}); got != "127.0.0.1:7890" || err != nil {
			t.Errorf("a node on %v advertises %q, error %v", wildcard, got, err)
		}
	}
}

func TestClusterShowsMembers(t *testing.T) {
	t.Parallel()
	_, nodes := startRelayedCluster(t, 3)
	nodes[2].Kill()
	// No request is made: the refused gossip tells.
	eventually(t, "it is failed", func() bool { return nodes[0].count(wire.StateFailed) == 1 })
	for path, wants := range map[string][]string{
		"/cluster": {nodes[2].cluster.ID().String(), nodes[1].elca, `"failed"`, "memory_used_bytes", "disk_used_bytes", "pending_repair"},
		"/metrics": {"elcache_cluster_nodes_active 2\n", `elcache_cluster_members{state="failed"} 1`, "elcache_member_repair_pending{", "elcache_member_memory", "elcache_member_disk"},
	} {
		body := string(nodes[0].expect(http.StatusOK, http.MethodGet, path, nil).body)
		for _, want := range wants {
			if !strings.Contains(body, want) {
				t.Errorf("%s lacks %q", path, want)
			}
		}
	}
}
