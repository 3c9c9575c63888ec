package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/elcache/elcache/client"
)

// oddPoolSettings needs escaping in a label, and has every family of metrics. Its origin is never asked.
const oddPoolSettings = `
[[pool]]
prefix = "a\"}\\\n é/"
[[pool]]
prefix = "far/"
origin = "http://127.0.0.1:1/"
`

// sumMetric adds up a metric's samples over the nodes. The name includes any labels.
func sumMetric(t *testing.T, name string, nodes ...*daemon) (sum int) {
	t.Helper()
	for _, d := range nodes {
		text := string(d.expect(http.StatusOK, http.MethodGet, "/metrics", nil).body)
		for _, sample := range mustMatch(t, `(?m)^elcache_`+name+` (\d+)$`, text) {
			n, err := strconv.Atoi(sample)
			if err != nil {
				t.Fatal(err)
			}
			sum += n
		}
	}
	return sum
}

func TestClientsRequestsCountOnceInACluster(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3)
	c := dial(t, nodes...)
	var hits, misses, puts, read, written int
	// Whoever owns a key, some of these are answered at home and some by a peer.
	for i, size := range []int{0, 100, 300 * kib, 9 * mib} {
		for n, d := range nodes {
			path := fmt.Sprint("/cache/", i, "-", n)
			d.expect(http.StatusNotFound, http.MethodGet, path, nil)
			d.expect(http.StatusCreated, http.MethodPut, path, randomBytes(uint64(10*i+n), size))
			misses, puts, written = misses+1, puts+1, written+size
		}
		for _, d := range nodes {
			d.expect(http.StatusOK, http.MethodGet, fmt.Sprint("/cache/", i, "-0"), nil)
			hits, read = hits+1, read+size
		}
		key := fmt.Sprint("elca-", i)
		_, missed := c.Get(t.Context(), key)
		_, putErr := c.Put(t.Context(), key, randomBytes(uint64(100+i), size))
		_, getErr := c.Get(t.Context(), key)
		if !errors.Is(missed, client.ErrNotFound) || putErr != nil || getErr != nil {
			t.Fatal(missed, putErr, getErr)
		}
		hits, misses, puts, read, written = hits+1, misses+1, puts+1, read+size, written+size
	}
	nodes[1].expect(http.StatusPartialContent, http.MethodGet, "/cache/3-0", nil, "Range", "bytes=4194300-4194309")
	hits, read = hits+1, read+10

	// An event loop may add up its batch just after the replies have left.
	eventually(t, "all is counted", func() bool {
		return sumMetric(t, "get_latency_ms_count", nodes...) >= hits+misses && sumMetric(t, "put_latency_ms_count", nodes...) >= puts
	})
	for name, want := range map[string]int{
		"cache_hits_total": hits, "cache_misses_total": misses, "bytes_read_total": read, "bytes_written_total": written,
		`get_latency_ms_bucket\{le="\+Inf"\}`: hits + misses, `put_latency_ms_bucket\{le="\+Inf"\}`: puts,
		`tier_hits_total\{.*\}`: hits, `pool_hits_total\{.*\}`: hits, `request_errors_total\{.*\}`: 0, "cluster_nodes_active": 3 * 3,
	} {
		if got := sumMetric(t, name, nodes...); got != want {
			t.Errorf("%s adds up to %d, want %d", name, got, want)
		}
	}
	eventually(t, "both tiers hold two copies", func() bool {
		return sumMetric(t, "memory_cache_size_bytes", nodes...) >= written && sumMetric(t, "disk_cache_size_bytes", nodes...) >= 2*written
	})
}

// Segmenting clients open a download of all that is left, and drop it part way.
func TestClientsADroppedDownloadCountsWhatWasSent(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	value := bytes.Repeat(randomBytes(4, 4*mib), 16)
	d.expect(http.StatusCreated, http.MethodPut, "/cache/big", value)
	resp, err := web.Get("http://" + d.http + "/cache/big")
	if err != nil {
		t.Fatal(err)
	}
	_, err = io.CopyN(io.Discard, resp.Body, kib)
	if errors.Join(err, resp.Body.Close()) != nil {
		t.Fatal("the download did not begin:", err)
	}
	if got := sumMetric(t, "bytes_read_total", d); got < kib || got > len(value)/2 {
		t.Errorf("%d bytes were counted for 1 KiB and what the sockets held", got)
	}
}

func TestClientsPromtool(t *testing.T) {
	t.Parallel()
	promtool := need(t, "promtool")
	nodes := startCluster(t, 3, configFile(t, oddPoolSettings)...)
	nodes[0].expect(http.StatusCreated, http.MethodPut, "/cache/k", []byte("v"))
	check := exec.Command(promtool, "check", "metrics")
	check.Stdin = bytes.NewReader(nodes[0].expect(http.StatusOK, http.MethodGet, "/metrics", nil).body)
	out, err := check.CombinedOutput()
	const complaint = "_latency_ms metric names should not contain abbreviated units\n"
	if want := "elcache_get" + complaint + "elcache_put" + complaint; string(out) != want {
		t.Errorf("promtool: %v\n%swant only\n%s", err, out, want)
	}
	run(t, exec.Command(promtool, "test", "rules", checkout+"/tools/deploy/alerts_test.yaml"))
}

func TestClientsMonitoringIsDocumented(t *testing.T) {
	t.Parallel()
	d := startDaemon(t, configFile(t, oddPoolSettings)...)
	get := func(path string) string { return string(d.expect(http.StatusOK, http.MethodGet, path, nil).body) }
	doc, alerts, metrics := readFile(t, checkout, "docs/reference/monitoring.md"), readFile(t, checkout, "tools/deploy/alerts.yaml"), get("/metrics")
	families := mustMatch(t, `(?m)^# TYPE (\w+)`, metrics)
	for _, name := range slices.Concat(families, mustMatch(t, `"(\w+)":`, get("/stats")+get("/cluster")), mustMatch(t, `alert: (\w+)`, alerts)) {
		if !strings.Contains(doc, "`"+name+"`") {
			t.Errorf("docs/reference/monitoring.md lacks %s", name)
		}
	}
	for _, name := range mustMatch(t, `(elcache_\w+)`, doc+alerts) {
		if !slices.Contains(families, strings.TrimSuffix(name, "_count")) {
			t.Errorf("there is no metric %s", name)
		}
	}
}
