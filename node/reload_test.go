package node

import (
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

func (n *testNode) reloadWith(cfg Config) ([]string, error) {
	return n.reload(func() (Config, error) { return cfg, nil })
}

func TestReloadReplacesAnOriginsCredentialsOnlyForTheSameServer(t *testing.T) {
	t.Parallel()
	echo := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `"1"`)
		user, _, _ := r.BasicAuth()
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(user+" "+r.Header.Get("X-Key")+" "+r.URL.RawQuery))
	}))
	defer echo.Close()
	cfg := testConfig(t)
	with := func(word, path string) Config {
		address := strings.Replace(echo.URL, "//", "//"+word+":x@", 1) + path + "?" + word
		cfg.Pools = []PoolConfig{{Prefix: "o/", Origin: address, OriginHeaders: map[string]string{"X-Key": word}}}
		return cfg
	}
	n := startNode(t, with("old", "/a/"))
	for i, c := range []struct {
		word, path, sent string
		restart          []string
	}{
		{"old", "/a/", "old old old", nil},
		{"new", "/a/", "new new new", nil},
		{"other", "/b/", "new new new", []string{`pool "o/": origin`, `pool "o/": origin_headers`}},
	} {
		if restart, err := n.reloadWith(with(c.word, c.path)); err != nil || !slices.Equal(restart, c.restart) {
			t.Errorf("%+v: %q, %v", c, restart, err)
		}
		if got := n.expect(http.StatusOK, http.MethodGet, "/cache/o/"+strings.Repeat("k", i+1), nil).body; string(got) != c.sent {
			t.Errorf("%+v: the origin got %s", c, got)
		}
	}
}

func TestReloadClosesAPoolAndKeepsOneThatIsLeftOutClosed(t *testing.T) {
	t.Parallel()
	cfg := testConfig(t)
	cfg.Pools = []PoolConfig{{Prefix: "a/"}}
	n := startNode(t, cfg)
	open := n.raw()
	open.call(0, putFrame(1, "a/k", nil))
	for _, pools := range [][]PoolConfig{{{Prefix: "a/", ReadToken: "r"}}, nil} {
		cfg.Pools = pools
		if _, err := n.reloadWith(cfg); err != nil {
			t.Fatal(err)
		}
		n.expect(http.StatusUnauthorized, http.MethodGet, "/cache/a/k", nil)
		n.expect(http.StatusOK, http.MethodGet, "/cache/a/k", nil, "Authorization", "Bearer r")
		open.call(wire.CodeUnauthorized, putFrame(2, "a/k", nil))
	}
}

func TestReloadDoesNotOpenThePresentAddress(t *testing.T) {
	t.Parallel()
	loopback := testConfig(t)
	public := loopback
	public.Node.Listen, public.Auth.WriteToken = "192.0.2.1:7890", "s3cret"
	inForce, err := public.resolve()
	if err != nil {
		t.Fatal(err)
	}
	n := &testNode{Node: &Node{inForce: inForce}} // never started, so it listens nowhere
	if _, err := n.reloadWith(loopback); err == nil || !strings.Contains(err.Error(), "not a loopback address") {
		t.Errorf("got %v", err)
	}
}
