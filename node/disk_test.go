package node

import (
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func TestRefusedThroughWriteLeavesTheEarlierValue(t *testing.T) {
	t.Parallel()
	cfg := testConfig(t)
	n := startNode(t, cfg)
	n.expect(http.StatusCreated, http.MethodPut, "/cache/k", []byte("old"), "X-ElCache-Write", "through")
	// With a file in its place, the directory cannot be made again.
	if err := errors.Join(os.Rename(cfg.Disk.Dir, filepath.Join(t.TempDir(), "gone")), os.WriteFile(cfg.Disk.Dir, nil, 0o600)); err != nil {
		t.Fatal(err)
	}
	n.expect(http.StatusServiceUnavailable, http.MethodPut, "/cache/large", randomBytes(1, mib), "X-ElCache-Write", "through")
	n.expect(http.StatusServiceUnavailable, http.MethodPut, "/cache/k", []byte("new"), "X-ElCache-Write", "through")
	if got := n.expect(http.StatusOK, http.MethodGet, "/cache/k", nil).body; string(got) != "old" {
		t.Errorf("got %q", got)
	}
	if err := os.Remove(cfg.Disk.Dir); err != nil {
		t.Fatal(err)
	}
	eventually(t, "the tier is back", func() bool { return n.store.Health() == nil })
}

func TestThroughWriteAfterAWipeOutlivesAKill(t *testing.T) {
	t.Parallel()
	cfg := testConfig(t)
	cfg.Cluster.GossipInterval, cfg.Cluster.FailureTimeout, cfg.Limits.RequestTimeout = time.Minute, 10*time.Minute, time.Hour
	n := startNode(t, cfg)
	if err := os.Rename(cfg.Disk.Dir, filepath.Join(t.TempDir(), "gone")); err != nil {
		t.Fatal(err)
	}
	eventually(t, "the tier is back", func() bool { return n.store.State().Epoch() > 0 && n.store.Health() == nil })
	n.expect(http.StatusCreated, http.MethodPut, "/cache/k", []byte("v"), "X-ElCache-Write", "through")
	killed := testConfig(t)
	if err := os.CopyFS(killed.Disk.Dir, os.DirFS(cfg.Disk.Dir)); err != nil {
		t.Fatal(err)
	}
	startNode(t, killed).expect(http.StatusOK, http.MethodGet, "/cache/k", nil)
}
