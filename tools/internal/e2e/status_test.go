package e2e

import (
	"context"
	"fmt"
	"html"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// statusRender returns the page's DOM after some polls, without its script and
// style, and the text of that with a space for each run of tags.
func statusRender(t *testing.T, chromium, address string) (dom, text string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	home := t.TempDir()
	args := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--disable-dev-shm-usage", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
		"--user-data-dir=" + home, "--virtual-time-budget=3500", "--dump-dom", address,
	}
	if os.Geteuid() == 0 { // it refuses to start otherwise
		args = append(args, "--no-sandbox")
	}
	cmd := exec.CommandContext(ctx, chromium, args...)
	cmd.Env = append(os.Environ(), "XDG_CONFIG_HOME="+home, "XDG_CACHE_HOME="+home)
	dom = regexp.MustCompile(`(?s)<style>.*?</style>|<script type="module">.*?</script>`).ReplaceAllString(string(run(t, cmd)), "")
	return dom, html.UnescapeString(regexp.MustCompile(`(\s*<[^>]*>\s*)+`).ReplaceAllString(dom, " "))
}

// statusProxy serves the node under /ops/, and returns the page's address without
// its last slash. Before each poll of /stats, poll says whether to pass it on.
func statusProxy(t *testing.T, d *daemon, poll func() bool) string {
	forward := http.StripPrefix("/ops", httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: d.http}))
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasPrefix(r.URL.Path, "/ops") {
			t.Errorf("the page asked for %s", r.URL)
		}
		if r.URL.Path == "/ops/stats" && !poll() {
			panic(http.ErrAbortHandler)
		}
		forward.ServeHTTP(w, r)
	}))
	t.Cleanup(proxy.Close)
	return proxy.URL + "/ops"
}

func expectPatterns(t *testing.T, text string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(text) {
			t.Errorf("the page lacks %s:\n%s", pattern, text)
		}
	}
}

func TestStatusPageIsGuarded(t *testing.T) {
	t.Parallel()
	d := startDaemon(t, configFile(t, tokenSettings)...)
	if got := d.expect(http.StatusUnauthorized, http.MethodGet, "/", nil).header.Get("WWW-Authenticate"); !strings.HasPrefix(got, "Basic ") {
		t.Errorf("a browser would not prompt for %q", got)
	}
	policy := d.expect(http.StatusOK, http.MethodGet, "/", nil, "Authorization", "Bearer reader").header.Get("Content-Security-Policy")
	if !strings.HasPrefix(policy, "default-src 'none';") || strings.Contains(policy, "unsafe") || strings.Contains(policy, "*") {
		t.Errorf("the policy is %s", policy)
	}
}

func TestStatusPageShowsACluster(t *testing.T) {
	t.Parallel()
	chromium := need(t, "chromium")
	const prefix, name = `<img src=x onerror="document.body.remove()">&amp;/`, `</span><iframe>`
	nodes := startClusterWithTokens(t, fmt.Sprintf("[cluster]\nname = %q\n[[pool]]\nprefix = %q\nmemory = \"16MiB\"\ndisk = \"32MiB\"\n", name, prefix))
	d, path := nodes[0], "/cache/"+url.PathEscape(prefix)
	d.expect(http.StatusCreated, http.MethodPut, path+"there", []byte("value"), "Authorization", "Bearer writer")
	page := statusProxy(t, d, func() bool {
		for _, key := range []string{"there", "there", "there", "absent"} {
			if _, err := d.try(http.MethodGet, path+key, nil, "Authorization", "Bearer reader"); err != nil {
				t.Error(err)
			}
		}
		return true
	})
	dom, text := statusRender(t, chromium, strings.Replace(page, "//", "//anyone:reader@", 1))
	expectPatterns(t, text,
		d.addr+" Ready ", `Requests [1-9]\S* per second`, `Throughput [1-9]\S* \w+/s`, `Latency \S+ (µs|ms|s) median read`,
		"Hit ratio 75% of reads", "(Memory|Peer) 75%", "Miss 25%",
		"Cluster "+regexp.QuoteMeta(name)+" 2 replicas", "3 of 3 active", d.addr+" this node active",
		regexp.QuoteMeta(prefix)+` \S+ \w+ of 16 MiB \S+ \w+ of 32 MiB \d+ 75% 1 All other keys \S+ \w+ of 48 MiB`)
	for _, other := range nodes[1:] {
		expectPatterns(t, text, other.addr+` active \S+ \w+ of 64 MiB \S+ \w+ of \S+ GiB \d\d(\.\d)?% \d`)
	}
	expectPatterns(t, dom, `<main class="">`, `(?s)(<svg class="plot".*?<path d="M[\d., ]+ h0".*?</svg>.*){4}`, `id="ring"[^>]*>(<circle[^>]*></circle>){3}</svg>`)
	if bad := regexp.MustCompile(`<img|<iframe|NaN|undefined`).FindString(dom); bad != "" {
		t.Errorf("the page holds %s:\n%s", bad, dom)
	}
}

func TestStatusPageTakesNoOriginReadForAHit(t *testing.T) {
	t.Parallel()
	chromium := need(t, "chromium")
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.ServeContent(w, r, "", time.Unix(1e9, 0), strings.NewReader(strings.Repeat("v", 100*kib)))
	}))
	t.Cleanup(origin.Close)
	d := startDaemon(t, configFile(t, fmt.Sprintf("[[pool]]\nprefix = \"o/\"\norigin = %q\n", origin.URL))...)
	var polls atomic.Int32
	_, text := statusRender(t, chromium, statusProxy(t, d, func() bool {
		path := fmt.Sprint("/cache/o/", polls.Add(1))
		for range 2 {
			if _, err := d.try(http.MethodGet, path, nil); err != nil {
				t.Error(err)
			}
		}
		return true
	}))
	expectPatterns(t, text, "Hit ratio 50% of reads", "Origin 50%", `has an origin shared shared \d+ 50% 0`)
}

func TestStatusPageShowsFaults(t *testing.T) {
	t.Parallel()
	chromium := need(t, "chromium")
	nodes := startCluster(t, 3)
	d := nodes[0]
	nodes[2].kill()
	if err := os.Rename(d.dir, d.dir+".gone"); err != nil {
		t.Fatal(err)
	}
	// A file in its place keeps the tier from making the directory again.
	writeFileIn(t, "", d.dir, nil)
	var health string
	eventually(t, "the node knows of both faults", func() bool {
		health = string(d.expect(http.StatusOK, http.MethodGet, "/health", nil).body)
		return health != "ok\n" && d.stats().Cluster.Active == 2
	})
	_, text := statusRender(t, chromium, "http://"+d.http+"/")
	expectPatterns(t, text, d.addr+" Degraded ", `The disk is degraded, and memory keeps serving\. \S`, "1 member has failed", "2 of 3 active", nodes[2].addr+" failed – – 0% –")
}

func TestStatusPageShowsSilence(t *testing.T) {
	t.Parallel()
	chromium := need(t, "chromium")
	d := startDaemon(t, "--disk", "0")
	var polls atomic.Int32
	dom, text := statusRender(t, chromium, statusProxy(t, d, func() bool { return polls.Add(1) == 1 })+"/")
	expectPatterns(t, text, d.addr+" No answer ", "The node is not answering. The figures below are from ", "1 of 1 active", "Disk Off")
	expectPatterns(t, dom, `<main class="stale">`, "<title>No answer")
}
