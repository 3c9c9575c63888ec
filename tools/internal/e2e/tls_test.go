package e2e

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/tools/internal/testcert"
)

// capture holds the bytes that have passed its proxies.
type capture struct {
	mu   sync.Mutex
	seen bytes.Buffer
}

func (c *capture) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.seen.Write(p)
}

func (c *capture) take() []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.seen.Reset()
	return bytes.Clone(c.seen.Bytes())
}

// proxy returns an address that leads to the given one. Any error ends the one connection.
func (c *capture) proxy(t *testing.T, to string) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	carry := func(dst, src net.Conn) {
		_, _ = io.Copy(dst, io.TeeReader(src, c))
		_ = dst.Close()
	}
	go func() {
		for near, err := l.Accept(); err == nil; near, err = l.Accept() {
			if far, err := net.Dial("tcp", to); err == nil {
				go carry(near, far)
				go carry(far, near)
			} else {
				_ = near.Close()
			}
		}
	}()
	return l.Addr().String()
}

// secure gives the node a certificate for its next start, and an authority for its peers.
func (d *daemon) secure(mode string, issuer, trusted *testcert.Authority) {
	file := filepath.Join(d.t.TempDir(), "node.pem")
	issuer.Issue(d.t, file, "node")
	d.trust = &tls.Config{RootCAs: issuer.Pool()}
	d.env = append(d.env, "ELCACHE_NODE_ELCA_TLS="+mode, "ELCACHE_NODE_TLS_CERT="+file, "ELCACHE_NODE_TLS_KEY="+file, "ELCACHE_CLUSTER_TLS_CA="+trusted.File)
}

func TestClusterAdoptsTLSOneNodeAtATime(t *testing.T) {
	t.Parallel()
	authority, wire := testcert.NewAuthority(t), new(capture)
	var nodes []*daemon
	var seeds []string
	for range 3 {
		d := newDaemon(t)
		nodes, seeds = append(nodes, d), append(seeds, wire.proxy(t, d.addr))
	}
	whole := func() {
		for _, d := range nodes {
			eventually(t, "the cluster is whole", func() bool { return d.ready() && d.stats().Cluster.Active == 3 })
		}
	}
	for i, d := range nodes {
		d.args, d.env = []string{"--advertise", seeds[i], "--seeds", strings.Join(seeds, ",")}, []string{"ELCACHE_AUTH_CLUSTER_SECRET=s3cret"}
		d.start()
	}
	whole()
	round := 0
	// exchange passes new values between all nodes, and reports whether the capture shows them.
	exchange := func(c *client.Client) bool {
		round++
		wire.take()
		for _, repeats := range []int{1, scaled(20_000, 1_000_000)} {
			key, value := fmt.Sprint("plain-key-", round, "-", repeats), bytes.Repeat(fmt.Append(nil, "plain-value-", round), repeats)
			if _, err := c.Put(t.Context(), key, value); err != nil {
				t.Fatal(err)
			}
			for _, d := range nodes {
				if !bytes.Equal(d.expect(http.StatusOK, http.MethodGet, "/cache/"+key, nil).body, value) {
					t.Fatal("the value differs")
				}
			}
		}
		seen := wire.take()
		if len(seen) < 200_000 {
			t.Fatalf("only %d bytes were captured", len(seen))
		}
		return bytes.Contains(seen, []byte("plain-key")) || bytes.Contains(seen, []byte("plain-value"))
	}
	plain, secure := dial(t, nodes...), dialWith(t, client.Config{TLS: &tls.Config{RootCAs: authority.Pool()}}, nodes...)
	for _, step := range []struct {
		mode string
		c    *client.Client
	}{{"optional", plain}, {"required", secure}} {
		for _, d := range nodes {
			d.stop()
			d.secure(step.mode, authority, authority)
			d.start()
			whole()
			if shown := exchange(step.c); shown != (step.c == plain) {
				t.Errorf("with %s on %s, the capture shows keys or values: %v", step.mode, d.addr, shown)
			}
		}
	}
	if got := string(run(t, nodes[0].cli("--tls-ca", authority.File, "get", "plain-key-1-1"))); got != "plain-value-1" {
		t.Errorf("the first value is now %q", got)
	}
	if out, err := nodes[0].cli("nodes").CombinedOutput(); err == nil || !strings.Contains(string(out), "--tls") {
		t.Errorf("without TLS: %s", out)
	}
}

func TestTLSRefusesUntrustedPeers(t *testing.T) {
	t.Parallel()
	ours, theirs := testcert.NewAuthority(t), testcert.NewAuthority(t)
	d := newDaemon(t)
	d.secure("required", ours, ours)
	d.start()
	large, c := randomBytes(1, 9*mib), dialWith(t, client.Config{TLS: d.trust}, d)
	_, err := c.Put(t.Context(), "k", large)
	if got, getErr := c.Get(t.Context(), "k"); errors.Join(err, getErr) != nil || !bytes.Equal(got, large) {
		t.Errorf("with TLS: %v, %v", err, getErr)
	}
	_, err = dialWith(t, client.Config{TLS: &tls.Config{RootCAs: theirs.Pool()}}, d).Get(t.Context(), "k")
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); !ok {
		t.Errorf("a client of another authority gets %v", err)
	}
	for complaint, adjust := range map[string]func(*daemon){
		"takes only TLS": func(*daemon) {},
		"cluster.tls_ca": func(s *daemon) { s.secure("required", ours, theirs) },
		"is not a peer":  func(s *daemon) { s.secure("required", theirs, ours) },
	} {
		outsider := newDaemon(t, "--seeds", d.addr)
		adjust(outsider)
		outsider.start()
		eventually(t, "it logs "+complaint, func() bool { return strings.Contains(outsider.logged(), complaint) })
		if outsider.ready() || d.stats().Cluster.Active != 1 {
			t.Errorf("the node that logs %q has joined", complaint)
		}
		outsider.kill()
	}
	d.stop()
}

func TestTLSClientsAreRefusedWhenTheirMemoryIsUsedUp(t *testing.T) {
	t.Parallel()
	authority, d := testcert.NewAuthority(t), newDaemon(t)
	d.secure("required", authority, authority)
	d.start()
	var open []*client.Client
	var err error
	for err == nil && len(open) < 200 {
		open = append(open, dialWith(t, client.Config{TLS: d.trust}, d))
		_, err = open[len(open)-1].Members(t.Context())
	}
	if !errors.Is(err, client.ErrUnavailable) || !strings.Contains(err.Error(), "memory.size") || len(open) < 50 {
		t.Fatalf("client %d gets %v", len(open), err)
	}
	peer := newDaemon(t, "--seeds", d.addr)
	peer.secure("required", authority, authority)
	peer.start()
	eventually(t, "a peer still gets in", peer.ready)
	peer.kill()
	for _, c := range open {
		_ = c.Close() // it returns nil
	}
	eventually(t, "their memory is free again", func() bool { return sumMetric(t, `budget_used_bytes\{class="connections"\}`, d) < mib })
}
