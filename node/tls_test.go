package node

import (
	"bytes"
	"testing"

	"github.com/elcache/elcache/client"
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
