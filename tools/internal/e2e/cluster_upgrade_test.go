package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/node/testdata/stalecheck"
	"github.com/elcache/elcache/node/testdata/testrun"
)

// releases has the commits that a running cluster can be upgraded from.
var releases = []string{"fa881a4"}

// buildRelease returns the directory of a commit's programs.
func buildRelease(t *testing.T, commit string) string {
	source, bin := t.TempDir(), t.TempDir()
	if err := exec.Command(need(t, "git"), "cat-file", "-e", commit).Run(); err != nil {
		t.Skipf("this clone lacks the commit %s", commit)
	}
	archive := filepath.Join(source, "source.tar")
	for _, step := range []struct {
		dir     string
		command []string
	}{
		{"../../..", []string{"git", "archive", "-o", archive, commit}},
		{source, []string{"tar", "-xf", archive}},
		{source, []string{"go", "build", "-pgo=off", "-o", bin + "/", "./tools/elcached", "./tools/elcache-cli"}},
	} {
		cmd := exec.Command(step.command[0], step.command[1:]...)
		cmd.Dir = step.dir
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", step.command, err, out)
		}
	}
	return bin
}

// upgrading is a node that runs a release until it is upgraded.
type upgrading struct {
	clusterProcess
	upgraded []string // its settings from then on
}

func (u *upgrading) Upgrade() { u.bin, u.settings = binDir, u.upgraded }

func TestClusterUpgrade(t *testing.T) {
	if !testrun.Long() {
		t.Skip("it builds every release: set ELCACHE_LONG")
	}
	for _, commit := range releases {
		t.Run(commit, func(t *testing.T) {
			release := buildRelease(t, commit)
			t.Run("faults", func(t *testing.T) { upgradeFrom(t, release) })
			t.Run("metadata", func(t *testing.T) { upgradeToMetadata(t, release) })
			t.Run("listing", func(t *testing.T) { upgradeToListing(t, release) })
		})
	}
}

func upgradeFrom(t *testing.T, release string) {
	settings := append(checkerSettings(t, ""), "--disk", "1GiB")
	var nodes []*daemon
	var data *dataset
	// Between the upgrades, nodes of either kind crash and stall.
	step := []stalecheck.Fault{stalecheck.Upgrade, stalecheck.Crash, stalecheck.Stall}
	report := stalecheck.Run(t, stalecheck.Config{
		Seed: testrun.Seed(), Faults: slices.Concat(step, step, step), Pace: 5 * time.Millisecond,
		NewNode: func() stalecheck.Node {
			d := newDaemon(t)
			d.bin, nodes = release, append(nodes, d)
			// The weights wait for the last upgrade, and then move data.
			return &upgrading{clusterProcess{d, settings}, slices.Concat(settings, []string{"--weight", fmt.Sprint(len(nodes))})}
		},
		WhenStable: func() {
			if data == nil {
				data = putDataset(t, nodes)
			}
			data.verify(endpointsOf(t, nodes...)...)
		},
	})
	report.Require(t)
	if report.Lost > 0 || slices.ContainsFunc(nodes, func(d *daemon) bool { return d.bin != binDir }) {
		t.Errorf("%d values were lost, or a node was not upgraded", report.Lost)
	}
	eventually(t, "the weights are in force", func() bool {
		var list struct {
			Nodes []struct{ Weight, Share float64 }
		}
		if err := json.Unmarshal(nodes[0].expect(200, "GET", "/cluster", nil).body, &list); err != nil {
			t.Fatal(err)
		}
		shares := map[float64]float64{}
		for _, n := range list.Nodes {
			shares[n.Weight] = n.Share
		}
		return shares[1] > 0 && shares[3] > 1.3*shares[1]
	})
	data.verify(endpointsOf(t, nodes...)...)

	// The released client knows neither weights nor write IDs.
	value := filepath.Join(t.TempDir(), "value")
	if err := os.WriteFile(value, []byte("from a released client"), 0o600); err != nil {
		t.Fatal(err)
	}
	var out []byte
	for _, command := range [][]string{{"nodes"}, {"put", "old", value}, {"append", "old", value}, {"get", "old"}} {
		var err error
		out, err = exec.Command(filepath.Join(release, "elcache-cli"), append([]string{"--addr", nodes[0].addr}, command...)...).Output()
		if err != nil {
			t.Fatalf("the released elcache-cli %s: %v", command, err)
		}
	}
	if string(out) != strings.Repeat("from a released client", 2) {
		t.Errorf("the released client reads %q", out)
	}
}

// sockets returns how many distinct sockets the process has open.
func (d *daemon) sockets() int {
	fds, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", d.cmd.Process.Pid))
	if err != nil || len(fds) == 0 {
		d.t.Skipf("this system does not list a process's files: %v", err)
	}
	sockets := map[string]bool{}
	for _, fd := range fds {
		if target, _ := os.Readlink(fd); strings.HasPrefix(target, "socket:") { // it may have been closed since
			sockets[target] = true
		}
	}
	return len(sockets)
}

func TestClusterIdleSockets(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, scaled(4, 30), "--disk", "0")
	for i, d := range nodes {
		d.expect(201, "PUT", "/cache/"+datasetKey(i), randomBytes(uint64(i), 100*kib))
		nodes[(i+1)%len(nodes)].expect(200, "GET", "/cache/"+datasetKey(i), nil)
	}
	const own = 2 + 2 // its listeners, and this test's connections
	peers, most := len(nodes)-1, 0
	eventually(t, "the connections for chunks close", func() bool {
		most = 0
		for _, d := range nodes {
			most = max(most, d.sockets())
		}
		return most <= own+2*peers
	})
	t.Logf("a node has at most %d sockets in all, with %d peers", most, peers)
}
