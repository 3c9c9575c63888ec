package e2e

import (
	"crypto/sha256"
	"debug/buildinfo"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/elcache/elcache/node/testdata/testrun"
)

// roundTripFile runs the node in bin, and takes a file through it with the CLI there.
func roundTripFile(t *testing.T, bin string, args ...string) {
	t.Helper()
	d, dir, value := newDaemon(t), t.TempDir(), randomBytes(5, 5*mib)
	interrupt := serveWith(t, d, commandIn(t, dir, daemonEnv(d), append([]string{bin + "/elcached"}, args...)...))
	writeFileIn(t, dir, "in", value)
	run(t, commandIn(t, dir, daemonEnv(d), bin+"/elcache-cli", "put", "file", "in"))
	run(t, commandIn(t, dir, daemonEnv(d), bin+"/elcache-cli", "get", "file", "out"))
	if readFile(t, dir, "out") != string(value) {
		t.Error("the file came back changed")
	}
	if err := interrupt(); err != nil {
		t.Error(err)
	}
}

func distSkipUnlessLong(t *testing.T) {
	if !testrun.Long() {
		t.Skip("it compiles everything afresh: set ELCACHE_LONG=1")
	}
}

func TestDistArchives(t *testing.T) {
	distSkipUnlessLong(t)
	t.Parallel()
	out := t.TempDir()
	run(t, commandIn(t, checkout, []string{"PLATFORMS="}, "tools/scripts/dist.sh", out, "v1.2.3"))
	var sums string
	for _, platform := range []string{"linux-amd64", "linux-arm64", "darwin-amd64", "darwin-arm64"} {
		name := "elcache-v1.2.3-" + platform
		sums += fmt.Sprintf("%x  %s.tar.gz\n", sha256.Sum256([]byte(readFile(t, out, name+".tar.gz"))), name)
		run(t, commandIn(t, out, nil, "tar", "-xzf", name+".tar.gz"))
		info, err := buildinfo.ReadFile(filepath.Join(out, name, "elcached"))
		if err != nil {
			t.Fatal(err)
		}
		system, arch, _ := strings.Cut(platform, "-")
		for _, setting := range []string{"CGO_ENABLED=0", "GOOS=" + system, "GOARCH=" + arch} {
			if !strings.Contains(info.String(), setting) {
				t.Errorf("%s was not built with %s", name, setting)
			}
		}
	}
	if got := readFile(t, out, "SHA256SUMS"); got != sums {
		t.Errorf("SHA256SUMS is\n%swant\n%s", got, sums)
	}
	bin := filepath.Join(out, "elcache-v1.2.3-"+runtime.GOOS+"-"+runtime.GOARCH)
	for _, program := range []string{"elcached", "elcache-cli", "elcache-load"} {
		if got := run(t, commandIn(t, out, nil, filepath.Join(bin, program), "--version")); !strings.Contains(string(got), "v1.2.3") {
			t.Errorf("%s --version: %s", program, got)
		}
	}
	roundTripFile(t, bin, "--config", filepath.Join(bin, "elcache.toml"))
}

func TestDistInstallFromAClone(t *testing.T) {
	distSkipUnlessLong(t)
	t.Parallel()
	git, top := need(t, "git"), distTop(t)
	if _, err := os.Stat(filepath.Join(top, ".git")); err != nil {
		t.Skip("this is not a git checkout")
	}
	clone, bin := t.TempDir(), t.TempDir()
	run(t, commandIn(t, clone, nil, git, "clone", "--depth", "1", "file://"+top, "."))
	run(t, commandIn(t, clone, []string{"GOBIN=" + bin}, "go", "install", "./tools/..."))
	if err := os.RemoveAll(clone); err != nil {
		t.Fatal(err)
	}
	roundTripFile(t, bin)
}

func distTop(t *testing.T) string {
	top, err := filepath.Abs(checkout)
	if err != nil {
		t.Fatal(err)
	}
	return top
}

// distModule builds testdata/NAME.go as a module of its own, and returns the program.
func distModule(t *testing.T, name string) string {
	t.Helper()
	const module = "github.com/elcache/elcache"
	dir := t.TempDir()
	writeFileIn(t, dir, "main.go", []byte(readFile(t, "testdata", name+".go")))
	writeFileIn(t, dir, "go.mod", fmt.Appendf(nil, "module example.test/%s\n\ngo 1.26.0\n\nrequire %s v0.0.0\n\nreplace %[2]s => %q\n", name, module, distTop(t)))
	// The project's own sums and the module cache make the network needless.
	writeFileIn(t, dir, "go.sum", []byte(readFile(t, checkout, "go.sum")))
	run(t, commandIn(t, dir, []string{"GOWORK=off"}, "go", "build", "-mod=mod", "-o", name))
	return filepath.Join(dir, name)
}

func TestDistAnotherModuleImportsTheClient(t *testing.T) {
	t.Parallel()
	program, d := distModule(t, "importer"), startDaemon(t)
	if got := run(t, commandIn(t, "", nil, program, d.addr)); string(got) != "world" {
		t.Errorf("it printed %q", got)
	}
	info, err := buildinfo.ReadFile(program)
	if err != nil {
		t.Fatal(err)
	}
	for _, server := range []string{"gnet", "VictoriaMetrics", "directio", "toml"} {
		if strings.Contains(info.String(), server) {
			t.Errorf("the client pulls in %s:\n%s", server, info)
		}
	}
}

func TestDistAnotherModuleEmbedsANode(t *testing.T) {
	t.Parallel()
	if got := run(t, commandIn(t, "", nil, distModule(t, "embedder"), t.TempDir())); string(got) != "embedded" {
		t.Errorf("it printed %q", got)
	}
}

func TestDistKubernetesSettingsStartANode(t *testing.T) {
	t.Parallel()
	manifest, secrets := readFile(t, checkout, "tools/deploy/kubernetes.yaml"), t.TempDir()
	settings := mustMatch(t, `(?s)elcache.toml: \|\n(.*?)---`, manifest)[0]
	writeFileIn(t, secrets, "cluster-secret", []byte("peers"))
	writeFileIn(t, secrets, "write-token", []byte("writer"))
	d := newDaemon(t, configFile(t, strings.ReplaceAll(settings, "/etc/elcache/secrets", secrets))...)
	d.args = append(d.args, "--seeds", d.addr)
	d.start()
	for _, probe := range mustMatch(t, `httpGet:\s+path: (\S+)`, manifest) {
		d.expect(http.StatusOK, http.MethodGet, probe, nil)
	}
	d.expect(http.StatusUnauthorized, http.MethodPut, "/cache/k", nil)
	d.expect(http.StatusCreated, http.MethodPut, "/cache/k", nil, "Authorization", "Bearer writer")
}

// distPorts returns the first of count free ports in a row, above those of freeAddress.
func distPorts(t *testing.T, count int) int {
	first, free := 30000+os.Getpid()%2000, 0
	for ; free < count; free++ {
		if l, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", first+free)); err != nil || l.Close() != nil {
			first, free = first+free+1, -1
		}
		if first > 32700 {
			t.Fatal("no free ports")
		}
	}
	return first
}

func TestDistLocalClusterStopsOnCtrlC(t *testing.T) {
	t.Parallel()
	need(t, "bash")
	d, port := newDaemon(t), distPorts(t, 6)
	d.http = fmt.Sprint("127.0.0.1:", port+5)
	env := []string{"ELCA_PORT=" + strconv.Itoa(port), "HTTP_PORT=" + strconv.Itoa(port+3), "TMPDIR=" + t.TempDir()}
	interrupt := serveWith(t, d, commandIn(t, checkout, env, "tools/scripts/cluster.sh", filepath.Join(binDir, "elcached")))
	eventually(t, "the cluster forms", func() bool { return d.stats().Cluster.Active == 3 })
	if err := interrupt(); err != nil {
		t.Error(err)
	}
	if n := strings.Count(d.logged(), "msg=stopped"); n != 3 {
		t.Errorf("%d nodes stopped cleanly", n)
	}
	if _, err := os.Stat(mustMatch(t, `and removes (.*)`, d.logged())[0]); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the directories are left: %v", err)
	}
}

// A pod has a DNS name before it is ready only under a headless service that
// publishes such pods, and that its StatefulSet names.
func TestDistKubernetesAdvertisesANameThatResolvesEarly(t *testing.T) {
	t.Parallel()
	manifest := readFile(t, checkout, "tools/deploy/kubernetes.yaml")
	advertised := mustMatch(t, `ELCACHE_NODE_ADVERTISE\s+value: "\$\(POD_NAME\)\.([\w-]+)\.\$\(POD_NAMESPACE\)\.svc:7890"`, manifest)[0]
	governing := mustMatch(t, `serviceName: (\S+)`, manifest)[0]
	headless := mustMatch(t, `name: (\S+)\s+spec:\s+clusterIP: None\s+publishNotReadyAddresses: true`, manifest)[0]
	if advertised != governing || advertised != headless {
		t.Errorf("pods advertise a name under %s, the StatefulSet names %s, and the headless service is %s", advertised, governing, headless)
	}
}
