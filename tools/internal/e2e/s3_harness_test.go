package e2e

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/elcache/elcache/tools/internal/testcert"
)

const (
	// originKey and originSecret open the private bucket at its store. Clients have s3Token.
	originKey, originSecret = "store-key", "store-secret"
	s3Token                 = "the-pools-token"

	privateBucket, ownBucket = "my-models", "own"
)

// objectStore is a versitygw with privateBucket, behind a proxy that counts what nodes ask of it.
type objectStore struct {
	url    string     // the proxy's
	direct *s3.Client // which goes around the proxy
	stop   func()

	listings, others, objectBytes atomic.Int64
}

func startObjectStore(t *testing.T) *objectStore {
	t.Helper()
	address := freeAddress(t)
	cmd := exec.Command(need(t, "versitygw"), "--port", address, "--quiet", "--access", originKey, "--secret", originSecret, "posix", t.TempDir())
	cmd.Env, cmd.Stderr = []string{"AWS_EC2_METADATA_DISABLED=true"}, t.Output()
	signalIfOrphaned(cmd, syscall.SIGKILL)
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	s := &objectStore{direct: s3Client("http://"+address, originKey, originSecret, web)}
	relay := &httputil.ReverseProxy{
		Transport: web.Transport, ModifyResponse: s.count,
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(&url.URL{Scheme: "http", Host: address})
			r.Out.Host = r.In.Host // which is signed
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) },
	}
	proxy := httptest.NewServer(relay)
	s.url = proxy.URL
	s.stop = sync.OnceFunc(func() {
		_ = cmd.Process.Kill() // it may have ended by itself
		_ = cmd.Wait()
		proxy.Close()
	})
	t.Cleanup(s.stop)
	eventually(t, "versitygw serves", func() bool {
		_, err := s.direct.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: new(privateBucket)})
		return err == nil
	})
	return s
}

func (s *objectStore) count(r *http.Response) error {
	if r.Request.URL.Query().Has("list-type") {
		s.listings.Add(1)
		return nil
	}
	s.others.Add(1)
	if r.Request.Method == http.MethodGet {
		s.objectBytes.Add(r.ContentLength)
	}
	return nil
}

// pool returns the settings of a pool in front of the store, with further lines.
func (s *objectStore) pool(lines string) string {
	return s3Pool(privateBucket) + fmt.Sprintf("origin = 's3://%s'\norigin_endpoint = %q\norigin_region = 'us-east-1'\norigin_access_key = %q\norigin_secret_key = %q\n"+
		"origin_timeout = '2m'\n%s\n", privateBucket, s.url, originKey, originSecret, lines)
}

// s3Pool returns the settings of a bucket that needs s3Token.
func s3Pool(bucket string) string {
	return fmt.Sprintf("[[pool]]\nprefix = '%s/'\nread_token = %q\nwrite_token = %[2]q\n", bucket, s3Token)
}

func s3Client(endpoint, key, secret string, transport *http.Client) *s3.Client {
	return s3.New(s3.Options{
		BaseEndpoint: &endpoint, UsePathStyle: true, Region: "us-east-1", HTTPClient: transport, RetryMaxAttempts: 1,
		Credentials: credentials.NewStaticCredentialsProvider(key, secret, ""),
	})
}

// s3Service is three nodes behind one address.
type s3Service struct {
	address, url string
	authority    string // the file of the certificate that clients trust
	web          *http.Client
	s3           *s3.Client
}

func startS3Service(t *testing.T, scheme, pools string) *s3Service {
	t.Helper()
	authority := testcert.NewAuthority(t)
	settings := "auth.cluster_secret = 'the-cluster-secret'\n"
	var trust *tls.Config
	if scheme == "https" {
		cert := filepath.Join(t.TempDir(), "node.pem")
		authority.Issue(t, cert, "node")
		settings, trust = settings+fmt.Sprintf("node = {tls_cert = %q, tls_key = %[1]q}\n", cert), &tls.Config{RootCAs: authority.Pool()}
	}
	nodes := []*daemon{newDaemon(t), newDaemon(t), newDaemon(t)}
	seeds := strings.Join([]string{nodes[0].addr, nodes[1].addr, nodes[2].addr}, ",")
	var ports []string
	for i, d := range nodes {
		ports = append(ports, freeAddress(t))
		d.args, d.trust = append(configFile(t, settings+pools), "--seeds", seeds, "--s3", ports[i], "--memory", "256MiB"), trust
		d.env = []string{"AWS_EC2_METADATA_DISABLED=true"}
		d.start()
	}
	awaitStable(nodes...)
	s := &s3Service{address: spreadConnections(t, ports), authority: authority.File}
	s.web = &http.Client{Transport: &http.Transport{TLSClientConfig: trust, MaxIdleConnsPerHost: 64}}
	s.url = scheme + "://" + s.address
	s.s3 = s3Client(s.url, "anyone", s3Token, s.web)
	t.Cleanup(s.web.CloseIdleConnections)
	return s
}

// spreadConnections returns an address whose connections go to the others in turn.
func spreadConnections(t *testing.T, addresses []string) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() }) // which ends the loop
	// An error ends the connection, and its client reports that.
	relay := func(to, from net.Conn) {
		_, _ = io.Copy(to, from)
		_ = to.Close()
	}
	go func() {
		for i := 0; ; i++ {
			client, err := l.Accept()
			if err != nil {
				return
			}
			node, err := net.Dial("tcp", addresses[i%len(addresses)])
			if err != nil {
				_ = client.Close()
				continue
			}
			go relay(client, node)
			go relay(node, client)
		}
	}()
	return l.Addr().String()
}

// s3Names returns the keys in a bucket.
func s3Names(t *testing.T, client *s3.Client, bucket string) (names []string) {
	t.Helper()
	for pages := s3.NewListObjectsV2Paginator(client, &s3.ListObjectsV2Input{Bucket: &bucket}); pages.HasMorePages(); {
		page, err := pages.NextPage(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		for _, object := range page.Contents {
			names = append(names, *object.Key)
		}
	}
	return names
}
