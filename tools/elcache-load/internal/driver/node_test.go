package driver

import (
	"log/slog"
	"path/filepath"
	"testing"
	"time"

	"github.com/elcache/elcache/node"
	"github.com/elcache/elcache/tools/elcache-load/internal/protocol"
	"github.com/elcache/elcache/tools/elcache-load/internal/workload"
)

const token = "a-token-for-the-test"

// startNode returns a target for each way into a new node.
func startNode(t *testing.T, hash string) map[protocol.Name]Target {
	t.Helper()
	config := node.DefaultConfig()
	config.Node.Listen, config.Node.HTTP, config.Node.Socket = "127.0.0.1:0", "127.0.0.1:0", filepath.Join(t.TempDir(), "s")
	config.Memory.Size, config.Disk.Size, config.Disk.Dir = 512<<20, 0, t.TempDir()
	config.Auth.WriteToken, config.Cluster.ChunkHash, config.Logger = token, hash, slog.New(slog.DiscardHandler)
	config.S3.Listen, config.S3.AnyBucket = "127.0.0.1:0", true
	n, err := node.Start(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := n.Close(); err != nil {
			t.Error(err)
		}
	})
	targets := map[protocol.Name]Target{}
	for name, addrs := range map[protocol.Name][]string{
		protocol.ELCA: {n.Addr(), config.Node.Socket}, protocol.HTTP: {n.HTTPAddr()}, protocol.S3: {n.S3Addr()}, GoClient: {n.Addr()},
	} {
		targets[name] = Target{Protocol: name, Addrs: addrs, Token: token, Connections: 2, Depth: 1, Threads: 1, Timeout: time.Minute}
	}
	return targets
}

func TestNode(t *testing.T) {
	for name, target := range startNode(t, "farm") {
		t.Run(string(name), func(t *testing.T) {
			exercise(t, target, "16,128,1000,65536,65537,4200KiB", true)
			target.Token = "not-the-right-token"
			if r, err := Once(t.Context(), target, Fill(mix(128, 1, 0))); err == nil && r.Errors != 1 {
				t.Errorf("a wrong token gives %+v", r)
			}
		})
	}
}

func TestWhatOneDriverPutsAnotherCanCheck(t *testing.T) {
	targets, m := startNode(t, "blake3"), mix(5<<20, 1, 1)
	m.Prefix = "bucket/"
	if r, err := Once(t.Context(), targets[protocol.ELCA], Fill(m)); err != nil || r.Puts != 1 {
		t.Fatalf("%+v, %v", r, err)
	}
	for name, target := range targets {
		for _, m.Range = range []uint64{0, 10} {
			if r, err := Once(t.Context(), target, Job{m, workload.Pace{Count: 2}}); err != nil || r.Hits != 2 {
				t.Errorf("%s with a range of %d: %+v, %v", name, m.Range, r, err)
			}
		}
	}
}
