package main

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/elcache/elcache/node"
	"github.com/elcache/elcache/tools/internal/version"
)

// execute returns what the command would start a node with, if anything, and
// what it prints.
func execute(environ []string, args ...string) (started *node.Config, output string, err error) {
	cmd := newCommand(environ, func(cfg node.Config, _ loader) error {
		started = &cfg
		return nil
	})
	var out strings.Builder
	cmd.SetOut(&out)
	cmd.SetErr(&out)
	cmd.SetArgs(append([]string{}, args...))
	err = cmd.Execute()
	return started, out.String(), err
}

func TestFlagsSetTheirSettings(t *testing.T) {
	got, _, err := execute([]string{"ELCACHE_MEMORY_SIZE=1MiB"},
		"--listen", "127.0.0.1:1", "--http", "", "--advertise", "127.0.0.1:2", "--socket", "s", "--shards", "3", "--weight", "2.5",
		"--memory", "64MiB", "--dir", "d", "--disk", "2 GB", "--seeds", "127.0.0.1:3,127.0.0.1:4", "--seeds", "127.0.0.1:5")
	want := node.DefaultConfig()
	want.Node.Listen, want.Node.HTTP, want.Node.Advertise = "127.0.0.1:1", "", "127.0.0.1:2"
	want.Node.Socket, want.Node.Shards = "s", 3
	want.Memory.Size, want.Disk.Dir, want.Disk.Size = 64<<20, "d", 2e9
	want.Cluster.Weight = 2.5
	want.Cluster.Seeds = []string{"127.0.0.1:3", "127.0.0.1:4", "127.0.0.1:5"}
	if err != nil || !reflect.DeepEqual(got, &want) {
		t.Errorf("got %+v, %v, want %+v", got, err, want)
	}
}

func TestAFileIsReadOnlyWhenNamed(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, name := range []string{"elcache", "other"} {
		if err := os.WriteFile(name+".toml", []byte("cluster.name = 'from "+name+"'"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	environ := []string{"ELCACHE_CONFIG=elcache.toml"}
	for _, c := range []struct {
		environ, args []string
		want          string
	}{
		{nil, nil, "elcache"},
		{environ, nil, "from elcache"},
		{environ, []string{"--config", "other.toml"}, "from other"},
	} {
		if got, _, err := execute(c.environ, c.args...); err != nil || got.Cluster.Name != c.want {
			t.Errorf("%v %v gives %+v, %v, want the name %q", c.environ, c.args, got, err, c.want)
		}
	}
}

func TestFlagsThatOnlyPrint(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "cache")
	for flag, want := range map[string]string{
		"--check":   `write_token = "HIDDEN"`,
		"--version": version.String(),
		"--help":    "--memory size",
	} {
		started, out, err := execute([]string{"ELCACHE_AUTH_WRITE_TOKEN=hunter2"}, flag, "--dir", dir)
		if err != nil || started != nil || !strings.Contains(out, want) || strings.Contains(out, "hunter2") {
			t.Errorf("%s started %v, with the error %v and the output\n%s", flag, started, err, out)
		}
	}
	if _, err := os.Stat(dir); !os.IsNotExist(err) {
		t.Errorf("the directory was touched: %v", err)
	}
}

func TestAVariableWithoutItsSectionIsPointedOut(t *testing.T) {
	started, out, err := execute([]string{"ELCACHE_MEMORY=2GB", "ELCACHE_WRITE_TOKEN=hunter2", "ELCACHE_ADDR=x"})
	const want = `elcached: ELCACHE_MEMORY is ignored: the setting is ELCACHE_MEMORY_SIZE
elcached: ELCACHE_WRITE_TOKEN is ignored: the setting is ELCACHE_AUTH_WRITE_TOKEN
`
	if started == nil || err != nil || out != want {
		t.Errorf("started %v, with the error %v and the output\n%s", started, err, out)
	}
}

func TestErrorsNameTheFlag(t *testing.T) {
	for args, want := range map[string]string{
		"--memory lots":   `--memory: memory.size: "lots" is not a size`,
		"--disk 5":        "--disk: disk.size: 5B is too small",
		"--listen :7890":  "--listen: node.listen: :7890 is not a loopback address",
		"--memroy 1GiB":   "unknown flag: --memroy",
		"elcache.toml":    "a file goes after --config",
		"--config absent": "absent: no such file",
	} {
		started, _, err := execute(nil, strings.Fields(args)...)
		if started != nil || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want %q", args, err, want)
		}
	}
}
