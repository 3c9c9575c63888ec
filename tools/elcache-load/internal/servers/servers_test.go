package servers

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func newGroup(t *testing.T, paths map[Program]string, core int) *Group {
	t.Helper()
	parent := t.TempDir()
	g, err := NewGroup(paths, parent, core)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		started := g.servers
		if err := g.Close(); err != nil {
			t.Error(err)
		}
		if left, err := os.ReadDir(parent); err != nil || len(left) > 0 {
			t.Errorf("left behind: %v, %v", left, err)
		}
		for _, s := range started {
			if s.running() {
				t.Errorf("%s is still running", s.Program)
			}
		}
	})
	return g
}

func TestPeersArePinnedMeasuredAndRestarted(t *testing.T) {
	core, _, err := Cores()
	if err != nil {
		t.Fatal(err)
	}
	for _, p := range []Program{Memcached, Redis, Nginx} {
		t.Run(string(p), func(t *testing.T) {
			g := newGroup(t, Find(), core)
			if !g.Has(p) {
				t.Skip("not installed")
			}
			s, err := g.Start(t.Context(), p, 64<<20, ForSpeed)
			if err == nil {
				err = s.Kill()
			}
			if err == nil {
				err = s.Restart(t.Context())
			}
			if err != nil || g.Crashes() != nil {
				t.Fatal(err, g.Crashes())
			}
			if rss, err := s.Resident(); err != nil || rss < 100<<10 {
				t.Errorf("%d bytes are resident: %v", rss, err)
			}
			if version, err := g.Version(t.Context(), p); err != nil || !strings.Contains(version, ".") {
				t.Errorf("the version is %q: %v", version, err)
			}
			if core == NoCore {
				return
			}
			if cpu, err := s.CPU(); err != nil || cpu <= 0 {
				t.Errorf("it has used %v: %v", cpu, err)
			}
			status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.cmd.Process.Pid))
			if err != nil || !strings.Contains(string(status), fmt.Sprintf("Cpus_allowed_list:\t%d\n", core)) {
				t.Errorf("not on core %d alone (%v):\n%s", core, err, status)
			}
		})
	}
}

func TestANodeThatDiesIsQuotedAndHasNoneOfTheUsersSettings(t *testing.T) {
	t.Setenv("ELCACHE_CLUSTER_NAME", "mine")
	script := filepath.Join(t.TempDir(), "elcached")
	if err := os.WriteFile(script, []byte("#!/bin/sh\necho \"name=[$ELCACHE_CLUSTER_NAME] $*\"; exit 3\n"), 0o700); err != nil {
		t.Fatal(err)
	}
	g := newGroup(t, map[Program]string{ElCache: script}, NoCore)
	_, err := g.StartNode(t.Context(), Node{Memory: 1 << 20})
	for _, want := range []string{"exit status 3", "name=[]", "--dir " + g.dir} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q is not in: %v", want, err)
		}
	}
	if _, err := g.Start(t.Context(), Redis, 1<<20, ForSpeed); err == nil || !strings.Contains(err.Error(), "redis-server is not installed") {
		t.Error(err)
	}
}
