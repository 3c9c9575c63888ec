package s3api_test

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"

	"github.com/elcache/elcache/node"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	// bucket is the cache's own, on every test node.
	bucket     = "own"
	readToken  = "the-read-token"
	writeToken = "the-write-token"
)

// testNode is a node that stops with its test. Stopping fails on a leaked block.
type testNode struct {
	*node.Node
	t   *testing.T
	web *http.Client
	// s3 signs with writeToken, and makes each request once.
	s3 *s3.Client
}

// withTokens closes a node to those who have no token.
func withTokens(cfg *node.Config) {
	cfg.Auth.ReadToken, cfg.Auth.WriteToken, cfg.Auth.ClusterSecret = readToken, writeToken, "the-cluster-secret"
}

// startNode starts a small node on free ports, with no disk and no tokens unless adjust says so.
func startNode(t *testing.T, adjust ...func(*node.Config)) *testNode {
	t.Helper()
	cfg := node.DefaultConfig()
	cfg.Node.Listen, cfg.Node.HTTP, cfg.S3.Listen = "127.0.0.1:0", "127.0.0.1:0", "127.0.0.1:0"
	cfg.Memory.Size, cfg.Disk.Size = 128*mib, 0
	cfg.Cluster.GossipInterval = 50 * time.Millisecond
	cfg.Pools = []node.PoolConfig{{Prefix: bucket + "/"}}
	cfg.Logger = slog.New(slog.NewTextHandler(t.Output(), nil))
	for _, change := range adjust {
		change(&cfg)
	}
	running, err := node.Start(cfg)
	must(t, err)
	n := &testNode{Node: running, t: t, web: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64, DisableCompression: true}}}
	n.s3 = n.client(writeToken)
	t.Cleanup(func() {
		n.web.CloseIdleConnections()
		if err := n.Close(); err != nil {
			t.Errorf("closing the node: %v", err)
		}
	})
	return n
}

// startCluster starts nodes that know each other, and waits until all are ready.
func startCluster(t *testing.T, count int, adjust ...func(*node.Config)) []*testNode {
	t.Helper()
	nodes := []*testNode{startNode(t, adjust...)}
	join := func(cfg *node.Config) { cfg.Cluster.Seeds = []string{nodes[0].Addr()} }
	for len(nodes) < count {
		nodes = append(nodes, startNode(t, append([]func(*node.Config){join}, adjust...)...))
	}
	for _, n := range nodes {
		eventually(t, "the cluster forms", func() bool {
			members := n.plain(http.MethodGet, "/cluster", nil).body
			return n.Ready() && bytes.Count(members, []byte(`"state":"active"`)) == count
		})
	}
	return nodes
}

// client returns an SDK client that signs with secret. It reads no file and no variable.
func (n *testNode) client(secret string, adjust ...func(*s3.Options)) *s3.Client {
	return s3.New(s3.Options{
		BaseEndpoint: new("http://" + n.S3Addr()), UsePathStyle: true, Region: "us-east-1", HTTPClient: n.web, Retryer: aws.NopRetryer{},
		Credentials:                credentials.NewStaticCredentialsProvider("anyone", secret, ""),
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenSupported,
	}, adjust...)
}

// response is an HTTP response that has been read.
type response struct {
	status int
	header http.Header
	body   []byte
}

// send makes a request as it is. headers are names and values in turn.
func (n *testNode) send(method, url string, body []byte, headers ...string) response {
	n.t.Helper()
	req, err := http.NewRequestWithContext(n.t.Context(), method, url, bytes.NewReader(body))
	must(n.t, err)
	for i := 0; i < len(headers); i += 2 {
		if headers[i] == "Host" {
			req.Host = headers[i+1]
		} else {
			req.Header.Add(headers[i], headers[i+1])
		}
	}
	resp, err := n.web.Do(req)
	must(n.t, err)
	data, err := io.ReadAll(resp.Body)
	must(n.t, errors.Join(err, resp.Body.Close()))
	return response{resp.StatusCode, resp.Header, data}
}

// raw makes an unsigned request to the S3 port.
func (n *testNode) raw(method, path string, body []byte, headers ...string) response {
	n.t.Helper()
	return n.send(method, "http://"+n.S3Addr()+path, body, headers...)
}

// plain makes a request to the HTTP port, with writeToken.
func (n *testNode) plain(method, path string, body []byte, headers ...string) response {
	n.t.Helper()
	return n.send(method, "http://"+n.HTTPAddr()+path, body, append(headers, "Authorization", "Bearer "+writeToken)...)
}

// want fails the test unless r has the status and, if that is not "", S3's error code.
func (r response) want(t *testing.T, status int, code string) response {
	t.Helper()
	if r.status != status || (code != "" && !bytes.Contains(r.body, []byte("<Code>"+code+"</Code>"))) {
		t.Fatalf("got %d %.300q, want %d %s", r.status, r.body, status, code)
	}
	return r
}

// object returns the bytes of an object in bucket.
func (n *testNode) object(key string) []byte {
	n.t.Helper()
	out, err := n.s3.GetObject(n.t.Context(), &s3.GetObjectInput{Bucket: new(bucket), Key: &key})
	must(n.t, err)
	data, err := io.ReadAll(out.Body)
	must(n.t, errors.Join(err, out.Body.Close()))
	return data
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wantCode fails the test unless err is the S3 error with that code.
func wantCode(t *testing.T, err error, code string) {
	t.Helper()
	if e, ok := errors.AsType[smithy.APIError](err); !ok || e.ErrorCode() != code {
		t.Fatalf("got the error %v, want %s", err, code)
	}
}

// eventually waits for a condition, for far longer than it should take.
func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// randomBytes returns the same bytes for the same seed.
func randomBytes(seed byte, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b) // documented never to fail
	return b
}
