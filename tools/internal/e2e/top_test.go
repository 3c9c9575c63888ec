package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
)

func TestTopCoversTheClusterAndHidesClosedPools(t *testing.T) {
	t.Parallel()
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.ServeContent(w, r, "", time.Unix(1e9, 0), strings.NewReader(strings.Repeat("v", 1000)))
	}))
	t.Cleanup(origin.Close)
	nodes := startCluster(t, 2, configFile(t, fmt.Sprintf(`auth.cluster_secret = "s3cret"
		pool = [{prefix = "team/", read_token = "reader"}, {prefix = "far/", origin = %q}]`, origin.URL))...)
	c := dialWith(t, client.Config{Token: "reader"}, nodes...)
	for i := range 30 {
		if _, err := c.Get(t.Context(), "team/a/b/\x1bsecret"); err == nil {
			t.Fatal("an absent key was found")
		}
		if i < 4 {
			nodes[i%2].expect(http.StatusOK, http.MethodGet, "/cache/far/k", nil)
		}
	}
	expectPatterns(t, string(run(t, nodes[0].cli("top", "--token", "reader"))),
		`^2 of 2 nodes: \S+ requests/s`, `PREFIX\n\S+ +team/a/\n\S+ +far/\n`, `KEY\n\S+ +"team/a/b/\\x1bsecret"\n\S+ +far/k\n$`)
	doc := readFile(t, checkout, "docs/reference/monitoring.md")
	for _, d := range nodes {
		for _, body := range []string{string(d.expect(http.StatusOK, http.MethodGet, "/top", nil).body), string(run(t, d.cli("top", "--json")))} {
			if strings.Contains(body, "team/") {
				t.Errorf("without a token: %s", body)
			}
			expectPatterns(t, body, `"far/k"`, `"absent": ?30\b`, `"origin_bytes": ?1000\b`, `"saved_bytes": ?3000\b`, `"cached_reads": ?3\b`)
			for _, name := range mustMatch(t, `"(\w+)":`, body) {
				if !strings.Contains(doc, "`"+name+"`") {
					t.Errorf("docs/reference/monitoring.md lacks %s", name)
				}
			}
		}
	}
}

func TestStatusPageOpensWithItsHistoryAndTheHottestKeys(t *testing.T) {
	t.Parallel()
	chromium := need(t, "chromium")
	d := startDaemon(t)
	eventually(t, "there is a history", func() bool {
		time.Sleep(50 * time.Millisecond)
		d.expect(http.StatusNotFound, http.MethodGet, "/cache/dir/%3Cimg%3E", nil)
		return strings.Count(string(d.expect(http.StatusOK, http.MethodGet, "/history", nil).body), "\n") >= 2
	})
	// No request is made while the page is open, so any that it draws come from the history.
	dom, text := statusRender(t, chromium, "http://"+d.http+"/")
	expectPatterns(t, dom, `(?s)aria-label="Requests in[^>]*><path class="grid"[^>]*></path><path `)
	expectPatterns(t, text, `Hottest keys Key Requests/s dir/<img> \d`, `Prefix Requests/s dir/ \d`, `evicted [1-9]`, `Saved at origins 0 B`, `ElCache \S+ · node `)
	if strings.Contains(dom, "<img") {
		t.Errorf("a key has become markup:\n%s", dom)
	}
}

func TestGrafanaDashboardAsksForWhatANodeHas(t *testing.T) {
	t.Parallel()
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	text := readFile(t, checkout, "tools/deploy/grafana.json")
	if err := json.Unmarshal([]byte(text), &dashboard); err != nil || len(dashboard.Panels) == 0 {
		t.Fatal("no panels:", err)
	}
	d := startDaemon(t, configFile(t, oddPoolSettings)...)
	families := mustMatch(t, `(?m)^# TYPE (\w+)`, string(d.expect(http.StatusOK, http.MethodGet, "/metrics", nil).body))
	for _, name := range mustMatch(t, `(elcache_\w+)`, text) {
		if !slices.Contains(families, strings.TrimSuffix(name, "_bucket")) {
			t.Errorf("there is no metric %s", name)
		}
	}
	rules, file := "groups:\n- name: dashboard\n  rules:\n", filepath.Join(t.TempDir(), "rules.yaml")
	for i, panel := range dashboard.Panels {
		for j, target := range panel.Targets {
			rules += fmt.Sprintf("  - {record: panel_%d_%d, expr: %q}\n", i, j, strings.ReplaceAll(target.Expr, "$__rate_interval", "1m"))
		}
	}
	writeFile(t, file, rules)
	run(t, exec.Command(need(t, "promtool"), "check", "rules", file))
}
