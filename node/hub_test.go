package node

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/node/testdata/testrun"
)

// askHub makes a request as a client that has a token of its own, and checks that the answer has no trace of Xet.
func (n *testNode) askHub(status int, method, path, body string, headers ...string) response {
	n.t.Helper()
	r := n.expect(status, method, "/cache/hf/"+path, []byte(body), append(headers, "Authorization", "Bearer hf_client")...)
	if text := fmt.Sprint(r.header); strings.Contains(strings.ToLower(text), "xet") || (strings.HasPrefix(path, "api/") && bytes.Contains(r.body, []byte("xet"))) {
		n.t.Errorf("%s names Xet: %s %.200s", path, text, r.body)
	}
	return r
}

type hubEntry struct {
	Path string
	Size int
	LFS  struct{ OID string }
}

func (n *testNode) hubEntries(r response) (entries []hubEntry) {
	n.t.Helper()
	if err := json.Unmarshal(r.body, &entries); err != nil {
		n.t.Fatalf("%.200s: %v", r.body, err)
	}
	return entries
}

// wantSnapshot makes the calls of both clients for all of the model at its main branch.
func (n *testNode) wantSnapshot(commit string, files map[string][]byte) {
	n.t.Helper()
	if info := n.askHub(http.StatusOK, http.MethodGet, "api/models/org/m/revision/main", "").body; !bytes.Contains(info, []byte(`"sha":"`+commit)) {
		n.t.Errorf("the revision is %s", info)
	}
	var paths []string
	for page := "api/models/org/m/tree/main?recursive=true&expand=false"; page != ""; {
		r := n.askHub(http.StatusOK, http.MethodGet, page, "")
		for _, e := range n.hubEntries(r) {
			paths = append(paths, e.Path)
		}
		page = strings.TrimSuffix(strings.TrimPrefix(r.header.Get("Link"), "<http://"+n.HTTPAddr()+"/cache/hf/"), `>; rel="next"`)
	}
	if !slices.Equal(paths, slices.Sorted(maps.Keys(files))) {
		n.t.Errorf("the tree has %q", paths)
	}
	for path, data := range files {
		info := n.hubEntries(n.askHub(http.StatusOK, http.MethodPost, "api/models/org/m/paths-info/"+commit,
			`{"paths":["`+path+`"],"expand":true}`, "Content-Type", "application/json"))
		if len(info) != 1 || info[0].Size != len(data) || (hubIsLarge(data) && info[0].LFS.OID != hubETag(data)) {
			n.t.Errorf("paths-info of %s: %v", path, info)
		}
		address := "org/m/resolve/main/" + (&url.URL{Path: path}).EscapedPath()
		h := n.askHub(http.StatusOK, http.MethodHead, address, "").header
		size := strconv.Itoa(len(data))
		if h.Get("X-Repo-Commit") != commit || h.Get("X-Linked-ETag") != `"`+hubETag(data)+`"` || h.Get("Content-Length") != size ||
			(hubIsLarge(data) && h.Get("X-Linked-Size") != size) {
			n.t.Errorf("HEAD of %s: %v", path, h)
		}
		if got := n.askHub(http.StatusOK, http.MethodGet, address, "").body; !bytes.Equal(got, data) {
			n.t.Errorf("%s has %d other bytes", path, len(got))
		}
	}
	if h := n.askHub(http.StatusOK, http.MethodGet, "org/m/resolve/main/empty.txt", "", "Range", "bytes=0-0").header; h.Get("Content-Range") != "bytes */0" {
		n.t.Errorf("the first byte of an empty file: %v", h)
	}
	h := n.askHub(http.StatusNotFound, http.MethodHead, "org/m/resolve/main/optional.json", "").header
	if h.Get("X-Error-Code") != "EntryNotFound" || h.Get("X-Repo-Commit") != commit {
		n.t.Errorf("a file that is missing: %v", h)
	}
}

func TestHubModelLoadsThroughAClusterAndThenWithoutTheHub(t *testing.T) {
	t.Parallel()
	m, files := startMockHub(t), hubFiles()
	commit, nodes := m.push("main", files), startHubCluster(t, m, 3, nil)
	nodes[0].wantSnapshot(commit, files)
	atCommit := func() int { return m.asked(commit) - m.asked("/revision/") + m.asked("/revision/main") }
	before, lookups := atCommit(), m.asked("/revision/main")
	eventually(t, "the branch is looked up again", func() bool {
		nodes[1].askHub(http.StatusOK, http.MethodHead, "org/m/resolve/main/config.json", "")
		return m.asked("/revision/main") > lookups+1
	})
	nodes[1].wantSnapshot(commit, files)
	if more := atCommit() - before; more > 0 {
		t.Errorf("%d more requests for what is cached at a commit", more)
	}

	m.fail(http.StatusUnauthorized) // the pool's token has expired
	lookups = m.asked("/revision/main")
	eventually(t, "the hub has refused", func() bool {
		nodes[2].askHub(http.StatusOK, http.MethodHead, "org/m/resolve/main/config.json", "")
		return m.asked("/revision/main") > lookups
	})
	m.stop()
	for _, n := range nodes {
		n.wantSnapshot(commit, files)
	}
	if h := nodes[0].askHub(http.StatusBadGateway, http.MethodHead, "org/m/resolve/main/unknown.json", "").header; h.Get("X-Error-Code") != "" {
		t.Errorf("an outage passes for a miss: %v", h)
	}
}

func TestHubBranchesMoveAndCommitsStay(t *testing.T) {
	t.Parallel()
	m := startMockHub(t)
	first, n := m.push("main", map[string][]byte{"a": []byte("1")}), startHubCluster(t, m, 1, nil)[0]
	read := func(path string) string { return string(n.askHub(http.StatusOK, http.MethodGet, path, "").body) }
	if got := read("org/m/resolve/main/a"); got != "1" {
		t.Errorf("got %q", got)
	}
	m.push("refs/pr/4", map[string][]byte{"a": []byte("pr")})
	m.push("main", map[string][]byte{"a": []byte("2")})
	eventually(t, "the branch has moved", func() bool { return read("org/m/resolve/main/a") == "2" })
	for path, want := range map[string]string{
		"org/m/resolve/" + first + "/a": "1", "org/m/resolve/refs%2Fpr%2F4/a": "pr", "datasets/org/m/resolve/main/a?download=true": "2", "legacy/resolve/main/a": "2",
	} {
		if got := read(path); got != want {
			t.Errorf("%s is %q, want %q", path, got, want)
		}
	}
	if got, err := n.client().Get(testContext(t), "hf/org/m/resolve/refs/.%2Fpr/.%2F4/a"); err != nil || string(got) != "pr" {
		t.Errorf("by ELCA: %q, %v", got, err)
	}
}

func TestHubRepositoryIsDeletedByItsKeys(t *testing.T) {
	t.Parallel()
	m := startMockHub(t)
	m.push("main", map[string][]byte{"a": []byte("1")})
	n := startHubCluster(t, m, 1, func(cfg *Config) { cfg.Pools[0].TTL = time.Hour })[0]
	read := func() string { return string(n.askHub(http.StatusOK, http.MethodGet, "org/m/resolve/main/a", "").body) }
	read()
	m.push("main", map[string][]byte{"a": []byte("2")})
	before := read()
	n.askHub(http.StatusNoContent, http.MethodDelete, "org/m/@commit/main", "")
	if after := read(); before != "1" || after != "2" {
		t.Errorf("%q before the branch was deleted, and %q after", before, after)
	}
	n.askHub(http.StatusNoContent, http.MethodDelete, "org/m/?prefix", "")
	if list, err := n.client().List(testContext(t), "hf/"); err != nil || len(list) > 0 {
		t.Errorf("%v are left, %v", list, err)
	}
}

func TestHubRefusalsArePassedOn(t *testing.T) {
	t.Parallel()
	m := startMockHub(t)
	m.push("main", hubFiles())
	n := startHubCluster(t, m, 1, func(cfg *Config) { cfg.Pools[0].TTL = 0 })[0]
	for _, c := range []struct {
		path, code string
		status     int
	}{
		{"org/m/resolve/next/config.json", "RevisionNotFound", http.StatusNotFound},
		{"api/models/org/m/tree/main/none", "EntryNotFound", http.StatusNotFound},
		{"api/models/org/none/revision/main", "RepoNotFound", http.StatusUnauthorized},
		{"org/gated/resolve/main/config.json", "GatedRepo", http.StatusForbidden},
	} {
		if r := n.askHub(c.status, http.MethodGet, c.path, ""); r.header.Get("X-Error-Code") != c.code || !json.Valid(r.body) {
			t.Errorf("%s: %v, %s", c.path, r.header, r.body)
		}
	}
	m.push("next", hubFiles())
	eventually(t, "the refusal is forgotten", func() bool {
		r, err := n.try(http.MethodHead, "/cache/hf/org/m/resolve/next/config.json", nil)
		return err == nil && r.status == http.StatusOK
	})
}

func TestHubPoolLendsItsTokenOnlyForDownloads(t *testing.T) {
	t.Parallel()
	m := startMockHub(t)
	commit := m.push("main", hubFiles())
	nodes := []*testNode{
		startHubCluster(t, m, 1, func(cfg *Config) { cfg.Auth.WriteToken = "a-token-for-writes" })[0],
		startHubCluster(t, m, 1, func(cfg *Config) { cfg.Pools[0].ReadToken = "a-token-for-reads" })[0],
	}
	for _, path := range []string{
		"api/whoami-v2", "api/models/org/m/xet-read-token/main", "api/models/org/m/commit/main", "org/m/@xet-read-token/main",
		"api/models/org/m/tree/" + commit + "/%2E%2E/%2E%2E/xet-read-token/main", "org/m/@tree/main/%252E%252E/x", "api/models/org/m/paths-info/main",
	} {
		nodes[0].expect(http.StatusBadRequest, http.MethodGet, "/cache/hf/"+path, nil)
		if _, err := nodes[0].client().Get(testContext(t), "hf/"+path); err == nil {
			t.Errorf("%s is served by ELCA", path)
		}
	}
	nodes[1].askHub(http.StatusUnauthorized, http.MethodGet, "org/m/resolve/main/config.json", "")
	if asked := m.asked(""); asked > 0 {
		t.Errorf("the hub had %d requests", asked)
	}
	nodes[0].askHub(http.StatusOK, http.MethodGet, "org/m/resolve/main/config.json", "")
	nodes[1].expect(http.StatusOK, http.MethodGet, "/cache/hf/org/m/resolve/main/config.json", nil, "Authorization", "Bearer a-token-for-reads")
}

func TestHubPathsInfoTakesAFormOfManyPaths(t *testing.T) {
	t.Parallel()
	m, files, form := startMockHub(t), map[string][]byte{}, url.Values{"expand": {"False"}}
	var want []string
	for i := range 900 {
		path := fmt.Sprintf("data/part-%05d.parquet", i)
		form.Add("paths", path)
		if i < 100 || i > 500 {
			files[path], want = []byte("x"), append(want, path)
		}
	}
	m.push("main", files)
	n, got := startHubCluster(t, m, 1, nil)[0], []string(nil)
	const address = "api/datasets/org/m/paths-info/main"
	for _, e := range n.hubEntries(n.askHub(http.StatusOK, http.MethodPost, address, form.Encode())) {
		got = append(got, e.Path)
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %d paths, want %d", len(got), len(want))
	}
	n.askHub(http.StatusBadRequest, http.MethodPost, address, "{", "Content-Type", "application/json")
	n.askHub(http.StatusRequestEntityTooLarge, http.MethodPost, address, strings.Repeat("x", 300*kib))
}

func TestHubSettingsAreChecked(t *testing.T) {
	for reason, pool := range map[string]PoolConfig{
		`must be "huggingface"`: {Prefix: "hf/", Origin: "http://127.0.0.1:1", OriginKind: "hf"},
		"the hub's address":     {Prefix: "hf/", OriginKind: "huggingface"},
		"ends in a slash":       {Prefix: "hf", Origin: "http://127.0.0.1:1", OriginKind: "huggingface"},
	} {
		cfg := testConfig(t)
		cfg.Pools = []PoolConfig{pool}
		_, err := Start(cfg)
		checkConfigError(t, err, "origin_kind", reason)
	}
}

// Each script downloads a snapshot, and prints its folder last.
const (
	hubJavaScript = `require("@huggingface/hub").snapshotDownload({repo: "org/m", hubUrl: process.env.HF_ENDPOINT, accessToken: process.env.HF_TOKEN}).then(console.log)`
	hubPython     = `
import huggingface_hub as hub
from huggingface_hub import errors
folder = hub.snapshot_download("org/m")
assert hub.hf_hub_download("org/m", "config.json", force_download=True).startswith(folder)
assert len(hub.get_paths_info("org/m", ["config.json", "none", "model.safetensors"])) == 2
with hub.HfFileSystem().open("org/m/model.safetensors") as remote, open(folder + "/model.safetensors", "rb") as local:
    assert remote.seek(4200000) == local.seek(4200000) and remote.read(100) == local.read(100)
for repo, name, revision, error in [("org/m", "none", None, errors.EntryNotFoundError), ("org/m", "a", "none", errors.RevisionNotFoundError),
                                    ("org/none", "a", None, errors.RepositoryNotFoundError), ("org/gated", "a", None, errors.GatedRepoError)]:
    try:
        hub.hf_hub_download(repo, name, revision=revision)
        raise SystemExit(f"no {error}")
    except error as e:
        assert not isinstance(e, errors.LocalEntryNotFoundError), e
print(folder)`
)

// TestHubClients needs @huggingface/hub in NODE_PATH, or a python3 that has huggingface_hub.
func TestHubClients(t *testing.T) {
	if !testrun.Long() {
		t.Skip("set ELCACHE_LONG=1")
	}
	for program, c := range map[string]struct{ flag, probe, script string }{
		"node":    {"-e", `require("@huggingface/hub")`, hubJavaScript},
		"python3": {"-c", "import huggingface_hub", hubPython},
	} {
		t.Run(program, func(t *testing.T) {
			if err := exec.CommandContext(testContext(t), program, c.flag, c.probe).Run(); err != nil {
				t.Skipf("the client is not installed: %v", err)
			}
			m, files := startMockHub(t), hubFiles()
			m.push("main", files)
			for _, n := range startHubCluster(t, m, 3, nil)[:2] {
				cmd := exec.CommandContext(testContext(t), program, c.flag, c.script)
				cmd.Env = append(os.Environ(), "HF_ENDPOINT=http://"+n.HTTPAddr()+"/cache/hf", "HF_HOME="+t.TempDir(), "HF_HUB_CACHE="+t.TempDir(),
					"HF_TOKEN=hf_client", "HF_HUB_DISABLE_TELEMETRY=1", "HF_HUB_DISABLE_PROGRESS_BARS=1", "NO_PROXY=127.0.0.1")
				cmd.Stderr = t.Output()
				out, err := cmd.Output()
				if err != nil {
					t.Fatalf("%s: %v", out, err)
				}
				lines := strings.Split(strings.TrimSpace(string(out)), "\n")
				for path, data := range files {
					if got, err := os.ReadFile(filepath.Join(lines[len(lines)-1], path)); err != nil || !bytes.Equal(got, data) {
						t.Errorf("%s has %d other bytes, %v", path, len(got), err)
					}
				}
				m.stop() // for the second client
			}
		})
	}
}
