package s3api_test

import (
	"context"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/elcache/elcache/node"
)

func getCode(t *testing.T, client *s3.Client, bucket, key, code string) {
	t.Helper()
	out, err := client.GetObject(t.Context(), &s3.GetObjectInput{Bucket: &bucket, Key: &key})
	if code != "" {
		wantCode(t, err, code)
		return
	}
	must(t, err)
	must(t, out.Body.Close())
}

func TestATokenIsTheSecretKey(t *testing.T) {
	n := startNode(t, withTokens)
	n.store("own/k", []byte("value"))
	getCode(t, n.client(readToken, func(o *s3.Options) { o.Region = "auto" }), bucket, "k", "")
	getCode(t, n.client(writeToken), bucket, "k", "")
	for _, wrong := range []string{"wrong", "the-cluster-secret"} {
		getCode(t, n.client(wrong), bucket, "k", "SignatureDoesNotMatch")
	}
	// A caller without a token cannot tell which buckets and keys exist.
	for _, path := range []string{"/", "/own", "/own?location", "/own/k", "/own/k?tagging", "/own/absent", "/absent", "/absent/k"} {
		n.raw(http.MethodGet, path, nil).want(t, http.StatusForbidden, "AccessDenied")
	}
	n.raw(http.MethodHead, "/own", nil).want(t, http.StatusForbidden, "")
	n.raw(http.MethodGet, "/own/k", nil, "Authorization", "Bearer "+readToken).want(t, http.StatusBadRequest, "InvalidRequest")
}

func TestAnySignatureDoesWhereNoTokenIsNeeded(t *testing.T) {
	n := startNode(t, func(cfg *node.Config) { cfg.Auth.WriteToken = writeToken })
	n.store("own/k", []byte("value"))
	getCode(t, n.client("anything"), bucket, "k", "")
	n.raw(http.MethodGet, "/own/k", nil).want(t, http.StatusOK, "")
	n.raw(http.MethodGet, "/own/k", nil, "Authorization", "AWS id:signature").want(t, http.StatusOK, "")
	n.raw(http.MethodGet, "/own/k?AWSAccessKeyId=id&Expires=1&Signature=x", nil).want(t, http.StatusOK, "")
}

func TestAPresignedURLIsGoodForOneRequest(t *testing.T) {
	n := startNode(t, withTokens)
	n.store("own/a b+c", []byte("value"))
	n.store("own/other", []byte("secret"))
	input := &s3.GetObjectInput{Bucket: new(bucket), Key: new("a b+c"), ResponseContentType: new("text/x; a=b")}
	signed, err := s3.NewPresignClient(n.client(readToken)).PresignGetObject(t.Context(), input)
	must(t, err)
	if got := n.send(http.MethodGet, signed.URL, nil, "Range", "bytes=1-"); string(got.body) != "alue" || got.header.Get("Content-Type") != "text/x; a=b" {
		t.Errorf("got %d %q with %v", got.status, got.body, got.header)
	}
	for _, changed := range []string{strings.Replace(signed.URL, "a%20b%2Bc", "other", 1), signed.URL + "&tagging", strings.Replace(signed.URL, "Expires=900", "Expires=901", 1)} {
		n.send(http.MethodGet, changed, nil).want(t, http.StatusForbidden, "SignatureDoesNotMatch")
	}
	n.send(http.MethodGet, signed.URL, nil, "x-amz-checksum-mode", "ENABLED").want(t, http.StatusForbidden, "AccessDenied")

	signed, err = s3.NewPresignClient(n.client(readToken)).PresignGetObject(t.Context(), input, s3.WithPresignExpires(time.Second))
	must(t, err)
	eventually(t, "the URL expires", func() bool {
		return strings.Contains(string(n.send(http.MethodGet, signed.URL, nil).body), "has expired")
	})
}

func TestAPoolsTokenHoldsInListings(t *testing.T) {
	n := startNode(t, func(cfg *node.Config) {
		cfg.S3.AnyBucket = true
		cfg.Pools = append(cfg.Pools,
			node.PoolConfig{Prefix: "own/private/", ReadToken: "inner", WriteToken: writeToken}, node.PoolConfig{Prefix: "team/", ReadToken: "team", WriteToken: writeToken})
	})
	for _, key := range []string{"own/a", "own/private/k", "own/z", "team/k"} {
		n.store(key, nil)
	}
	for secret, want := range map[string][]string{"nobody": {"a", "z"}, "team": {"a", "z"}, "inner": {"a", "private/", "z"}} {
		if got := (listing{delimiter: "/", pageSize: 1}).fetch(t, n.client(secret)); !slices.Equal(got, want) {
			t.Errorf("%s sees %q", secret, got)
		}
	}
	for secret, want := range map[string]string{"nobody": "[own]", "team": "[own team]"} {
		if got := bucketNames(t, n.client(secret)); got != want {
			t.Errorf("%s sees the buckets %s", secret, got)
		}
	}
	getCode(t, n.client("inner"), bucket, "private/k", "")
	getCode(t, n.client("team"), bucket, "private/k", "AccessDenied")
	getCode(t, n.client("team"), "team", "../own/private/k", "NoSuchKey")
	n.raw(http.MethodGet, "/own?prefix=private/", nil).want(t, http.StatusForbidden, "AccessDenied")
	n.raw(http.MethodGet, "/own%2Fprivate/k", nil).want(t, http.StatusForbidden, "AccessDenied")
}

func TestVirtualHostedRequests(t *testing.T) {
	n := startNode(t, withTokens, func(cfg *node.Config) { cfg.Auth.Hosts = []string{"cache.example", "own.nodes.example"} })
	n.store("own/own/k", []byte("value"))
	// Whatever the name, the connection goes to the node.
	transport := &http.Transport{DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, n.S3Addr())
	}}
	t.Cleanup(transport.CloseIdleConnections)
	client := func(host string, pathStyle bool) *s3.Client {
		return n.client(readToken, func(o *s3.Options) {
			o.BaseEndpoint, o.UsePathStyle, o.HTTPClient = new("http://"+host+":9000"), pathStyle, &http.Client{Transport: transport}
		})
	}
	for _, host := range []string{"localhost", "cache.example", "own.nodes.example", "unlisted.example"} {
		for _, pathStyle := range []bool{false, true} {
			getCode(t, client(host, pathStyle), bucket, "own/k", "")
			if got := (listing{pageSize: 5}).fetch(t, client(host, pathStyle)); !slices.Equal(got, []string{"own/k"}) {
				t.Errorf("%s lists %q", host, got)
			}
		}
	}
	getCode(t, client("cache.example", false), "real", "own/own/k", "NoSuchBucket")
}

func TestWebPagesAreKeptOut(t *testing.T) {
	n := startNode(t, func(cfg *node.Config) { cfg.Auth.Hosts = []string{"cache.example"} })
	n.store("own/k", []byte("value"))
	n.raw(http.MethodGet, "/own/k", nil, "Host", "rebound.example").want(t, http.StatusForbidden, "AccessDenied")
	n.raw(http.MethodGet, "/k", nil, "Host", "own.example").want(t, http.StatusForbidden, "AccessDenied")
	n.raw(http.MethodGet, "/k", nil, "Host", "own.cache.example").want(t, http.StatusOK, "")
	n.raw(http.MethodGet, "/k", nil, "Host", "OWN.localhost:9000").want(t, http.StatusOK, "")
	for _, method := range []string{http.MethodPut, http.MethodPost, http.MethodDelete} {
		n.raw(method, "/own/k", nil, "Sec-Fetch-Site", "cross-site").want(t, http.StatusForbidden, "AccessDenied")
	}
	if got := string(n.raw(http.MethodGet, "/own/%3Cscript%3E", nil).body); !strings.Contains(got, "<Key>&lt;script&gt;</Key>") {
		t.Errorf("the error is %s", got)
	}
}

func TestAConnectionOverTheLimitIsToldToSlowDown(t *testing.T) {
	n := startNode(t, func(cfg *node.Config) { cfg.Limits.Connections = 1 })
	n.raw(http.MethodGet, "/", nil).want(t, http.StatusOK, "") // which keeps its connection
	other := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	_, err := n.client("any", func(o *s3.Options) { o.HTTPClient = other }).ListBuckets(t.Context(), nil)
	wantCode(t, err, "SlowDown")
}
