package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"
)

const tokenSettings = `
[auth]
cluster_secret = "peers"
write_token = "writer"
read_token = "reader"
`

// startClusterWithTokens is startCluster for nodes whose /stats needs a token.
func startClusterWithTokens(t *testing.T, settings string) []*daemon {
	t.Helper()
	nodes := []*daemon{newDaemon(t), newDaemon(t), newDaemon(t)}
	for _, d := range nodes {
		d.args = append(configFile(t, settings+tokenSettings), "--seeds", nodes[0].addr+","+nodes[1].addr)
		d.start()
	}
	for _, d := range nodes {
		eventually(t, "the cluster forms", func() bool {
			members := d.expect(http.StatusOK, http.MethodGet, "/cluster", nil, "Authorization", "Bearer reader").body
			return d.ready() && bytes.Count(members, []byte(`"active"`)) == len(nodes)
		})
	}
	return nodes
}

// clientsCcacheEnv gives ccache a new directory, and none of the user's settings.
func clientsCcacheEnv(t *testing.T) []string {
	dir := t.TempDir()
	return []string{"CCACHE_DIR=" + dir, "CCACHE_TEMPDIR=" + dir + "/tmp", "CCACHE_CONFIGPATH=" + dir + "/ccache.conf"}
}

// clientsBuild builds and runs a C program of three files, and checks ccache's counters.
func clientsBuild(t *testing.T, remote string, want map[string]int) {
	t.Helper()
	dir, env := t.TempDir(), append(clientsCcacheEnv(t), "CCACHE_REMOTE_STORAGE="+remote)
	for name, source := range map[string]string{
		"main.c": "int six(void), seven(void), printf(const char *, ...);\nint main(void) { printf(\"%d\", six() * seven()); return 0; }\n",
		"six.c":  "int six(void) { return 6; }\n", "seven.c": "int seven(void) { return 7; }\n",
	} {
		writeFileIn(t, dir, name, []byte(source))
		run(t, commandIn(t, dir, env, "ccache", "cc", "-c", name))
	}
	if got := run(t, commandIn(t, dir, nil, "sh", "-c", "cc *.o && ./a.out")); string(got) != "42" {
		t.Errorf("the program printed %q", got)
	}
	counters := "\n" + string(run(t, commandIn(t, dir, env, "ccache", "--print-stats")))
	for name, n := range want {
		if !strings.Contains(counters, fmt.Sprintf("\n%s\t%d\n", name, n)) {
			t.Errorf("with %s, %s is %v, want %d", remote, name, mustMatch(t, `\n`+name+`\t(\d+)`, counters), n)
		}
	}
}

func TestClientsCcache(t *testing.T) {
	t.Parallel()
	need(t, "ccache")
	need(t, "cc")
	cold := map[string]int{"cache_miss": 3, "remote_storage_error": 0, "remote_storage_timeout": 0}
	warm := map[string]int{"cache_miss": 0, "direct_cache_hit": 3, "local_storage_hit": 0, "remote_storage_miss": 0, "remote_storage_error": 0}
	t.Run("open", func(t *testing.T) {
		t.Parallel()
		nodes := startCluster(t, 3)
		clientsBuild(t, "http://"+nodes[0].http+"/cache/ccache", cold)
		clientsBuild(t, "http://"+nodes[2].http+"/cache/ccache", warm)
	})
	t.Run("tokens", func(t *testing.T) {
		t.Parallel()
		nodes := startClusterWithTokens(t, "")
		clientsBuild(t, "http://ci:writer@"+nodes[0].http+"/cache/ccache", cold)
		clientsBuild(t, "http://dev:reader@"+nodes[1].http+"/cache/ccache|read-only", warm)
		clientsBuild(t, "http://"+nodes[2].http+"/cache/ccache|bearer-token=reader|read-only", warm)
		clientsBuild(t, "http://dev:wrong@"+nodes[2].http+"/cache/ccache", map[string]int{"cache_miss": 3})
	})
}

func TestClientsAria2ReadsFromEveryNode(t *testing.T) {
	t.Parallel()
	aria2 := need(t, "aria2c")
	nodes, value := startCluster(t, 3), randomBytes(1, 24*mib+5)
	nodes[0].expect(http.StatusCreated, http.MethodPut, "/cache/big", value)
	// To aria2 a server is a host, whatever the port.
	args := []string{aria2, "--max-connection-per-server=3", "--no-conf", "--split=3", "--min-split-size=1M", "--max-tries=1", "--uri-selector=inorder"}
	for _, d := range nodes {
		args = append(args, "http://"+d.http+"/cache/big")
	}
	hits := func() []int64 { return []int64{nodes[0].stats().Hits, nodes[1].stats().Hits, nodes[2].stats().Hits} }
	// The first connection may get through it all before the others are open.
	eventually(t, "one download takes segments from all nodes", func() bool {
		dir, before := t.TempDir(), hits()
		run(t, commandIn(t, dir, nil, args...))
		if readFile(t, dir, "big") != string(value) {
			t.Fatal("the download differs")
		}
		after := hits()
		return after[0] > before[0] && after[1] > before[1] && after[2] > before[2]
	})
}

func TestClientsCurl(t *testing.T) {
	t.Parallel()
	curl := need(t, "curl")
	nodes, dir, value := startClusterWithTokens(t, ""), t.TempDir(), randomBytes(2, 9*mib+3)
	// It returns the statuses of all responses, and the bytes that went up and down.
	transfer := func(d *daemon, token string, args ...string) string {
		out := string(run(t, commandIn(t, dir, nil, append([]string{
			curl, "-q", "-sS", "-D", "-", "-w", "moved %{size_upload} %{size_download}", "-u", "user:" + token, "http://" + d.http + "/cache/big",
		}, args...)...)))
		return strings.Join(mustMatch(t, `(?m)^(?:HTTP/1.1|moved) ([\d ]*\d)`, out), ", ")
	}
	writeFileIn(t, dir, "up", value)
	writeFileIn(t, dir, "down", value[:5*mib+1])
	upload := []string{"-T", "up", "-H", "Expect: 100-continue", "--expect100-timeout", "60", "-o", "reply"}
	if got := transfer(nodes[0], "reader", upload...); !strings.HasPrefix(got, "403, 0 ") {
		t.Errorf("an upload with too weak a token: %s", got)
	}
	if got, want := transfer(nodes[0], "writer", upload...), fmt.Sprintf("100, 201, %d 0", len(value)); got != want {
		t.Errorf("an upload: %s, want %s", got, want)
	}
	if got, want := transfer(nodes[1], "reader", "-C", "-", "-o", "down"), fmt.Sprintf("206, 0 %d", 4*mib+2); got != want {
		t.Errorf("a resumed download: %s, want %s", got, want)
	}
	if readFile(t, dir, "down") != string(value) {
		t.Error("the resumed download differs")
	}
}

func TestClientsRecipesRunAsWritten(t *testing.T) {
	t.Parallel()
	for _, program := range []string{"curl", "aria2c", "ccache", "cc"} {
		need(t, program)
	}
	pool := codeBlocks(t, recipe(t, "Keeping clients apart"), "toml")
	nodes, dir := startCluster(t, 3, append(configFile(t, pool), "--memory", "256MiB")...), t.TempDir()
	writeFileIn(t, dir, "weights.bin", randomBytes(3, 13*mib))
	writeFileIn(t, dir, "main.c", []byte("int main(void) { return 0; }\n"))
	env := append(clientsCcacheEnv(t), "HOME="+dir, "XDG_CONFIG_HOME="+filepath.Join(dir, ".config"))
	env = append(env, clientsGoProject(t, dir)...)
	sections := recipe(t, "curl") + recipe(t, "aria2") + recipe(t, "ccache") + recipe(t, "Go") // TestRecipes has the others
	run(t, commandIn(t, dir, env, "sh", "-ec", codeBlocks(t, sections, "sh", nodes...)))
	for _, prefix := range []string{"ccache/", "go/"} {
		if entries, err := dial(t, nodes...).List(t.Context(), prefix); err != nil || len(entries) == 0 {
			t.Errorf("the keys under %s are %v: %v", prefix, entries, err)
		}
	}
}

// clientsGoProject writes a module that needs no standard library into a home directory, and
// returns the go command's environment. Telemetry would leave a process writing there.
func clientsGoProject(t *testing.T, home string) []string {
	err := os.CopyFS(home, fstest.MapFS{
		"project/go.mod":            {Data: []byte("module example.com/project\n")},
		"project/project.go":        {Data: []byte("package project\n")},
		".config/go/telemetry/mode": {Data: []byte("off")},
	})
	if err != nil {
		t.Fatal(err)
	}
	return []string{"PATH=" + binDir + ":" + os.Getenv("PATH"), "XDG_CACHE_HOME=" + filepath.Join(home, ".cache"), "GOFLAGS=", "GOTOOLCHAIN=local"}
}
