package node

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/rawtest"
	"github.com/elcache/elcache/wire"
)

func TestTLSWithOneSharedCertificateNeedsNoAuthority(t *testing.T) {
	t.Parallel()
	shared, trust := secureConfig(t)
	var nodes []*testNode
	for range 2 {
		cfg := testConfig(t)
		cfg.Node.TLSCert, cfg.Node.TLSKey, cfg.Node.ELCATLS, cfg.Node.HTTP = shared.Node.TLSCert, shared.Node.TLSKey, "required", ""
		if len(nodes) > 0 {
			cfg.Cluster.Seeds = []string{nodes[0].Addr()}
		}
		nodes = append(nodes, startNode(t, cfg))
	}
	eventually(t, "they meet", nodes[1].Ready)
	value, ctx := randomBytes(1, 9*mib), testContext(t)
	if _, err := nodes[0].clientWith(client.Config{TLS: trust}).Put(ctx, "k", value); err != nil {
		t.Fatal(err)
	}
	c := nodes[1].clientWith(client.Config{TLS: trust})
	if got, err := c.Get(ctx, "k"); err != nil || !bytes.Equal(got, value) {
		t.Errorf("%d bytes, %v", len(got), err)
	}
	if top, err := c.Top(ctx); err != nil || !bytes.Contains(top, []byte(`"answered":2`)) {
		t.Errorf("%s, %v", top, err)
	}
}

func TestTLSKeepsAClientFromActingAsAPeerWithoutSecrets(t *testing.T) {
	t.Parallel()
	cfg, trust := secureConfig(t)
	cfg.Node.ELCATLS = "required"
	conn, err := tls.Dial("tcp", startNode(t, cfg).Addr(), trust)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = conn.Close() }()
	if err := conn.SetDeadline(time.Now().Add(time.Minute)); err != nil {
		t.Fatal(err)
	}
	c := &rawConn{t: t, Conn: conn, r: bufio.NewReader(conn)}
	for _, request := range []wire.Type{peer.TypePools, peer.TypeExchange, wire.TypeGossipPush} {
		c.send(rawtest.Frame(request, 1, nil))
		if h, payload := rawtest.ReadFrame(t, c.r); h.Type != wire.TypeError || !strings.Contains(string(payload), "cluster.tls_ca") {
			t.Errorf("frame %#04x is answered with %#04x: %q", uint16(request), uint16(h.Type), payload)
		}
	}
}
