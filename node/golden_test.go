package node

import (
	"bytes"
	"flag"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"
)

var writeGolden = flag.String("write-golden", "", "write new sample directories below this path")

// goldenValues are what the sample's cluster was last told.
var goldenValues = clusterModel{
	"kept": []byte("from before"), "replaced": []byte("new"), "deleted": nil,
	"p/large": randomBytes(1, 65*kib), "o/object": randomBytes(2, 65*kib),
}

func goldenSettings(origin string) func(*Config) {
	return func(cfg *Config) {
		cfg.Cluster.ChunkHash, cfg.Disk.Size = "blake3", 4*mib
		cfg.Pools = []PoolConfig{{Prefix: "o/", Origin: origin}, {Prefix: "p/", Disk: 2 * mib}}
	}
}

// Every later release must open testdata/format1 as it is. It has the directories
// of two members: one that stopped, and one that was killed with hints for it.
func TestOpensFormat1(t *testing.T) {
	t.Parallel()
	var asked atomic.Int32
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked.Add(1)
		w.Header().Set("ETag", `"1"`)
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(goldenValues["o/object"]))
	}))
	t.Cleanup(origin.Close)
	sample := "testdata/format1"
	if *writeGolden != "" {
		sample = *writeGolden
		writeSample(t, sample, origin.URL)
		asked.Store(0)
	}
	w := newClusterNet(t, goldenSettings(origin.URL))
	nodes := []*clusterNode{w.add(), w.add()}
	for i, name := range []string{"stopped", "killed"} {
		if err := os.CopyFS(nodes[i].cfg.Disk.Dir, os.DirFS(filepath.Join(sample, name))); err != nil {
			t.Fatal(err)
		}
	}
	startAll(nodes...)
	goldenValues.require(nodes...)
	for _, n := range nodes {
		if found := n.stats().Disk.Corruptions; found != 0 || asked.Load() != 0 {
			t.Errorf("%d corruptions, and %d requests to the origin", found, asked.Load())
		}
	}
}

func writeSample(t *testing.T, sample, origin string) {
	_, nodes := startRelayedCluster(t, 2, goldenSettings(origin))
	stopped, killed := nodes[0], nodes[1]
	for _, key := range []string{"kept", "p/large"} {
		killed.put(key, goldenValues[key], "X-ElCache-Write", "through", "Content-Type", "text/plain")
	}
	killed.put("replaced", []byte("old"))
	killed.put("deleted", []byte("old"))
	killed.get("o/object")
	awaitRepair(nodes...)
	stopped.Stop()
	killed.put("replaced", goldenValues["replaced"], "X-ElCache-Write", "through")
	killed.write(http.MethodDelete, "deleted", nil)
	eventually(t, "all is written", func() bool { return killed.stats().Memory.DirtyBytes == 0 })
	for name, n := range map[string]*clusterNode{"stopped": stopped, "killed": killed} {
		if err := os.CopyFS(filepath.Join(sample, name), os.DirFS(n.cfg.Disk.Dir)); err != nil {
			t.Fatal(err)
		}
	}
	killed.Kill()
}
