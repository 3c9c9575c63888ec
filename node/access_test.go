package node

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/rawtest"
	"github.com/elcache/elcache/wire"
)

// transcript collects what several goroutines write.
type transcript struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (s *transcript) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.Write(p)
}

func (s *transcript) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.String()
}

type tappedConn struct {
	net.Conn
	tap io.Writer
}

func (c tappedConn) Write(p []byte) (int, error) { return io.MultiWriter(c.tap, c.Conn).Write(p) }

func TestAccessOverHTTP(t *testing.T) {
	t.Parallel()
	cfg, log := testConfig(t), new(transcript)
	cfg.Auth.ReadToken, cfg.Auth.WriteToken, cfg.Node.Pprof = "s3cret-read", "s3cret-write", true
	cfg.Logger = slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	n := startNode(t, cfg)
	const auth, read, write = "Authorization", "Bearer s3cret-read", "bearer s3cret-write"
	basic := "Basic " + base64.StdEncoding.EncodeToString([]byte("anyone:s3cret-write"))
	n.expect(http.StatusOK, http.MethodGet, "/health", nil)
	n.expect(http.StatusOK, http.MethodGet, "/ready", nil)
	n.expect(http.StatusUnauthorized, http.MethodPut, "/cache/k", nil).has(t, "WWW-Authenticate", `Basic realm="ElCache"`)
	n.expect(http.StatusForbidden, http.MethodPut, "/cache/k", nil, auth, read)
	n.expect(http.StatusCreated, http.MethodPut, "/cache/k", nil, auth, basic)
	n.expect(http.StatusForbidden, http.MethodDelete, "/cache/k", nil, auth, read)
	n.expect(http.StatusForbidden, http.MethodGet, "/debug/pprof/heap", nil, auth, read)
	n.expect(http.StatusOK, http.MethodGet, "/debug/pprof/heap", nil, auth, write)
	for _, path := range []string{"/cache/k", "/stats", "/metrics", "/cluster"} {
		n.expect(http.StatusUnauthorized, http.MethodGet, path, nil)
		n.expect(http.StatusUnauthorized, http.MethodGet, path, nil, auth, "Bearer s3cret-wrong")
		n.expect(http.StatusUnauthorized, http.MethodGet, path, nil, auth, "Bearer")
		n.expect(http.StatusOK, http.MethodGet, path, nil, auth, write)
		if r := n.expect(http.StatusOK, http.MethodGet, path, nil, auth, read); bytes.Contains(r.body, []byte("s3cret")) {
			t.Errorf("%s shows a token", path)
		}
	}
	if strings.Contains(log.String(), "s3cret") {
		t.Errorf("the log shows a token:\n%s", log)
	}
}

func TestAccessOverELCA(t *testing.T) {
	t.Parallel()
	const secret, write, read = "s3cret-cluster", "s3cret-write", "s3cret-read"
	const refused = wire.Access(99)
	for _, c := range []struct {
		node AuthConfig
		want [5]wire.Access // with nothing, the read token, the write token, a wrong one, the cluster secret
	}{
		{AuthConfig{}, [5]wire.Access{wire.AccessPeer, wire.AccessPeer, wire.AccessPeer, wire.AccessPeer, refused}},
		{AuthConfig{ClusterSecret: secret}, [5]wire.Access{wire.AccessWrite, wire.AccessWrite, wire.AccessWrite, wire.AccessWrite, wire.AccessPeer}},
		{AuthConfig{WriteToken: write}, [5]wire.Access{wire.AccessRead, refused, wire.AccessWrite, refused, refused}},
		{AuthConfig{WriteToken: write, ReadToken: read, ClusterSecret: secret}, [5]wire.Access{wire.AccessNone, wire.AccessRead, wire.AccessWrite, refused, wire.AccessPeer}},
	} {
		cfg, sent := testConfig(t), new(transcript)
		cfg.Auth = c.node
		n, ctx := startNode(t, cfg), testContext(t)
		for i, o := range []transport.Options{{}, {Token: read}, {Token: write}, {Token: secret}, {ClusterSecret: secret}} {
			o.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
				conn, err := new(net.Dialer).DialContext(ctx, network, address)
				return tappedConn{conn, sent}, err
			}
			conn, err := transport.Dial(ctx, n.Addr(), o)
			if c.want[i] == refused && errors.Is(err, wire.CodeUnauthorized) {
				continue
			}
			if err != nil || conn.Hello().Access != c.want[i] {
				t.Fatalf("%+v, client %d: %v", c.node, i, err)
			}
			checkAccess(ctx, t, conn, c.want[i])
			if err := conn.Close(); err != nil {
				t.Error(err)
			}
		}
		if strings.Contains(sent.String(), "s3cret") {
			t.Error("a secret was sent")
		}
	}
}

func checkAccess(ctx context.Context, t *testing.T, conn *transport.Conn, has wire.Access) {
	t.Helper()
	for need, types := range map[wire.Access][]wire.Type{
		wire.AccessRead:  {wire.TypeGet, wire.TypeCheck, wire.TypeGetChunk, wire.TypeMembers, wire.TypeStats, wire.TypeList},
		wire.AccessWrite: {wire.TypePut, wire.TypeCommit, wire.TypeDelete, wire.TypePutChunk, wire.TypeHasChunk, wire.TypeDrain},
		wire.AccessPeer:  {wire.TypeGossipPush, peer.TypeExchange, peer.TypeReplicate, peer.TypeLookup, peer.TypeLearn},
	} {
		for _, frameType := range types {
			for _, size := range []int{1, 200 * kib} { // the loop's path and the large frames'
				if _, err := conn.Call(ctx, frameType, make([]byte, size)); errors.Is(err, wire.CodeUnauthorized) != (has < need) {
					t.Errorf("access %d, type %#04x, %d bytes: %v", has, uint16(frameType), size, err)
				}
			}
		}
	}
}

func TestAccessProofIsGoodForOneConnection(t *testing.T) {
	t.Parallel()
	cfg := testConfig(t)
	cfg.Auth.WriteToken = "s3cret"
	n := startNode(t, cfg)
	first, second := n.raw(), n.raw()
	var greeting wire.HelloReply
	if err := greeting.Parse(first.call(0, rawtest.Frame(wire.TypeHello, 1, nil))); err != nil {
		t.Fatal(err)
	}
	var hello wire.Hello
	hello.Proof, _ = hello.Prove("s3cret", greeting.Challenge)
	first.call(0, rawtest.Frame(wire.TypeHello, 2, hello.Append(nil)))
	first.call(0, putFrame(3, "k", nil))
	second.call(wire.CodeUnauthorized, rawtest.Frame(wire.TypeHello, 2, hello.Append(nil)))
	second.call(wire.CodeUnauthorized, putFrame(3, "k", nil))
}

func TestAccessFromWebPages(t *testing.T) {
	t.Parallel()
	cfg := testConfig(t)
	cfg.Auth.Hosts = []string{"cache.example"}
	n := startNode(t, cfg)
	n.expect(http.StatusCreated, http.MethodPut, "/cache/page", []byte("<script></script>"), "Content-Type", "text/html")
	n.expect(http.StatusOK, http.MethodGet, "/cache/page", nil).has(t, "Content-Security-Policy", "sandbox", "X-Content-Type-Options", "nosniff")
	n.expect(http.StatusForbidden, http.MethodPost, "/cache/page?append", []byte("x"), "Sec-Fetch-Site", "cross-site")
	n.expect(http.StatusForbidden, http.MethodPost, "/cache/page?append", []byte("x"), "Origin", "http://other.example")
	n.expect(http.StatusForbidden, http.MethodPost, "/cache/page?append", []byte("x"), "Origin", "null")
	// A page whose name has been pointed at the loopback address is its own origin.
	n.expect(http.StatusForbidden, http.MethodPut, "/cache/page", nil, "Host", "other.example", "Sec-Fetch-Site", "same-origin")
	n.expect(http.StatusForbidden, http.MethodGet, "/cache/page", nil, "Host", "other.example:8080")
	for _, host := range []string{"localhost:1", "[::1]:1", "Cache.Example"} {
		n.expect(http.StatusOK, http.MethodGet, "/cache/page", nil, "Host", host)
	}
	inject := wire.Put{Key: []byte("page"), Extras: wire.Extras{ContentType: []byte("a/b\r\nSet-Cookie: x")}}
	n.raw().call(wire.CodeBadRequest, rawtest.Frame(wire.TypePut, 1, inject.Append(nil)))
}

// secureConfig returns the settings of a node with HTTPS, and of its clients.
func secureConfig(t *testing.T) (Config, *tls.Config) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{{127, 0, 0, 1}}}
	cert, certErr := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	private, keyErr := x509.MarshalPKCS8PrivateKey(key)
	both := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})...)
	cfg, file := testConfig(t), filepath.Join(t.TempDir(), "node.pem")
	if err := errors.Join(certErr, keyErr, os.WriteFile(file, both, 0o600)); err != nil {
		t.Fatal(err)
	}
	cfg.Node.TLSCert, cfg.Node.TLSKey = file, file
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(both)
	return cfg, &tls.Config{RootCAs: roots, ServerName: "127.0.0.1"}
}

func TestAccessOverHTTPS(t *testing.T) {
	t.Parallel()
	cfg, trust := secureConfig(t)
	n, value, secure := startNode(t, cfg), randomBytes(1, 9*mib), &tls.Dialer{Config: trust}
	n.web.Transport = &http.Transport{DialContext: secure.DialContext}
	n.expect(http.StatusCreated, http.MethodPut, "/cache/k", value)
	if !bytes.Equal(n.expect(http.StatusOK, http.MethodGet, "/cache/k", nil).body, value) {
		t.Fatal("the value differs")
	}
	if status := httpRaw(n, "GET /cache/k HTTP/1.1\r\nHost: localhost\r\n\r\n"); status != http.StatusBadRequest {
		t.Fatalf("plain HTTP got status %d", status)
	}
}

func TestAccessWithBLAKE3AndSecretsAcrossACluster(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3, func(cfg *Config) { cfg.Cluster.ChunkHash, cfg.Auth.ClusterSecret = "blake3", "s3cret" })
	value := randomBytes(1, 9*mib)
	if _, err := nodes[0].client().Put(testContext(t), "k", value, client.Mode(client.WriteThrough)); err != nil {
		t.Fatal(err)
	}
	for _, n := range nodes {
		if !bytes.Equal(n.expect(http.StatusOK, http.MethodGet, "/cache/k", nil).body, value) {
			t.Fatal("the value differs")
		}
		c, chunk := n.raw(), value[8*mib:]
		c.call(0, rawtest.Frame(wire.TypeGetChunk, 1, (&wire.GetChunk{ID: wire.HashBLAKE3.ID(chunk)}).Append(nil)))
		c.call(wire.CodeBadRequest, rawtest.Frame(wire.TypePutChunk, 2, (&wire.PutChunk{ID: wire.HashFarm.ID(chunk), Data: chunk}).Append(nil)))
		c.call(wire.CodeUnauthorized, rawtest.Frame(wire.TypePutChunk, 3, (&wire.PutChunk{ID: wire.HashBLAKE3.ID(chunk), Local: true, Data: chunk}).Append(nil)))
	}
}

func TestAccessRefusesAReadTokenThatIsTheClusterSecret(t *testing.T) {
	cfg := testConfig(t)
	cfg.Auth.ReadToken, cfg.Auth.WriteToken, cfg.Auth.ClusterSecret = "same", "other", "same"
	if _, err := cfg.resolve(); err == nil || !strings.Contains(err.Error(), "auth.read_token") {
		t.Errorf("got %v", err)
	}
}
