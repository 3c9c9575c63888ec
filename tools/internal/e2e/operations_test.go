package e2e

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/tools/internal/testcert"
)

// repeat runs do on its own goroutine, and fails the test on an error. The returned
// function waits for one more whole run.
func repeat(t *testing.T, do func() error) (another func()) {
	var runs atomic.Int64
	var running sync.WaitGroup
	running.Go(func() {
		for t.Context().Err() == nil {
			if err := do(); err != nil && t.Context().Err() == nil {
				t.Error(err)
				return
			}
			runs.Add(1)
			time.Sleep(2 * time.Millisecond)
		}
	})
	t.Cleanup(running.Wait)
	return func() {
		t.Helper()
		from := runs.Load()
		eventually(t, "the load goes on", func() bool { return t.Failed() || runs.Load() > from+1 })
	}
}

// balance proxies to the nodes in turn. It gives one up after two failed probes of /ready,
// and repeats no request.
func balance(t *testing.T, nodes []*daemon) (url string, up []atomic.Bool) {
	up = make([]atomic.Bool, len(nodes))
	for i, d := range nodes {
		up[i].Store(true)
		failures := 0
		another := repeat(t, func() error {
			failures++
			if d.ready() {
				failures = 0
			}
			up[i].Store(failures == 0 || (failures == 1 && up[i].Load()))
			time.Sleep(20 * time.Millisecond)
			return nil
		})
		for range 3 { // by when the node takes it for a balancer
			another()
		}
	}
	var turn atomic.Int64
	front := httptest.NewServer(&httputil.ReverseProxy{
		Transport: &http.Transport{DisableKeepAlives: true},
		Rewrite: func(r *httputil.ProxyRequest) {
			for range nodes {
				if i := turn.Add(1) % int64(len(nodes)); up[i].Load() {
					r.Out.URL.Scheme, r.Out.URL.Host = "http", nodes[i].http
					return
				}
			}
		},
	})
	t.Cleanup(front.Close)
	return front.URL, up
}

// fetch makes a request, and checks its answer while reading it in pieces, with a pause before each.
func fetch(ctx context.Context, c *http.Client, method, url, token string, body, want []byte, pause time.Duration) error {
	req, err := http.NewRequestWithContext(ctx, method, url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	req.Header.Set("Authorization", "Bearer "+token)
	resp, err := c.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close() //nolint:errcheck // it is read to its end
	var got bytes.Buffer
	for err == nil {
		time.Sleep(pause)
		_, err = io.CopyN(&got, resp.Body, mib)
	}
	if !errors.Is(err, io.EOF) || resp.StatusCode >= 300 || !bytes.Equal(got.Bytes(), want) {
		return fmt.Errorf("%s %s: status %d, %d bytes (%.80q), %w", method, url, resp.StatusCode, got.Len(), got.Bytes(), err)
	}
	return nil
}

func TestRollingRestartBehindABalancerFailsNoRequest(t *testing.T) {
	t.Parallel()
	nodes, large := startCluster(t, 3), randomBytes(1, 24*mib)
	nodes[0].expect(http.StatusCreated, http.MethodPut, "/cache/large", large)
	url, up := balance(t, nodes)
	var loads []func()
	for range 3 {
		loads = append(loads, repeat(t, func() error {
			return fetch(t.Context(), web, http.MethodGet, url+"/cache/large", "", nil, large, scaled(40*time.Millisecond, 400*time.Millisecond))
		}))
	}
	repeat(t, func() error {
		value := []byte(time.Now().String())
		return errors.Join(
			fetch(t.Context(), web, http.MethodPut, url+"/cache/small", "", value, nil, 0),
			fetch(t.Context(), web, http.MethodGet, url+"/cache/small", "", nil, value, 0))
	})()
	for i, d := range nodes {
		d.stop()
		d.start()
		eventually(t, "the balancer takes it back", up[i].Load)
	}
	loads[0]()
}

func TestStopLetsDownloadsFinish(t *testing.T) {
	t.Parallel()
	d, large := startDaemon(t, "--memory", "128MiB"), randomBytes(1, 50*mib)
	d.expect(http.StatusCreated, http.MethodPut, "/cache/large", large)
	resp, err := web.Get("http://" + d.http + "/cache/large")
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close() //nolint:errcheck // it is read to its end
	cli := d.cli("get", "large")
	overELCA, err := cli.StdoutPipe()
	if err := errors.Join(err, cli.Start()); err != nil {
		t.Fatal(err)
	}
	if _, err := overELCA.Read(make([]byte, 1)); err != nil {
		t.Fatal(err)
	}
	d.signal(syscall.SIGTERM)
	eventually(t, "it is not ready", func() bool { return !d.ready() })
	d.expect(http.StatusServiceUnavailable, http.MethodGet, "/ready", nil)
	d.expect(http.StatusCreated, http.MethodPut, "/cache/late", []byte("x"))
	if got, err := io.ReadAll(resp.Body); err != nil || !bytes.Equal(got, large) {
		t.Errorf("over HTTP, %d bytes came, and %v", len(got), err)
	}
	time.Sleep(200 * time.Millisecond) // in which a node that ignored the other download would stop
	if got, err := io.ReadAll(overELCA); errors.Join(err, cli.Wait()) != nil || !bytes.Equal(got, large[1:]) {
		t.Errorf("over ELCA, %d bytes came, and %v", len(got), err)
	}
	eventually(t, "it exits", func() bool { return !d.running() })
	d.start()
	d.expect(http.StatusOK, http.MethodGet, "/cache/late", nil)
}

func TestStopCutsOffWhatDoesNotFinishAndStillFlushes(t *testing.T) {
	t.Parallel()
	for timeout, signalAgain := range map[string]bool{"100ms": false, "1h": true} {
		d := newDaemon(t)
		d.env = []string{"ELCACHE_LIMITS_SHUTDOWN_TIMEOUT=" + timeout, "ELCACHE_LIMITS_STALL_TIMEOUT=1h", "ELCACHE_DISK_SYNC_DELAY=1h"}
		d.start()
		d.expect(http.StatusCreated, http.MethodPut, "/cache/large", make([]byte, 40*mib))
		resp, err := web.Get("http://" + d.http + "/cache/large")
		if err != nil {
			t.Fatal(err)
		}
		if signalAgain {
			d.signal(syscall.SIGTERM)
			eventually(t, "it is not ready", func() bool { return !d.ready() })
		}
		d.stop()
		if _, err := io.Copy(io.Discard, resp.Body); errors.Join(err, resp.Body.Close()) == nil {
			t.Error("the download looks complete")
		}
		d.start()
		d.expect(http.StatusOK, http.MethodHead, "/cache/large", nil)
	}
}

// hangUp sends SIGHUP, and returns what the node logs up to the outcome.
func (d *daemon) hangUp() string {
	d.t.Helper()
	before := len(d.logged())
	d.signal(syscall.SIGHUP)
	eventually(d.t, "it reloads", func() bool { return strings.Contains(d.logged()[before:], "reloaded") })
	return d.logged()[before:]
}

func TestTokenAndCertificateRotateUnderLoad(t *testing.T) {
	t.Parallel()
	dir, authority := t.TempDir(), testcert.NewAuthority(t)
	tokens, cert := filepath.Join(dir, "tokens"), filepath.Join(dir, "node.pem")
	writeFile(t, tokens, "old\n")
	authority.Issue(t, cert, "first")
	trust := &tls.Config{RootCAs: authority.Pool()}
	d := newDaemon(t, configFile(t, fmt.Sprintf("auth.write_token_file = %q\nnode = {tls_cert = %q, tls_key = %[2]q}", tokens, cert))...)
	d.trust = trust
	d.start()

	var token atomic.Pointer[string]
	token.Store(new("old"))
	clients := map[string]*client.Client{}
	for _, token := range []string{"old", "new"} {
		clients[token] = dialWith(t, client.Config{Token: token}, d)
	}
	https := &http.Client{Transport: &http.Transport{TLSClientConfig: trust, DisableKeepAlives: true}}
	another := repeat(t, func() error {
		token := *token.Load()
		_, err := clients[token].Put(t.Context(), "k", []byte("v"))
		return errors.Join(err, fetch(t.Context(), https, http.MethodPut, "https://"+d.http+"/cache/k", token, nil, nil, 0))
	})
	another()
	writeFile(t, tokens, "old\nnew\n")
	authority.Issue(t, cert, "second")
	d.hangUp()
	another()
	token.Store(new("new"))
	another()
	writeFile(t, tokens, "new\n")
	d.hangUp()
	another()

	if _, err := clients["old"].Put(t.Context(), "k", nil); !errors.Is(err, client.ErrUnauthorized) {
		t.Errorf("on its open connection, the old token gets %v", err)
	}
	writeFile(t, tokens, "third\n")
	writeFile(t, cert, "no certificate")
	if log := d.hangUp(); !strings.Contains(log, "ERROR") || !strings.Contains(log, "node.tls_cert") {
		t.Errorf("for a bad certificate it logs:\n%s", log)
	}
	another()
	conn, err := tls.Dial("tcp", d.http, trust)
	if err != nil {
		t.Fatal(err)
	}
	if name := conn.ConnectionState().PeerCertificates[0].Subject.CommonName; conn.Close() != nil || name != "second" {
		t.Errorf("it serves the %s certificate", name)
	}
}

func TestHangupReloadsLoggingAndNamesTheRest(t *testing.T) {
	t.Parallel()
	args := configFile(t, "")
	d := startDaemon(t, args...)
	writeFile(t, args[1], "node.log_format = 'json'\ncluster.replicas = 3\n[[pool]]\nprefix = 'new/'")
	log := d.hangUp()
	if strings.Count(log, `"msg":"a changed setting needs a restart"`) != 2 || !strings.Contains(log, "cluster.replicas") || !strings.Contains(log, `pool \"new/\"`) {
		t.Errorf("it logs:\n%s", log)
	}
	writeFile(t, args[1], "node.log_format = ")
	if log := d.hangUp(); !strings.Contains(log, `"level":"ERROR"`) || !strings.Contains(log, "elcache.toml:1") {
		t.Errorf("for a bad file it logs:\n%s", log)
	}
	d.stop()
}
