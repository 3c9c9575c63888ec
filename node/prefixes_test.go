package node

import (
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

func TestDeletePrefixReachesANodeThatWasDown(t *testing.T) {
	t.Parallel()
	subtests := newSubtestGroup(t)
	defer subtests.wait()
	subtests.run("one replica", func(t *testing.T) { deleteWhileDown(t, 1, "old/") })
	subtests.run("two replicas", func(t *testing.T) { deleteWhileDown(t, 2, strings.Repeat("long/", 60)) })
}

func deleteWhileDown(t *testing.T, replicas int, prefix string) {
	_, nodes := startRelayedCluster(t, 3, withDisk, shortFailureTimeout, func(cfg *Config) { cfg.Cluster.Replicas = replicas })
	a, b, away, model := nodes[0], nodes[1], nodes[2], clusterModel{}
	model.write(a, prefix, 30, 0)
	model.write(a, strings.TrimSuffix(prefix, "/")+"-kept/", 30, 0)
	awaitRepair(nodes...)
	away.Stop()
	// With these evicted, no live node knows the keys that the one which is away has.
	for key := range model {
		if strings.HasPrefix(key, prefix) {
			model[key] = nil
		}
		for _, n := range []*clusterNode{a, b} {
			if model[key] == nil && key < prefix+"3" {
				if _, err := n.store.Apply(testContext(t), n.store.Key([]byte(key)), store.Change{}); err != nil {
					t.Fatal(err)
				}
			}
		}
	}
	a.write(http.MethodDelete, prefix+"?prefix", nil)
	model.write(b, prefix+"later", 5, 1)

	// The hint outlasts a restart of those that keep it.
	for _, n := range []*clusterNode{a, b} {
		n.Stop()
	}
	startAll(nodes...)
	model.require(nodes...)
	model.requireListing(nodes...)
}

type listedPage struct {
	Keys []struct {
		Key                           string
		KeyBase64                     []byte `json:"key_base64"`
		Common                        bool
		Version                       string
		Size, Cached                  int
		Modified, Expires, Revalidate time.Time
	}
	Next string
}

func (n *testNode) listPage(path string, headers ...string) (page listedPage) {
	n.t.Helper()
	if err := json.Unmarshal(n.expect(http.StatusOK, http.MethodGet, path, nil, headers...).body, &page); err != nil {
		n.t.Fatal(err)
	}
	return page
}

// requireListed follows the pages of a listing.
func (n *testNode) requireListed(path, token string, want ...string) {
	n.t.Helper()
	var keys []string
	for next := path; next != ""; {
		page := n.listPage(next, "Authorization", "Bearer "+token)
		for _, e := range page.Keys {
			if e.KeyBase64 != nil {
				e.Key = string(e.KeyBase64)
			}
			keys = append(keys, e.Key)
		}
		next = page.Next
	}
	if !slices.Equal(keys, want) {
		n.t.Errorf("%s with the token %q lists %q, want %q", path, token, keys, want)
	}
}

func TestListAndDeletePrefixOverHTTP(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 2, nil)
	a, b := nodes[0], nodes[1]
	for _, key := range []string{"p/a%20b+c%26%25", "p/d/1", "p/d/2", "p/%FF", "p/%FF%FF", "q"} {
		a.expect(http.StatusCreated, http.MethodPut, "/cache/"+key, nil)
	}
	etag := a.expect(http.StatusCreated, http.MethodPut, "/cache/p/big", randomBytes(1, 4*mib+5), "X-ElCache-TTL", "7d").header.Get("ETag")
	b.requireListed("/cache/p/?list&limit=1", "", "p/a b+c&%", "p/big", "p/d/1", "p/d/2", "p/\xff", "p/\xff\xff")
	b.requireListed("/cache/p/?list&delimiter=/&after=p/big&limit=2", "", "p/d/", "p/\xff", "p/\xff\xff")
	b.requireListed("/cache/?list&delimiter=/", "", "p/", "q")
	big := b.listPage("/cache/p/b?list").Keys[0]
	if big.Size != 4*mib+5 || big.Cached != big.Size || `"`+big.Version+`"` != etag || big.Expires.Sub(big.Modified).Round(time.Hour) != 7*24*time.Hour {
		t.Errorf("the value is listed as %+v", big)
	}

	for _, path := range []string{"p/?list&limit=0", "p/?list&limit=x", "?list=p/", "?list&prefix=p/", "p/?list&after=%zz"} {
		b.expect(http.StatusBadRequest, http.MethodGet, "/cache/"+path, nil)
	}
	for _, path := range []string{"?prefix", "p/?prefix=d/", "p/?prefix&tier=memory"} {
		b.expect(http.StatusBadRequest, http.MethodDelete, "/cache/"+path, nil)
	}
	b.expect(http.StatusBadRequest, http.MethodDelete, "/cache/p/?prefix", nil, "If-Match", etag)
	b.expect(http.StatusNoContent, http.MethodDelete, "/cache/p/?prefix", nil).has(t, "X-ElCache-Deleted", "6")
	a.requireListed("/cache/?list", "", "q")
	a.expect(http.StatusNotFound, http.MethodGet, "/cache/p/big", nil)
}

func TestPrefixesHonourPoolTokens(t *testing.T) {
	t.Parallel()
	cfg, ctx := testConfig(t), testContext(t)
	withTeams(&cfg)
	cfg.Pools = append(cfg.Pools, PoolConfig{Prefix: "a/inner/", ReadToken: "read-i", WriteToken: "write-i"})
	n := startNode(t, cfg)
	const auth = "Authorization"
	for key, token := range map[string]string{"a/k": "write-a", "a/inner/k": "write-i", "b/k": "write-b", "open": ""} {
		n.expect(http.StatusCreated, http.MethodPut, "/cache/"+key, nil, auth, "Bearer "+token)
	}
	n.requireListed("/cache/?list", "read-a", "a/k", "open")
	n.requireListed("/cache/?list&delimiter=/", "", "open")
	n.requireListed("/cache/a/?list&delimiter=/", "read-i", "a/inner/")
	n.expect(http.StatusForbidden, http.MethodGet, "/cache/b/?list", nil, auth, "Bearer write-a")
	n.expect(http.StatusUnauthorized, "PROPFIND", "/cache/b/k", nil, "Depth", "0")
	n.expect(http.StatusForbidden, "MKCOL", "/cache/b/new/", nil, auth, "Bearer read-b")
	if hrefs := n.propfind("/cache/", "1", auth, "Bearer read-b"); !slices.Equal(hrefs, []string{"/cache/ folder", "/cache/b/ folder", "/cache/open 0"}) {
		t.Errorf("PROPFIND shows %q", hrefs)
	}

	for prefix, token := range map[string]string{"a/": "write-a", "b": "write-a", "b/": "read-b"} {
		n.expect(http.StatusForbidden, http.MethodDelete, "/cache/"+prefix+"?prefix", nil, auth, "Bearer "+token)
		if _, err := n.clientWith(client.Config{Token: token}).DeletePrefix(ctx, prefix, nil); !errors.Is(err, wire.CodeUnauthorized) {
			t.Errorf("deleting %s with %s: %v", prefix, token, err)
		}
	}
	b := n.clientWith(client.Config{Token: "write-b"})
	var keys []string
	for e, err := range b.Keys(ctx, client.Listing{}) {
		if err != nil {
			t.Fatal(err)
		}
		keys = append(keys, e.Key)
	}
	if deleted, err := b.DeletePrefix(ctx, "b/", nil); deleted != 1 || err != nil || !slices.Equal(keys, []string{"b/k", "open"}) {
		t.Errorf("the pool's token lists %q and deletes %d: %v", keys, deleted, err)
	}
}

func TestDeletePrefixLeavesNoAnswerOfAnOriginFromBeforeIt(t *testing.T) {
	originEach(t, shortRequestTimeout, func(o *originRig) {
		purge := func() { o.nodes[0].expect(http.StatusNoContent, http.MethodDelete, "/cache/o/?prefix", nil) }
		o.nodes[0].expect(http.StatusNotFound, http.MethodGet, "/cache/o/missing", nil)
		data := o.publish("missing", 10)
		purge()
		o.givesEverywhere("missing", data)

		// An object without a length has no descriptor until all of it has come.
		o.publish("a", mib)
		gate, sent := make(chan struct{}), o.sent.Load()
		o.behave(originWithoutLength(func(r *http.Request) { originAwait(gate, r) }))
		var reader sync.WaitGroup
		reader.Go(func() { _, _ = o.read(len(o.nodes), "a", 0, -1) }) // it may get either
		eventually(o, "the download has begun", func() bool { return o.sent.Load() >= sent+originStart })
		data = o.replaceUnseen()
		o.behave(originWithoutLength(func(*http.Request) {}))
		purge()
		close(gate)
		o.givesEverywhere("a", data)
		reader.Wait()

		// A small one has none while the origin's answer is on its way.
		o.publish("small", 10)
		asked, answer := make(chan struct{}), make(chan struct{})
		o.behave(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			old := httptest.NewRecorder()
			serve(old, r)
			close(asked)
			originAwait(answer, r)
			maps.Copy(w.Header(), old.Header())
			w.WriteHeader(old.Code)
			_, _ = old.Body.WriteTo(w) // the node would ask again
		})
		reader.Go(func() { _, _ = o.read(0, "small", 0, -1) })
		<-asked
		o.behave(nil)
		data = o.publish("small", 11)
		time.AfterFunc(200*time.Millisecond, func() { close(answer) }) // the delete waits for it
		purge()
		reader.Wait()
		o.givesEverywhere("small", data)
	})
}
