package e2e

import (
	"bytes"
	"crypto/tls"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/node/testdata/testrun"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

// binDir holds the programs, built once for all tests.
var binDir string

// minParallel is how many tests run at once, unless there are more cores or -parallel is given.
// The tests spend about half of their time waiting for processes to start, meet and stop.
const minParallel = 4

func TestMain(m *testing.M) {
	// m.Run parses the command line after this, so -parallel still wins.
	if err := flag.Set("test.parallel", strconv.Itoa(max(runtime.GOMAXPROCS(0), minParallel))); err != nil {
		panic(err)
	}
	// A script's background job ignores SIGINT, and its children would inherit that and never
	// see a test's Ctrl-C. A signal that this process handles is reset to its default in them.
	if signal.Ignored(syscall.SIGINT) {
		signal.Notify(make(chan os.Signal, 1), syscall.SIGINT)
	}
	os.Exit(buildAndRun(m))
}

func buildAndRun(m *testing.M) int {
	dir, err := os.MkdirTemp("", "elcache-e2e")
	if err != nil {
		fmt.Println(err)
		return 1
	}
	defer os.RemoveAll(dir) //nolint:errcheck // a temporary directory
	binDir = dir
	// Leaving out the debug information shortens the link.
	build := exec.Command("go", "build", "-ldflags=-w", "-o", dir+"/", "../../elcached", "../../elcache-cli", "../../elcache-load")
	if out, err := build.CombinedOutput(); err != nil {
		fmt.Printf("building the programs: %v\n%s", err, out)
		return 1
	}
	return m.Run()
}

// scaled returns the size for this run.
func scaled[T int | int64 | time.Duration](short, full T) T {
	if testrun.Long() {
		return full
	}
	return short
}

// need returns the path of another project's program, or skips the test.
func need(t testing.TB, program string) string {
	t.Helper()
	for _, name := range []string{program, "/usr/sbin/" + program} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	t.Skipf("%s is not installed", program)
	return ""
}

// nextPort walks the ports below the ephemeral range, where no connection of
// another test can take one while its node restarts.
var nextPort atomic.Uint32

func freeAddress(t testing.TB) string {
	t.Helper()
	nextPort.CompareAndSwap(0, 1+rand.Uint32N(10000))
	for range 1000 {
		address := fmt.Sprint("127.0.0.1:", 20000+nextPort.Add(1)%10000)
		if l, err := net.Listen("tcp", address); err == nil && l.Close() == nil {
			return address
		}
	}
	t.Fatal("no free port")
	return ""
}

// daemon is an elcached that keeps its addresses and directory across restarts.
type daemon struct {
	t               testing.TB
	addr, http, dir string
	// args come after the harness's own, so they win. Both apply at the next start.
	args, env []string
	bin       string      // the directory of its program
	trust     *tls.Config // if it speaks HTTPS

	log    string
	cmd    *exec.Cmd
	exited chan struct{}
}

// newDaemon prepares a node with 64 MiB of memory, which ends with the test.
func newDaemon(t testing.TB, args ...string) *daemon {
	home := t.TempDir()
	d := &daemon{t: t, bin: binDir, addr: freeAddress(t), http: freeAddress(t), dir: filepath.Join(home, "cache"), log: filepath.Join(home, "log"), args: args}
	t.Cleanup(func() {
		d.kill()
		if log := d.logged(); t.Failed() || strings.Contains(log, "panic") {
			t.Errorf("the log of %s ends:\n%s", d.addr, log[max(len(log)-6000, 0):])
		}
	})
	return d
}

func startDaemon(t testing.TB, args ...string) *daemon {
	t.Helper()
	d := newDaemon(t, args...)
	d.start()
	return d
}

// startCluster starts nodes that have each other as seeds, and waits until all are ready.
func startCluster(t testing.TB, count int, args ...string) (nodes []*daemon) {
	t.Helper()
	var seeds []string
	for range count {
		d := newDaemon(t)
		nodes, seeds = append(nodes, d), append(seeds, d.addr)
	}
	for _, d := range nodes {
		d.args = append([]string{"--seeds", strings.Join(seeds, ",")}, args...)
		d.start()
	}
	awaitStable(nodes...)
	return nodes
}

// awaitStable waits until each of the nodes is ready, and counts as many active members as there are nodes.
func awaitStable(nodes ...*daemon) {
	for _, d := range nodes {
		d.t.Helper()
		eventually(d.t, "the cluster is stable", func() bool { return d.ready() && d.stats().Cluster.Active == len(nodes) })
	}
}

// configFile writes settings to a file, and returns the arguments that name it.
func configFile(t testing.TB, toml string) []string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "elcache.toml")
	writeFile(t, path, toml)
	return []string{"--config", path}
}

func writeFile(t testing.TB, path, text string) {
	t.Helper()
	writeFileIn(t, "", path, []byte(text))
}

// start runs the process, and returns once it serves.
func (d *daemon) start() {
	d.t.Helper()
	log, err := os.OpenFile(d.log, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		d.t.Fatal(err)
	}
	args := slices.Concat([]string{"--listen", d.addr, "--http", d.http, "--dir", d.dir, "--memory", "64MiB"}, d.args)
	cmd, exited := exec.Command(filepath.Join(d.bin, "elcached"), args...), make(chan struct{})
	cmd.Stdout, cmd.Stderr, cmd.Env = log, log, append(os.Environ(), d.env...)
	signalIfOrphaned(cmd, syscall.SIGKILL)
	if err := errors.Join(cmd.Start(), log.Close()); err != nil {
		d.t.Fatal(err)
	}
	d.cmd, d.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // stop reads the exit code
		close(exited)
	}()
	eventually(d.t, d.addr+" serves", func() bool {
		if !d.running() {
			d.t.Fatalf("elcached has exited:\n%s", d.logged())
		}
		r, err := d.try(http.MethodGet, "/health", nil)
		return err == nil && r.status == http.StatusOK
	})
}

func (d *daemon) running() bool {
	select {
	case <-d.exited:
		return false
	default:
		return d.cmd != nil
	}
}

func (d *daemon) signal(s syscall.Signal) {
	d.t.Helper()
	if err := d.cmd.Process.Signal(s); err != nil && !errors.Is(err, os.ErrProcessDone) {
		d.t.Error(err)
	}
}

// kill is kill -9.
func (d *daemon) kill() {
	if d.running() {
		d.signal(syscall.SIGKILL)
		<-d.exited
	}
}

// stop sends SIGTERM and expects exit code 0.
func (d *daemon) stop() {
	d.t.Helper()
	d.signal(syscall.SIGTERM)
	eventually(d.t, d.addr+" exits", func() bool { return !d.running() })
	if code := d.cmd.ProcessState.ExitCode(); code != 0 {
		d.t.Fatalf("exit code %d after SIGTERM", code)
	}
}

func (d *daemon) logged() string {
	log, _ := os.ReadFile(d.log) // empty if it never started
	return string(log)
}

func (d *daemon) ready() bool {
	r, err := d.try(http.MethodGet, "/ready", nil)
	return err == nil && r.status == http.StatusOK
}

// eventually waits for a condition, for far longer than it should take.
func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// response is an HTTP response that has been read.
type response struct {
	status int
	header http.Header
	body   []byte
}

var web = &http.Client{Timeout: 2 * time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: 64, DisableCompression: true}}

// try makes an HTTP request. headers are names and values in turn.
func (d *daemon) try(method, path string, body []byte, headers ...string) (response, error) {
	scheme, web := "http://", web
	if d.trust != nil {
		scheme, web = "https://", &http.Client{Timeout: web.Timeout, Transport: &http.Transport{TLSClientConfig: d.trust, DisableKeepAlives: true}}
	}
	req, err := http.NewRequest(method, scheme+d.http+path, bytes.NewReader(body))
	if err != nil {
		return response{}, err
	}
	for pair := range slices.Chunk(headers, 2) {
		req.Header.Add(pair[0], pair[1])
	}
	resp, err := web.Do(req)
	if err != nil {
		return response{}, err
	}
	data, err := io.ReadAll(resp.Body)
	return response{resp.StatusCode, resp.Header, data}, errors.Join(err, resp.Body.Close())
}

// expect is try, and fails the test unless the response is whole and has the status.
func (d *daemon) expect(status int, method, path string, body []byte, headers ...string) response {
	d.t.Helper()
	r, err := d.try(method, path, body, headers...)
	if err != nil || r.status != status {
		d.t.Fatalf("%s %s%.80s: status %d, want %d; body %.200q; error %v", method, d.http, path, r.status, status, r.body, err)
	}
	return r
}

// stats is the part of /stats that tests look at.
type stats struct {
	Node struct {
		Goroutines int
	}
	Hits, Misses int64
	Memory, Disk struct {
		Used         int64 `json:"used_bytes"`
		Withheld     int64 `json:"withheld_bytes"`
		Dirty        int64 `json:"dirty_bytes"`
		Read         int64 `json:"read_bytes"`
		Written      int64 `json:"written_bytes"`
		Entries      int64
		Corruptions  int64
		WritesFailed int64 `json:"writes_failed"`
	}
	Connections struct {
		Open int
	}
	Cluster struct {
		Active        int   `json:"nodes_active"`
		PendingRepair int64 `json:"pending_repair"`
		RepairedBytes int64 `json:"repaired_bytes"`
		FetchedBytes  int64 `json:"fetched_bytes"`
		Rejoins       int64
	}
}

func (d *daemon) stats() (s stats) {
	d.t.Helper()
	if err := json.Unmarshal(d.expect(http.StatusOK, http.MethodGet, "/stats", nil).body, &s); err != nil {
		d.t.Fatal(err)
	}
	return s
}

// procField returns a number from /proc/PID/file, or skips the test without /proc.
func (d *daemon) procField(file, name string) (n int64) {
	d.t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", d.cmd.Process.Pid, file))
	if err != nil {
		d.t.Skipf("this system does not show it: %v", err)
	}
	_, rest, _ := strings.Cut("\n"+string(text), "\n"+name+":")
	if _, err := fmt.Sscan(rest, &n); err != nil {
		d.t.Fatalf("%s in %s: %v", name, file, err)
	}
	return n
}

// peakMemory returns the most resident memory that the process has had.
func (d *daemon) peakMemory() int64 { return d.procField("status", "VmHWM") * kib }

// dial returns a client that is given the nodes' addresses.
func dial(t testing.TB, nodes ...*daemon) *client.Client {
	t.Helper()
	return dialWith(t, client.Config{}, nodes...)
}

func dialWith(t testing.TB, config client.Config, nodes ...*daemon) *client.Client {
	t.Helper()
	for _, d := range nodes {
		config.Addresses = append(config.Addresses, d.addr)
	}
	c, err := client.New(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := c.Close(); err != nil {
			t.Error(err)
		}
	})
	return c
}

// cli prepares an elcache-cli command against the node.
func (d *daemon) cli(args ...string) *exec.Cmd {
	return exec.CommandContext(d.t.Context(), filepath.Join(binDir, "elcache-cli"), append([]string{"--addr", d.addr}, args...)...)
}

// run returns a command's standard output, and fails the test if it fails.
func run(t testing.TB, cmd *exec.Cmd) []byte {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stderr = &stderr
	if cmd.Stdout == nil {
		cmd.Stdout = &stdout
	}
	if err := cmd.Run(); err != nil {
		t.Fatalf("%v: %v\n%.2000s%s", cmd.Args, err, &stdout, &stderr)
	}
	return stdout.Bytes()
}

// randomStream returns the same endless bytes for the same seed.
func randomStream(seed uint64) io.Reader {
	var key [32]byte
	for i := range 8 {
		key[i] = byte(seed >> (8 * i))
	}
	return rand.NewChaCha8(key)
}

func randomBytes(seed uint64, size int) []byte {
	b := make([]byte, size)
	_, _ = randomStream(seed).Read(b) // documented never to fail
	return b
}
