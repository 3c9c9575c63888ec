package signature

import (
	"bufio"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/smithy-go/encoding/httpbinding"
)

const secret = "a token"

func noon() time.Time { return time.Date(2026, 3, 4, 12, 0, 0, 0, time.UTC) }

// verdict returns "" for a request that secret has signed, else the code of the error.
func verdict(r *http.Request, hosted string, now time.Time) string {
	parsed, err := Read(r, r.URL.Query(), hosted, now)
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	if parsed == nil || !parsed.SignedBy(new(Keys), secret) {
		return ErrMismatch.Code
	}
	return ""
}

// signed returns a request as a server gets it, which the SDK has signed at noon.
func signed(t testing.TB, presign bool, key, parameter, metadata string) *http.Request {
	t.Helper()
	query := url.Values{"prefix": {parameter}, "x-" + parameter: {""}}
	if presign {
		query.Set("X-Amz-Expires", "3600")
	}
	r := httptest.NewRequest(http.MethodPut, "http://cache:9000/b/"+httpbinding.EscapePath(key, false)+"?"+query.Encode(), nil)
	r.Header.Set("X-Amz-Meta-Note", metadata)
	signer := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
	keys := aws.Credentials{AccessKeyID: "any/one", SecretAccessKey: secret}
	if !presign {
		if err := signer.SignHTTP(t.Context(), keys, r, emptyHash, "s3", "eu-west-1", noon()); err != nil {
			t.Fatal(err)
		}
		return r
	}
	target, header, err := signer.PresignHTTP(t.Context(), keys, r, "UNSIGNED-PAYLOAD", "s3", "eu-west-1", noon())
	if err != nil {
		t.Fatal(err)
	}
	r = httptest.NewRequest(http.MethodPut, target, nil)
	r.Header = header
	return r
}

func TestASignatureHasItsTime(t *testing.T) {
	for _, c := range []struct {
		presign bool
		later   time.Duration
		want    string
	}{
		{false, maxSkew, ""}, {false, -maxSkew, ""}, {false, maxSkew + time.Second, "RequestTimeTooSkewed"}, {false, -maxSkew - time.Second, "RequestTimeTooSkewed"},
		{true, time.Hour, ""}, {true, -maxSkew, ""}, {true, time.Hour + time.Second, "AccessDenied"}, {true, -maxSkew - time.Second, "AccessDenied"},
	} {
		if got := verdict(signed(t, c.presign, "k", "", "v"), "", noon().Add(c.later)); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestAChangedRequestIsRefused(t *testing.T) {
	edit := func(old, replacement string) func(*http.Request) {
		return func(r *http.Request) {
			r.URL.RawQuery = strings.Replace(r.URL.RawQuery, url.QueryEscape(old), url.QueryEscape(replacement), 1)
			r.Header.Set("Authorization", strings.Replace(r.Header.Get("Authorization"), old, replacement, 1))
		}
	}
	for name, change := range map[string]func(*http.Request){
		"method":          func(r *http.Request) { r.Method = http.MethodDelete },
		"host":            func(r *http.Request) { r.Host = "other.cache:9000" },
		"path":            func(r *http.Request) { r.URL.Path += "/" },
		"query":           func(r *http.Request) { r.URL.RawQuery += "&uploads" },
		"hoisted header":  func(r *http.Request) { r.URL.RawQuery += "&x-amz-copy-source=b/secret" },
		"signed header":   func(r *http.Request) { r.Header.Add("X-Amz-Meta-Note", "more") },
		"unsigned header": func(r *http.Request) { r.Header.Set("X-Amz-Copy-Source", "b/secret") },
		"payload":         func(r *http.Request) { r.Header.Set("X-Amz-Content-Sha256", strings.Repeat("0", 64)) },
		"region":          edit("eu-west-1", "eu-west-2"),
		"service":         edit("/s3/", "/sts/"),
		"date":            edit("/20260304/", "/20260305/"),
		"repeated name":   edit("host;", "host;host;"),
	} {
		for _, presign := range []bool{false, true} {
			r := signed(t, presign, "k", "", "v")
			change(r)
			if verdict(r, "", noon()) == "" {
				t.Errorf("a change of the %s is accepted; presigned: %v", name, presign)
			}
		}
	}
}

// botocore made these URLs, with signature_version "s3".
func TestVersion2(t *testing.T) {
	for _, c := range []struct{ method, hosted, url string }{
		{http.MethodGet, "", "http://localhost:9000/own/a%20b%2B%C3%A9%25?response-content-type=text%2Fx%3B%20a%3Db&AWSAccessKeyId=id&Signature=Aiz%2Bast%2BWuU1Tsm9GNmKeICqiHg%3D&Expires=1772629200"},
		{http.MethodGet, "own", "http://own.localhost:9000/d/k?AWSAccessKeyId=id&Signature=TwPmwTAGMkiJWcLP%2Ftaa1fKBpKU%3D&Expires=1772629200"},
		{http.MethodGet, "", "http://localhost:9000/own?prefix=d%2F&encoding-type=url&AWSAccessKeyId=id&Signature=xXssrz8jNhmenFeDD93l83JvouM%3D&Expires=1772629200"},
		{http.MethodGet, "own", "http://own.localhost:9000/?encoding-type=url&AWSAccessKeyId=id&Signature=xXssrz8jNhmenFeDD93l83JvouM%3D&Expires=1772629200"},
		{http.MethodPut, "", "http://localhost:9000/own/k?AWSAccessKeyId=id&Signature=FtGZeVdPMkjQEbWQrNBLcyX2iIA%3D&x-amz-acl=private&x-amz-meta-note=a%20b&Expires=1772629200"},
		{http.MethodPut, "", "http://localhost:9000/own/k?uploadId=u%2F1&partNumber=2&AWSAccessKeyId=id&Signature=SmKkNSiWcQT4Cr06HWf2f0YhzrI%3D&Expires=1772629200"},
	} {
		check := func(suffix string, now time.Time, want string) {
			if got := verdict(httptest.NewRequest(c.method, c.url+suffix, nil), c.hosted, now); got != want {
				t.Errorf("%s%s at %v: got %q, want %q", c.url, suffix, now, got, want)
			}
		}
		check("", noon(), "")
		check("", noon().Add(time.Hour+time.Second), "AccessDenied")
		check("&tagging", noon(), ErrMismatch.Code)
		check("&x-amz-copy-source=b/secret", noon(), ErrMismatch.Code)
	}
}

func TestKeysAreCachedWithinABound(t *testing.T) {
	var keys Keys
	first := keys.get(secret, "20260304/r/s3/aws4_request")
	if keys.get(secret, "20260304/r/s3/aws4_request") != first || keys.get("other", "20260304/r/s3/aws4_request") == first {
		t.Error("a key is not kept for its own secret")
	}
	for i := range 3 * maxKeys {
		keys.get(secret, fmt.Sprint(i))
	}
	if len(keys.keys) > maxKeys {
		t.Errorf("%d keys are kept", len(keys.keys))
	}
}

func FuzzWhatTheSDKSignsIsAccepted(f *testing.F) {
	for _, seed := range []string{"a b+c", "//../%2F", "日本  語", "a=b&c;~*", "\x00\xff"} {
		f.Add(false, seed, seed, seed)
		f.Add(true, seed, seed, seed)
	}
	f.Fuzz(func(t *testing.T, presign bool, key, parameter, metadata string) {
		// A header arrives trimmed, and an x-amz parameter stands for a header.
		metadata = strings.TrimSpace(metadata)
		if strings.HasPrefix(strings.ToLower(parameter), "amz-") {
			t.Skip()
		}
		if got := verdict(signed(t, presign, key, parameter, metadata), "", noon()); got != "" {
			t.Fatal(got)
		}
	})
}

func FuzzRead(f *testing.F) {
	f.Add("/b/k?AWSAccessKeyId=a&Expires=99999999999&Signature=AAAA&x-amz-acl=private", "")
	for _, presign := range []bool{false, true} {
		r := signed(f, presign, "k", "p", "v")
		f.Add(r.URL.RequestURI(), r.Header.Get("Authorization"))
	}
	f.Fuzz(func(t *testing.T, target, authorization string) {
		text := "GET " + target + " HTTP/1.1\r\nHost: cache\r\nDate: " + noon().Format(http.TimeFormat) + "\r\nAuthorization: " + authorization + "\r\n\r\n"
		r, err := http.ReadRequest(bufio.NewReader(strings.NewReader(text)))
		if err != nil {
			t.Skip()
		}
		query := r.URL.Query()
		parsed, err := Read(r, query, "", noon())
		if _, known := errors.AsType[*Error](err); (err != nil && (!known || parsed != nil)) || (parsed != nil && parsed.SignedBy(new(Keys), "another token")) {
			t.Fatalf("got %v, %v", parsed, err)
		}
		for name := range query {
			if isAmz(name) {
				t.Fatalf("%s is left in the query", name)
			}
		}
	})
}
