package s3api_test

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/elcache/elcache/node"
)

const (
	gatewayKey, gatewaySecret = "gateway-key", "gateway-secret"
	// gatewayRegion is not the default, so every node has to learn it.
	gatewayRegion = "eu-west-3"
	// The nodes' bucket fronted is the path frontedPath in the gateway's bucket private.
	fronted, private, frontedPath = "fronted", "private", "in side/"
)

// gateway is a versitygw process, behind a proxy that records what nodes ask of it.
type gateway struct {
	t     *testing.T
	s3    *s3.Client // which goes straight to it
	proxy *httptest.Server
	root  string // the directory of its buckets

	mu    sync.Mutex
	asked []string // methods, and LIST for listings
}

// startGateway skips the test where versitygw is not installed.
func startGateway(t *testing.T) *gateway {
	t.Helper()
	program, err := exec.LookPath("versitygw")
	if err != nil {
		t.Skip("versitygw is not installed")
	}
	// A socket's path is short, and unlike a port it cannot be taken by another test.
	dir, err := os.MkdirTemp("", "gateway")
	must(t, err)
	socket, root := filepath.Join(dir, "s"), t.TempDir()
	cmd := exec.CommandContext(t.Context(), program, "--port", socket, "--quiet", "--region", gatewayRegion,
		"--access", gatewayKey, "--secret", gatewaySecret, "posix", root)
	cmd.Env, cmd.Stderr = []string{"AWS_EC2_METADATA_DISABLED=true"}, t.Output()
	must(t, cmd.Start())
	transport := &http.Transport{DisableCompression: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
		if err != nil {
			return nil, err
		}
		return readingOn{conn}, nil
	}}
	g := &gateway{t: t, root: root, s3: s3.New(s3.Options{
		BaseEndpoint: new("http://127.0.0.1"), UsePathStyle: true, Region: gatewayRegion, HTTPClient: &http.Client{Transport: transport},
		Retryer: aws.NopRetryer{}, Credentials: credentials.NewStaticCredentialsProvider(gatewayKey, gatewaySecret, ""),
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenSupported,
	})}
	g.proxy = httptest.NewServer(&httputil.ReverseProxy{Transport: transport, Rewrite: g.record, ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) {
		w.WriteHeader(http.StatusBadGateway)
	}})
	t.Cleanup(func() {
		g.proxy.Close()
		transport.CloseIdleConnections()
		_ = cmd.Wait() // it has been killed
		must(t, os.RemoveAll(dir))
	})
	eventually(t, "versitygw listens", func() bool { return g.makeBucket(private) == nil })
	return g
}

// readingOn hides a failed write. versitygw hangs up on an upload that it has refused, and
// net/http would report that in place of the refusal.
type readingOn struct{ net.Conn }

func (c readingOn) Write(p []byte) (int, error) {
	_, _ = c.Conn.Write(p) // the read fails too, unless there is an answer
	return len(p), nil
}

func (g *gateway) makeBucket(name string) error {
	_, err := g.s3.CreateBucket(g.t.Context(), &s3.CreateBucketInput{
		Bucket: &name, CreateBucketConfiguration: &types.CreateBucketConfiguration{LocationConstraint: gatewayRegion},
	})
	return err
}

func (g *gateway) record(r *httputil.ProxyRequest) {
	r.Out.URL = &url.URL{Scheme: "http", Host: r.In.Host, Path: r.In.URL.Path, RawPath: r.In.URL.RawPath, RawQuery: r.In.URL.RawQuery}
	method := r.In.Method
	if r.In.URL.Query().Has("list-type") {
		method = "LIST"
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.asked = append(g.asked, method)
}

// takeAsked returns what nodes have asked since the last call.
func (g *gateway) takeAsked() (asked []string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	asked, g.asked = g.asked, nil
	return asked
}

// pool returns a pool for a path in the bucket private.
func (g *gateway) pool(prefix, path string) node.PoolConfig {
	return node.PoolConfig{
		Prefix: prefix, Origin: "s3://" + private + "/" + path, OriginEndpoint: g.proxy.URL, OriginRegion: "us-east-1", OriginWrites: true,
		OriginAccessKey: gatewayKey, OriginSecretKey: gatewaySecret, OriginTimeout: time.Minute, TTL: time.Hour,
	}
}

// front gives a node the bucket fronted.
func (g *gateway) front(cfg *node.Config) {
	cfg.Pools = append(cfg.Pools, g.pool(fronted+"/", frontedPath))
}
