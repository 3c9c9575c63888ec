package node

import (
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

const (
	hubToken    = "Bearer hf_pool"
	hubPageSize = 2
)

// mockHub answers as huggingface_hub's source expects of the hub, with a CDN on another port.
// It has a model org/m and a dataset org/m with the same files, and a gated model org/gated.
type mockHub struct {
	t        *testing.T
	hub, cdn *httptest.Server

	mu       sync.Mutex
	commits  map[string]map[string][]byte // files by path
	branches map[string]string
	requests []string // to the hub, as "METHOD URI"
	outage   int      // a status for all requests, or 0
}

func startMockHub(t *testing.T) *mockHub {
	m := &mockHub{t: t, commits: map[string]map[string][]byte{}, branches: map[string]string{}}
	m.hub, m.cdn = httptest.NewServer(http.HandlerFunc(m.serveHub)), httptest.NewServer(http.HandlerFunc(m.serveCDN))
	t.Cleanup(m.stop)
	return m
}

func (m *mockHub) stop() {
	m.hub.Close()
	m.cdn.Close()
}

// push makes a commit of the files, and moves a branch to it.
func (m *mockHub) push(branch string, files map[string][]byte) string {
	m.mu.Lock()
	defer m.mu.Unlock()
	commit := fmt.Sprintf("%x", sha1.Sum([]byte{byte(len(m.commits))}))
	m.commits[commit], m.branches[branch] = files, commit
	return commit
}

func (m *mockHub) fail(status int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.outage = status
}

// asked counts the requests to the hub that hold part.
func (m *mockHub) asked(part string) (count int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, r := range m.requests {
		if strings.Contains(r, part) {
			count++
		}
	}
	return count
}

func hubIsLarge(data []byte) bool { return len(data) > 100*kib }

// hubETag is the SHA-256 of a large file, and git's hash of another.
func hubETag(data []byte) string {
	if hubIsLarge(data) {
		return fmt.Sprintf("%x", sha256.Sum256(data))
	}
	return fmt.Sprintf("%x", sha1.Sum(fmt.Appendf(nil, "blob %d\x00%s", len(data), data)))
}

func hubRefuse(w http.ResponseWriter, status int, code, message string) {
	if code != "" {
		w.Header().Set("X-Error-Code", code)
	}
	w.Header().Set("X-Error-Message", message)
	http.Error(w, message, status)
}

var hubRoute = regexp.MustCompile(`^/(?:api/models/|api/datasets/|datasets/)?([^/]+/[^/]+)/(revision|tree|paths-info|resolve|cached)/([^/]+)/?(.*)$`)

func (m *mockHub) serveHub(w http.ResponseWriter, r *http.Request) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.requests = append(m.requests, r.Method+" "+r.RequestURI)
	if got := r.Header.Get("Authorization"); got != hubToken {
		m.t.Errorf("%s came with the token %q", r.RequestURI, got)
	}
	if rest, ok := strings.CutPrefix(r.RequestURI, "/legacy/"); ok {
		http.Redirect(w, r, "/org/m/"+rest, http.StatusTemporaryRedirect)
		return
	}
	address := strings.Replace(r.URL.EscapedPath(), "/models/legacy/", "/models/org/m/", 1)
	if address == "/api/models/org/m" {
		address += "/revision/main"
	}
	parts := hubRoute.FindStringSubmatch(address)
	if parts == nil {
		m.t.Errorf("the hub was asked for %s", r.RequestURI)
		return
	}
	repo, call := parts[1], parts[2]
	revision, _ := url.PathUnescape(parts[3]) // the server has checked both
	path, _ := url.PathUnescape(parts[4])
	commit := revision
	if head, ok := m.branches[revision]; ok {
		commit = head
	}
	switch files := m.commits[commit]; {
	case m.outage != 0:
		w.WriteHeader(m.outage)
	case repo == "org/gated" && call == "resolve":
		hubRefuse(w, http.StatusForbidden, "GatedRepo", "Access to model org/gated is restricted.")
	case repo != "org/m" && repo != "org/gated":
		hubRefuse(w, http.StatusUnauthorized, "", "Invalid username or password.")
	case files == nil:
		hubRefuse(w, http.StatusNotFound, "RevisionNotFound", "Invalid rev id: "+revision)
	case call == "revision":
		hubSend(w, map[string]any{"_id": "1", "id": repo, "sha": commit, "xetEnabled": true, "lastModified": "2024-01-01T00:00:00.000Z"})
	case call == "tree":
		m.serveTree(w, r, files, path)
	case call == "paths-info":
		var body struct{ Paths []string }
		if err := json.NewDecoder(r.Body).Decode(&body); err != nil || r.Method != http.MethodPost {
			m.t.Errorf("paths-info by %s: %v", r.Method, err)
		}
		hubSend(w, hubEntries(files, slices.DeleteFunc(body.Paths, func(p string) bool { return files[p] == nil })))
	default:
		m.serveFile(w, r, commit, path, call == "cached")
	}
}

// hubSend gives no length.
func hubSend(w http.ResponseWriter, body any) {
	w.Header().Set("Content-Type", "application/json; charset=utf-8")
	_ = http.NewResponseController(w).Flush() // the node notices a failure of either
	_ = json.NewEncoder(w).Encode(body)
}

func hubEntries(files map[string][]byte, paths []string) []map[string]any {
	entries := []map[string]any{}
	for _, path := range paths {
		data := files[path]
		entry := map[string]any{"type": "file", "path": path, "size": len(data), "oid": hubETag(data)[:40]}
		if hubIsLarge(data) {
			entry["lfs"], entry["xetHash"] = map[string]any{"oid": hubETag(data), "size": len(data), "pointerSize": 130}, hubETag(data)
		}
		entries = append(entries, entry)
	}
	return entries
}

func (m *mockHub) serveTree(w http.ResponseWriter, r *http.Request, files map[string][]byte, folder string) {
	paths := slices.DeleteFunc(slices.Sorted(maps.Keys(files)), func(p string) bool { return folder != "" && !strings.HasPrefix(p, folder+"/") })
	if len(paths) == 0 {
		hubRefuse(w, http.StatusNotFound, "EntryNotFound", folder+" does not exist")
		return
	}
	query := r.URL.Query()
	first, _ := strconv.Atoi(strings.TrimSuffix(query.Get("cursor"), "==")) // 0 without one
	end := min(first+hubPageSize, len(paths))
	if end < len(paths) {
		query.Set("cursor", fmt.Sprint(end, "=="))
		w.Header().Set("Link", fmt.Sprintf(`<%s%s?%s>; rel="next"`, m.hub.URL, r.URL.EscapedPath(), query.Encode()))
	}
	hubSend(w, hubEntries(files, paths[first:end]))
}

func (m *mockHub) serveFile(w http.ResponseWriter, r *http.Request, commit, path string, cached bool) {
	data, h := m.commits[commit][path], w.Header()
	h.Set("X-Repo-Commit", commit)
	switch etag := hubETag(data); {
	case data == nil:
		hubRefuse(w, http.StatusNotFound, "EntryNotFound", "Entry not found")
	case hubIsLarge(data):
		h.Set("X-Linked-ETag", `"`+etag+`"`)
		h.Set("X-Linked-Size", strconv.Itoa(len(data)))
		h.Set("X-Xet-Hash", etag)
		h.Set("Link", fmt.Sprintf(`<%s/api/models/org/m/xet-read-token/%s>; rel="xet-auth"`, m.hub.URL, commit))
		http.Redirect(w, r, m.cdn.URL+"/blob?"+url.Values{"commit": {commit}, "path": {path}}.Encode(), http.StatusFound)
	case !cached && strings.HasSuffix(path, ".json"):
		http.Redirect(w, r, strings.Replace(r.URL.EscapedPath(), "/resolve/", "/cached/", 1), http.StatusTemporaryRedirect)
	default:
		h.Set("ETag", `"`+etag+`"`)
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(data))
	}
}

func (m *mockHub) serveCDN(w http.ResponseWriter, r *http.Request) {
	if got := r.Header.Get("Authorization"); got != "" {
		m.t.Errorf("the CDN got the token %q", got)
	}
	m.mu.Lock()
	data := m.commits[r.FormValue("commit")][r.FormValue("path")]
	m.mu.Unlock()
	w.Header().Set("ETag", `"cdn-`+hubETag(data)+`"`)
	w.Header().Set("X-Xet-Hash", hubETag(data))
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(data))
}

func hubFiles() map[string][]byte {
	return map[string][]byte{
		"config.json": []byte(`{"layers": 2}`), "empty.txt": {}, "model.safetensors": randomBytes(1, 5*mib),
		"onnx/a b+c%.onnx": randomBytes(2, 200*kib), "tokenizer.txt": bytes.Repeat([]byte("word\n"), 15_000),
	}
}

// startHubCluster returns nodes whose pool "hf/" reads through to m.
func startHubCluster(t *testing.T, m *mockHub, count int, adjust func(*Config)) []*testNode {
	return startCluster(t, count, func(cfg *Config) {
		longTimeouts(cfg)
		cfg.Pools = []PoolConfig{{
			Prefix: "hf/", Origin: m.hub.URL, OriginKind: "huggingface", OriginTimeout: time.Minute,
			OriginHeaders: map[string]string{"Authorization": hubToken}, TTL: originTTL,
		}}
		if adjust != nil {
			adjust(cfg)
		}
	})
}
