package node

import (
	"bytes"
	"errors"
	"net/http"
	"strings"
	"testing"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

func withTeams(cfg *Config) {
	cfg.Auth.ClusterSecret = "s3cret"
	cfg.Pools = []PoolConfig{{Prefix: "a/", ReadToken: "read-a", WriteToken: "write-a"}, {Prefix: "b/", ReadToken: "read-b", WriteToken: "write-b"}}
}

func (n *testNode) clientWith(cfg client.Config) *client.Client {
	n.t.Helper()
	cfg.Addresses = []string{n.Addr()}
	c, err := client.New(cfg)
	if err != nil {
		n.t.Fatal(err)
	}
	n.t.Cleanup(func() { _ = c.Close() })
	return c
}

func (n *testNode) dialWith(token string) *transport.Conn {
	n.t.Helper()
	conn, err := transport.Dial(testContext(n.t), n.Addr(), transport.Options{Token: token})
	if err != nil {
		n.t.Fatal(err)
	}
	n.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func TestPoolTokensOverHTTP(t *testing.T) {
	t.Parallel()
	cfg := testConfig(t)
	withTeams(&cfg)
	n := startNode(t, cfg)
	const auth = "Authorization"
	n.expect(http.StatusCreated, http.MethodPut, "/cache/a/k", []byte("x"), auth, "Bearer write-a")
	n.expect(http.StatusOK, http.MethodGet, "/cache/a/k", nil, auth, "Bearer read-a")
	n.expect(http.StatusForbidden, http.MethodDelete, "/cache/a/k", nil, auth, "Bearer read-a")
	for _, path := range []string{"/cache/a/k", "/cache/a%2Fk", "/cache/a/k?check", "/cache/a/absent"} {
		n.expect(http.StatusUnauthorized, http.MethodGet, path, nil)
		n.expect(http.StatusUnauthorized, http.MethodGet, path, nil, auth, "Bearer unknown")
		n.expect(http.StatusForbidden, http.MethodGet, path, nil, auth, "Bearer write-b")
	}
	n.expect(http.StatusCreated, http.MethodPut, "/cache/other", nil)
	n.expect(http.StatusOK, http.MethodGet, "/cache/other", nil, auth, "Bearer unknown")
	n.expect(http.StatusForbidden, http.MethodGet, "/cache/other", nil, auth, "Bearer unknown", "Host", "other.example")
}

func TestPoolTokenReachesNoOtherPoolByAnyFrame(t *testing.T) {
	t.Parallel()
	nodes, ctx := startCluster(t, 3, withTeams), testContext(t)
	value, a := randomBytes(1, 5*mib), nodes[0].clientWith(client.Config{Token: "write-a"})
	if _, err := a.Put(ctx, "a/secret", value); err != nil {
		t.Fatal(err)
	}
	if got, err := a.Get(ctx, "a/secret"); err != nil || !bytes.Equal(got, value) {
		t.Fatalf("the pool's own token: %v", err)
	}
	key, own, chunk := []byte("a/secret"), []byte("b/own"), value[4*mib:]
	id := wire.HashFarm.ID(chunk)
	ids := wire.IDs{}.Add(id)
	commit := func(key []byte) []byte {
		return (&wire.Put{Key: key, Data: (&wire.Manifest{Size: mib, IDs: ids}).Append(nil)}).Append(nil)
	}
	nodes[0].expect(http.StatusCreated, http.MethodPut, "/cache/b/own", randomBytes(2, mib), "Authorization", "Bearer write-b")
	for _, n := range nodes {
		if got, err := n.dialWith("read-a").Call(ctx, wire.TypeGetChunk, (&wire.GetChunk{ID: id, Pool: key}).Append(nil)); err != nil || !bytes.Equal(got, chunk) {
			t.Errorf("a chunk with the pool's own token: %v", err)
		}
		b := n.dialWith("write-b")
		for i, c := range []struct {
			want    wire.Code
			frame   wire.Type
			payload []byte
		}{
			{wire.CodeUnauthorized, wire.TypeGet, (&wire.Get{Key: key}).Append(nil)},
			{wire.CodeUnauthorized, wire.TypeCheck, (&wire.Get{Key: key}).Append(nil)},
			{wire.CodeUnauthorized, wire.TypeDelete, (&wire.Delete{Key: key}).Append(nil)},
			{wire.CodeUnauthorized, wire.TypePut, (&wire.Put{Key: key}).Append(nil)},
			{wire.CodeUnauthorized, wire.TypePut, (&wire.Put{Key: key, Data: chunk}).Append(nil)},
			{wire.CodeUnauthorized, wire.TypeCommit, commit(key)},
			{wire.CodeUnauthorized, wire.TypeList, []byte("a/")},
			{wire.CodeUnauthorized, wire.TypeGetChunk, (&wire.GetChunk{ID: id, Pool: key}).Append(nil)},
			{wire.CodeUnauthorized, wire.TypeHasChunk, (&wire.HasChunk{IDs: ids, Pool: key}).Append(nil)},
			{wire.CodeUnauthorized, wire.TypePutChunk, (&wire.PutChunk{ID: id, Pool: key, Data: chunk}).Append(nil)},
			{wire.CodeUnauthorized, wire.TypePutChunk, (&wire.PutChunk{ID: id, Pool: own, Local: true, Data: chunk}).Append(nil)},
			{wire.CodeUnauthorized, peer.TypeLookup, nil},
			{wire.CodeUnauthorized, peer.TypeChunks, nil},
			{wire.CodeUnauthorized, peer.TypeRelay, []byte(nodes[0].Addr())},
			{wire.CodeNotFound, wire.TypeGetChunk, (&wire.GetChunk{ID: id}).Append(nil)},
			{wire.CodeNotFound, wire.TypeGetChunk, (&wire.GetChunk{ID: id, Pool: own}).Append(nil)},
			{wire.CodeNotFound, wire.TypeGetChunk, (&wire.GetChunk{ID: id, Pool: own, Local: true, NoPromote: true}).Append(nil)},
			{wire.CodeUnavailable, wire.TypeCommit, commit(own)},
		} {
			if _, err := b.Call(ctx, c.frame, c.payload); !errors.Is(err, c.want) {
				t.Errorf("frame %d: %v, want %v", i, err, c.want)
			}
		}
		if has, err := b.Call(ctx, wire.TypeHasChunk, (&wire.HasChunk{IDs: ids, Pool: own}).Append(nil)); err != nil || has[0] != 0 {
			t.Errorf("HasChunk gives %v, %v", has, err)
		}
		if list, err := b.Call(ctx, wire.TypeList, nil); err != nil || bytes.Contains(list, key) {
			t.Errorf("List gives %q, %v", list, err)
		}
	}
	// Whoever has the bytes may commit them, through any node.
	for i, from := range nodes {
		chunk = randomBytes(uint64(10+i), mib)
		ids = wire.IDs{}.Add(wire.HashFarm.ID(chunk))
		if _, err := from.dialWith("write-b").Call(ctx, wire.TypePutChunk, (&wire.PutChunk{ID: ids.At(0), Pool: own, Data: chunk}).Append(nil)); err != nil {
			t.Fatal(err)
		}
		for _, n := range nodes {
			if _, err := n.dialWith("write-b").Call(ctx, wire.TypeCommit, commit(own)); err != nil {
				t.Error(err)
			}
		}
	}
}

func TestPoolTokensThatAreRefused(t *testing.T) {
	for want, adjust := range map[string]func(*Config){
		`pool "a/": read_token: is the same as auth.cluster_secret`: func(c *Config) { c.Pools[0].ReadToken = "other\ns3cret" },
		`pool "b/": write_token_file: write_token is set too`:       func(c *Config) { c.Pools[1].WriteTokenFile = configFile(t, "token", "x") },
		"cluster.seeds: needs auth.cluster_secret":                  func(c *Config) { c.Auth.ClusterSecret, c.Cluster.Seeds = "", []string{"127.0.0.1:1"} },
	} {
		cfg := testConfig(t)
		withTeams(&cfg)
		adjust(&cfg)
		if _, err := cfg.resolve(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
