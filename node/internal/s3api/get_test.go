package s3api_test

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/elcache/elcache/node"
)

// store puts a value under the cache's key through the HTTP port.
func (n *testNode) store(key string, value []byte, headers ...string) {
	n.t.Helper()
	n.plain(http.MethodPut, "/cache/"+url.PathEscape(key), value, headers...).want(n.t, http.StatusCreated, "")
}

func oddKeys() []string {
	return []string{"a b", "a+b", "100%", "%2F", "a//b", "/lead", "dir/", "a/./b", "../up", "ключ/日本語", "a&b=c?d#e;f", `<x>"'`, "~*!()$,:@"}
}

func TestAnObjectIsTheCachesKey(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 2, withTokens)
	for i, key := range oddKeys() {
		value := randomBytes(byte(i), i*i*40*kib)
		nodes[0].store(bucket+"/"+key, value)
		if got := nodes[1].object(key); !bytes.Equal(got, value) {
			t.Errorf("%q gave %d other bytes", key, len(got))
		}
	}
	_, err := nodes[0].s3.GetObject(t.Context(), &s3.GetObjectInput{Bucket: new(bucket), Key: new("absent")})
	wantCode(t, err, "NoSuchKey")
	_, err = nodes[0].s3.GetObject(t.Context(), &s3.GetObjectInput{Bucket: new("other"), Key: new("a b")})
	wantCode(t, err, "NoSuchBucket")
}

func TestAnObjectShowsItsMetadata(t *testing.T) {
	n := startNode(t)
	began := time.Now().Truncate(time.Second)
	n.store("own/page", []byte("<p>"), "Content-Type", "text/html", "Cache-Control", "max-age=5", "X-ElCache-Meta-Colour", "red")
	head, err := n.s3.HeadObject(t.Context(), &s3.HeadObjectInput{Bucket: new(bucket), Key: new("page")})
	must(t, err)
	if *head.ContentLength != 3 || *head.ContentType != "text/html" || *head.CacheControl != "max-age=5" || head.Metadata["colour"] != "red" ||
		!regexp.MustCompile(`^"[0-9a-f]{32}-1"$`).MatchString(*head.ETag) || head.LastModified.Before(began) || head.LastModified.After(time.Now()) {
		t.Errorf("got %s", n.raw(http.MethodHead, "/own/page", nil).header)
	}
	expires := time.Unix(2e9, 0).UTC()
	got, err := n.s3.GetObject(t.Context(), &s3.GetObjectInput{
		Bucket: new(bucket), Key: new("page"), ResponseContentType: new("text/plain"), ResponseCacheControl: new("no-store"), ResponseExpires: &expires,
		ResponseContentDisposition: new(`attachment; filename="a b"`), ResponseContentEncoding: new("br"), ResponseContentLanguage: new("de"),
	})
	must(t, err)
	must(t, got.Body.Close())
	overridden := []string{*got.ContentType, *got.CacheControl, *got.ExpiresString, *got.ContentDisposition, *got.ContentEncoding, *got.ContentLanguage}
	if want := "text/plain|no-store|" + expires.Format(http.TimeFormat) + `|attachment; filename="a b"|br|de`; strings.Join(overridden, "|") != want {
		t.Errorf("the overridden headers are %q", overridden)
	}
	n.raw(http.MethodGet, "/own/page?response-content-type=a%0D%0AX:y", nil).want(t, http.StatusBadRequest, "InvalidArgument")
	if h := n.raw(http.MethodGet, "/own/page", nil).header; h.Get("Content-Security-Policy") != "sandbox" || h.Get("X-Content-Type-Options") != "nosniff" {
		t.Errorf("a stored page is not sandboxed: %v", h)
	}
}

func TestRangesAndConditionsOfARead(t *testing.T) {
	n := startNode(t)
	n.store("own/k", []byte("0123456789"))
	n.store("own/empty", nil)
	etag := n.raw(http.MethodHead, "/own/k", nil).header.Get("ETag")
	past, future := time.Now().Add(-time.Hour).UTC().Format(http.TimeFormat), time.Now().Add(time.Hour).UTC().Format(http.TimeFormat)
	const whole = "0123456789"
	for _, c := range []struct {
		path    string
		headers []string
		status  int
		want    string // the body, or the error's code
	}{
		{"k", []string{"Range", "bytes=2-4"}, 206, "234"},
		{"k", []string{"Range", "bytes=7-99"}, 206, "789"},
		{"k", []string{"Range", "bytes=-2"}, 206, "89"},
		{"k", []string{"Range", "bytes=10-"}, 416, "InvalidRange"},
		{"k", []string{"Range", "bytes=-0"}, 416, "InvalidRange"},
		{"k", []string{"Range", "bytes=4-2"}, 200, whole},
		{"k", []string{"Range", "bytes=0-1,4-5"}, 200, whole},
		{"k", []string{"Range", "lines=1-2"}, 200, whole},
		{"k", []string{"Range", "bytes=2-4", "If-Range", `"other"`}, 200, whole},
		{"k", []string{"Range", "bytes=2-4", "If-Match", etag}, 206, "234"},
		{"empty", nil, 200, ""},
		{"empty", []string{"Range", "bytes=-8"}, 200, ""},
		{"empty", []string{"Range", "bytes=0-"}, 416, "InvalidRange"},
		{"k", []string{"If-Match", `"a", ` + etag}, 200, whole},
		{"k", []string{"If-Match", strings.Trim(etag, `"`)}, 200, whole},
		{"k", []string{"If-Match", "W/" + etag}, 412, "PreconditionFailed"},
		{"k", []string{"If-Match", `"a"`, "If-None-Match", etag}, 412, "PreconditionFailed"},
		{"k", []string{"If-None-Match", etag, "If-Modified-Since", past}, 304, ""},
		{"k", []string{"If-None-Match", "*"}, 304, ""},
		{"k", []string{"If-None-Match", `"a"`, "If-Modified-Since", future}, 200, whole},
		{"k", []string{"If-Modified-Since", future}, 304, ""},
		{"k", []string{"If-Modified-Since", past}, 200, whole},
		{"k", []string{"If-Unmodified-Since", past}, 412, "PreconditionFailed"},
		{"k", []string{"If-Unmodified-Since", past, "If-Match", etag}, 200, whole},
		{"absent", []string{"If-Match", etag}, 404, "NoSuchKey"},
		{"k?partNumber=1", nil, 206, whole},
		{"k?partNumber=2", nil, 416, "InvalidPartNumber"},
		{"k?partNumber=0", nil, 400, "InvalidArgument"},
		{"k?partNumber=1", []string{"Range", "bytes=0-1"}, 400, "InvalidRequest"},
	} {
		got, head := n.raw(http.MethodGet, "/own/"+c.path, nil, c.headers...), n.raw(http.MethodHead, "/own/"+c.path, nil, c.headers...)
		right := string(got.body) == c.want || (c.status >= 400 && strings.Contains(string(got.body), "<Code>"+c.want+"<"))
		if got.status != c.status || !right || head.status != c.status || head.header.Get("Content-Range") != got.header.Get("Content-Range") {
			t.Errorf("%s %q: got %d %q, and %d to a HEAD; want %d %q", c.path, c.headers, got.status, got.body, head.status, c.status, c.want)
		}
	}
	if got := n.raw(http.MethodGet, "/own/k", nil, "Range", "bytes=2-4").header.Get("Content-Range"); got != "bytes 2-4/10" {
		t.Errorf("Content-Range is %q", got)
	}
}

func TestAnOriginsObjectShowsTheOriginsValidators(t *testing.T) {
	modified := time.Unix(1e9, 0)
	source := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/broken" {
			w.WriteHeader(http.StatusTeapot)
			return
		}
		w.Header().Set("ETag", `"theirs"`)
		w.Header().Set("X-Amz-Meta-Owner", "ann")
		http.ServeContent(w, r, "", modified, strings.NewReader("weights"))
	}))
	t.Cleanup(source.Close)
	n := startNode(t, func(cfg *node.Config) { cfg.Pools[0].Origin = source.URL })
	got, err := n.s3.GetObject(t.Context(), &s3.GetObjectInput{Bucket: new(bucket), Key: new("k"), IfMatch: new(`"theirs"`), IfUnmodifiedSince: &modified})
	must(t, err)
	body, err := io.ReadAll(got.Body)
	if err != nil || string(body) != "weights" || *got.ETag != `"theirs"` || !got.LastModified.Equal(modified) || got.Metadata["owner"] != "ann" {
		t.Errorf("got %q, %v with the tag %s, the date %v and %v", body, err, *got.ETag, got.LastModified, got.Metadata)
	}
	n.raw(http.MethodGet, "/own/broken", nil).want(t, http.StatusBadGateway, "BadGateway")
	n.raw(http.MethodGet, "/own/../k", nil).want(t, http.StatusBadRequest, "InvalidArgument")
	n.raw(http.MethodGet, "/own", nil).want(t, http.StatusNotImplemented, "NotImplemented") // a web server cannot be listed
}

func TestWhatAReadCannotDoIsRefused(t *testing.T) {
	n := startNode(t)
	n.store("own/k", []byte("value"))
	for _, path := range []string{
		"/own/k?acl", "/own/k?versionId=1", "/own/k?tagging&versionId=1", "/own/k?attributes", "/own/k?retention", "/own/k?legal-hold", "/own/k?unheard-of",
		"/own?acl", "/own?tagging", "/own?versions", "/own?versioning", "/own?lifecycle", "/own?encryption", "/own?object-lock", "/own?policy", "/own?session",
	} {
		n.raw(http.MethodGet, path, nil).want(t, http.StatusNotImplemented, "NotImplemented")
	}
	n.raw(http.MethodHead, "/own/k?versionId=1", nil).want(t, http.StatusNotImplemented, "")
	n.raw(http.MethodOptions, "/own/k", nil).want(t, http.StatusNotImplemented, "NotImplemented")
	n.raw(http.MethodPatch, "/own/k", nil).want(t, http.StatusMethodNotAllowed, "MethodNotAllowed")
	for _, header := range []string{"x-amz-server-side-encryption-customer-algorithm", "x-amz-expected-bucket-owner"} {
		n.raw(http.MethodGet, "/own/k", nil, header, "x").want(t, http.StatusNotImplemented, "NotImplemented")
		n.raw(http.MethodGet, "/own/k?"+header+"=x", nil).want(t, http.StatusNotImplemented, "NotImplemented")
	}
	tags, err := n.s3.GetObjectTagging(t.Context(), &s3.GetObjectTaggingInput{Bucket: new(bucket), Key: new("k")})
	if err != nil || len(tags.TagSet) != 0 {
		t.Errorf("the tags are %v, %v", tags, err)
	}
	n.raw(http.MethodGet, "/own/absent?tagging", nil).want(t, http.StatusNotFound, "NoSuchKey")

	metrics := string(n.plain(http.MethodGet, "/metrics", nil).body)
	for _, line := range []string{
		`elcache_s3_errors_total{code="NotImplemented"} 22`, `elcache_s3_requests_total{method="HEAD"} 1`, `elcache_request_errors_total{code="unsupported"} 23`,
	} {
		if !strings.Contains(metrics, line+"\n") {
			t.Errorf("the metrics lack %s", line)
		}
	}
}

func TestTheHTTPPortRefusesS3(t *testing.T) {
	n := startNode(t)
	n.store("own/k", []byte("value"))
	for _, c := range [][]string{
		{http.MethodPut, "", "Content-Encoding", "gzip, AWS-chunked"},
		{http.MethodPut, "", "X-Amz-Content-Sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER"},
		{http.MethodPut, "", "X-Amz-Copy-Source", "own/other"},
		{http.MethodPut, "?partNumber=1&uploadId=u"}, {http.MethodPut, "?acl"}, {http.MethodPut, "?tagging"},
		{http.MethodPost, "?uploads"}, {http.MethodDelete, "?uploadId=u"}, {http.MethodDelete, "?versionId=1"}, {http.MethodGet, "?tagging"},
	} {
		if got := n.plain(c[0], "/cache/own/k"+c[1], []byte("x"), c[2:]...); got.status != http.StatusBadRequest || !bytes.Contains(got.body, []byte("S3 port")) {
			t.Errorf("%q: got %d %q", c, got.status, got.body)
		}
	}
	if got := n.object("k"); string(got) != "value" {
		t.Errorf("the value has become %q", got)
	}
}
