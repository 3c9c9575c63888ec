package origin

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/elcache/elcache/wire"
)

// signingStore stands for AWS: it refuses a wrong region, time or key as that does.
type signingStore struct {
	url string

	mu       sync.Mutex
	region   string
	ahead    time.Duration     // its clock
	secrets  map[string]string // by access key; nil makes it public
	serve    http.HandlerFunc
	requests []string // those that it has accepted
}

// isolateAWS keeps the machine's own settings and metadata service out of a test.
func isolateAWS(t *testing.T) {
	for _, pair := range os.Environ() {
		if name, _, _ := strings.Cut(pair, "="); strings.HasPrefix(name, "AWS_") {
			t.Setenv(name, "")
		}
	}
	t.Setenv("AWS_EC2_METADATA_DISABLED", "true")
	t.Setenv("AWS_CONFIG_FILE", filepath.Join(t.TempDir(), "config"))
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", filepath.Join(t.TempDir(), "credentials"))
}

func newSigningStore(t *testing.T) *signingStore {
	isolateAWS(t)
	s := &signingStore{region: "us-east-1", secrets: map[string]string{"key": "secret"}, serve: tagged()}
	s.url = serve(t, s.ServeHTTP).URL
	return s
}

func (s *signingStore) origin(t *testing.T, access, secret string) *Origin {
	return open(t, Options{URL: "s3://b/in side", Timeout: time.Minute, S3: S3Options{Endpoint: s.url, AccessKey: access, SecretKey: secret}})
}

func (s *signingStore) set(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func refusing(status int, code, more string) http.HandlerFunc {
	return canned(status, fmt.Appendf(nil, "<Error><Code>%s</Code><Message>No.</Message>%s</Error>", code, more))
}

var authorization = regexp.MustCompile(`Credential=(\w+)/\d+/([\w-]+)/s3/aws4_request, SignedHeaders=([^,]+),`)

func (s *signingStore) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	w.Header().Set("Date", time.Now().Add(s.ahead).UTC().Format(http.TimeFormat))
	serve := s.refusal(r)
	if serve == nil {
		serve, s.requests = s.serve, append(s.requests, r.Method+" "+r.RequestURI)
	}
	s.mu.Unlock()
	serve(w, r)
}

func (s *signingStore) refusal(r *http.Request) http.HandlerFunc {
	parts := authorization.FindStringSubmatch(r.Header.Get("Authorization"))
	date, _ := time.Parse("20060102T150405Z", r.Header.Get("X-Amz-Date")) // the zero time is refused
	switch {
	case parts == nil && s.secrets == nil:
		return nil
	case parts == nil:
		return refusing(403, "AccessDenied", "")
	case parts[2] != s.region:
		return refusing(400, "AuthorizationHeaderMalformed", "<Region>"+s.region+"</Region>")
	case (time.Until(date) - s.ahead).Abs() > 15*time.Minute:
		return refusing(403, "RequestTimeTooSkewed", "")
	case s.secrets[parts[1]] == "":
		return refusing(403, "InvalidAccessKeyId", "")
	}
	again := &http.Request{Method: r.Method, URL: new(*r.URL), Host: r.Host, Header: http.Header{}, ContentLength: r.ContentLength}
	for name := range strings.SplitSeq(parts[3], ";") {
		if values := r.Header.Values(name); len(values) > 0 {
			again.Header[http.CanonicalHeaderKey(name)] = values
		}
	}
	signer := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
	keys := aws.Credentials{AccessKeyID: parts[1], SecretAccessKey: s.secrets[parts[1]]}
	err := signer.SignHTTP(r.Context(), keys, again, r.Header.Get(payloadHashHeader), "s3", s.region, date)
	if err != nil || again.Header.Get("Authorization") != r.Header.Get("Authorization") {
		return refusing(403, "SignatureDoesNotMatch", "")
	}
	return nil
}

// statSays fails the test unless Stat succeeds or, with a reason, fails and names it.
func statSays(t *testing.T, o *Origin, reason string) {
	t.Helper()
	obj, err := o.Stat(t.Context(), []byte("a"))
	if reason == "" && (err != nil || obj.Size != size) {
		t.Fatalf("got %+v, %v", obj, err)
	}
	if reason != "" && (!errors.Is(err, ErrFailed) || !strings.Contains(err.Error(), reason)) {
		t.Fatalf("got %v, want a failure that says %q", err, reason)
	}
}

func TestS3KeysGoToTheLetter(t *testing.T) {
	s := newSigningStore(t)
	o := s.origin(t, "key", "secret")
	for name, want := range map[string]string{
		"a b+c": "a%20b%2Bc", "100%": "100%25", "a%2Fb": "a%252Fb", "é/世": "%C3%A9/%E4%B8%96", "a//b/": "a//b/", "/a": "/a",
		"a?acl#b": "a%3Facl%23b", ".a/..b/c.": ".a/..b/c.",
	} {
		_, err := o.Stat(t.Context(), []byte(name))
		s.set(func() {
			want = "HEAD /b/in%20side/" + want
			if err != nil || !slices.Equal(s.requests, []string{want}) {
				t.Errorf("%q: got %q, %v, want %s", name, s.requests, err, want)
			}
			s.requests = nil
		})
	}
}

func TestS3NamesStayInThePath(t *testing.T) {
	s := newSigningStore(t)
	o := s.origin(t, "key", "secret")
	for _, name := range []string{"../x", "a/../../x", "./a", "a/.%2Fb", "%2e%2e/x", `..\x`, "..", "", "/"} {
		_, statErr := o.Stat(t.Context(), []byte(name))
		_, putErr := o.Write(t.Context(), &Write{Method: http.MethodPut, Name: []byte(name)})
		_, copyErr := o.Write(t.Context(), &Write{Method: http.MethodPut, Name: []byte("a"), Source: o, SourceName: []byte(name)})
		errs := []error{statErr, putErr, copyErr}
		if strings.Trim(name, "/") != "" {
			_, _, err := o.List(t.Context(), Query{Prefix: name + "/", Limit: 1})
			errs = append(errs, err)
		}
		if slices.ContainsFunc(errs, func(err error) bool { return !errors.Is(err, wire.CodeBadRequest) }) {
			t.Errorf("%q: got %v", name, errs)
		}
	}
	if n := o.Counters().Requests; n != 0 {
		t.Errorf("%d requests were sent", n)
	}
}

func TestAddressesAtAWS(t *testing.T) {
	for _, c := range []struct{ bucket, region, want string }{
		{"my-models", "eu-west-1", "https://my-models.s3.eu-west-1.amazonaws.com/a%2Bb"},
		{"my.models", "us-east-1", "https://s3.us-east-1.amazonaws.com/my.models/a%2Bb"},
		{"models", "cn-north-1", "https://models.s3.cn-north-1.amazonaws.com.cn/a%2Bb"},
	} {
		if got := new(bucket).address(&url.URL{Host: c.bucket, Path: "/a+b"}, c.region).String(); got != c.want {
			t.Errorf("got %s, want %s", got, c.want)
		}
	}
}

func TestS3RegionAndClockAreCorrectedOnce(t *testing.T) {
	s := newSigningStore(t)
	s.set(func() { s.region, s.ahead = "eu-west-3", -3*time.Hour })
	o := s.origin(t, "key", "secret")
	statSays(t, o, "")
	before := o.Counters().Requests
	statSays(t, o, "")
	if n := o.Counters().Requests - before; n != 1 {
		t.Errorf("a later Stat took %d requests", n)
	}

	// A body is sent only once, so a first write must have learnt them before.
	s.set(func() { s.serve = canned(200, nil) })
	reply, err := s.origin(t, "key", "secret").Write(t.Context(), putOf(strings.NewReader("abc"), 3))
	if err != nil || reply.Status != 200 {
		t.Errorf("a first write: got %+v, %v", reply, err)
	}
}

func TestS3FailuresAreNamed(t *testing.T) {
	s := newSigningStore(t)
	statSays(t, s.origin(t, "other", "secret"), "InvalidAccessKeyId")
	statSays(t, s.origin(t, "", ""), "has no credentials")
	o := s.origin(t, "key", "wrong")
	statSays(t, o, "refuses the node's credentials, which are from origin_access_key")
	o.SetKeys("key", "secret")
	statSays(t, o, "")
	for code, serve := range map[string]http.HandlerFunc{
		"AccessDenied":        refusing(403, "AccessDenied", ""),
		"NoSuchBucket":        refusing(404, "NoSuchBucket", ""),
		"check origin_region": refusing(301, "PermanentRedirect", "<Region>not/a.region</Region>"),
	} {
		s.set(func() { s.serve = serve })
		if _, err := o.Open(t.Context(), []byte("a"), 0, 1); !errors.Is(err, ErrFailed) || !strings.Contains(err.Error(), code) {
			t.Errorf("got %v, want %s", err, code)
		}
	}
	s.set(func() { s.serve = refusing(404, "NoSuchKey", "") })
	if _, err := o.Open(t.Context(), []byte("a"), 0, 1); !errors.Is(err, wire.CodeNotFound) {
		t.Errorf("got %v, want a miss", err)
	}
}

func TestS3SlowDownIsWaitedOut(t *testing.T) {
	s := newSigningStore(t)
	s.set(func() { s.serve = inTurn(refusing(503, "SlowDown", ""), tagged()) })
	o := s.origin(t, "key", "secret")
	statSays(t, o, "")
	if n := o.Counters().Retries; n != 1 {
		t.Errorf("%d retries", n)
	}
}

func TestPublicBucketNeedsNoCredentials(t *testing.T) {
	s := newSigningStore(t)
	s.set(func() { s.secrets = nil })
	t.Setenv("AWS_ENDPOINT_URL_S3", s.url)
	s.url = ""
	statSays(t, s.origin(t, "", ""), "")
}

func TestExpiringCredentialsAreRenewed(t *testing.T) {
	s := newSigningStore(t)
	edition := 0
	agent := serve(t, func(w http.ResponseWriter, _ *http.Request) {
		s.set(func() {
			edition++
			// The older keys stay valid, so that no refusal prompts the renewal.
			s.secrets[fmt.Sprint("key", edition)] = "secret"
			_, _ = fmt.Fprintf(w, `{"AccessKeyId": "key%d", "SecretAccessKey": "secret", "Token": "token%[1]d", "Expiration": %q}`,
				edition, time.Now().Add(30*time.Second).UTC().Format(time.RFC3339))
		})
	})
	t.Setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", agent.URL)
	tokens := map[string]bool{}
	s.set(func() {
		s.serve = func(w http.ResponseWriter, r *http.Request) {
			s.set(func() { tokens[r.Header.Get("X-Amz-Security-Token")] = true })
			tagged()(w, r)
		}
	})
	o := s.origin(t, "", "")
	statSays(t, o, "")
	statSays(t, o, "")
	s.set(func() {
		if len(tokens) != 2 || tokens[""] {
			t.Errorf("the store saw the tokens %v", tokens)
		}
	})
}

func TestRefusedCredentialsAreReadAgain(t *testing.T) {
	s := newSigningStore(t)
	rotate := func(secret string) {
		s.set(func() { s.secrets["key"] = secret })
		text := "[default]\naws_access_key_id = key\naws_secret_access_key = " + secret
		if err := os.WriteFile(os.Getenv("AWS_SHARED_CREDENTIALS_FILE"), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	rotate("first")
	o := s.origin(t, "", "")
	statSays(t, o, "")
	rotate("second")
	o.bucket.keys.current.Load().searched = time.Now().Add(-chainInterval)
	statSays(t, o, "")
}

func listingOf(token string, names ...string) http.HandlerFunc {
	text := fmt.Sprintf("<ListBucketResult><EncodingType>url</EncodingType><IsTruncated>%t</IsTruncated><NextContinuationToken>%s</NextContinuationToken>", token != "", token)
	for _, name := range names {
		text += "<Contents><Key>" + url.QueryEscape(name) + "</Key><Size>1</Size></Contents>"
	}
	return canned(200, []byte(text+"</ListBucketResult>"))
}

func TestS3ListingIsWholeOrFails(t *testing.T) {
	s := newSigningStore(t)
	o := s.origin(t, "key", "secret")
	s.set(func() {
		s.serve = func(w http.ResponseWriter, r *http.Request) {
			map[string]http.HandlerFunc{
				"": listingOf("1", "in side/"), "1": listingOf("2"), "2": listingOf("3", "in side/a +%"),
			}[r.URL.Query().Get("continuation-token")](w, r)
		}
	})
	if got, more, err := o.List(t.Context(), Query{Limit: 1}); err != nil || !more || !slices.Equal(got, []Entry{{Name: "a +%", Size: 1}}) {
		t.Errorf("after empty pages: got %v, %t, %v", got, more, err)
	}
	if n := o.Counters().Bytes; n != 0 {
		t.Errorf("listings count as %d bytes of objects", n)
	}
	for reason, serve := range map[string]http.HandlerFunc{
		"not asked for":       listingOf("", "outside/c"),
		"order":               listingOf("1", "in side/d", "in side/c"),
		"order of the keys":   listingOf("", "in side/a"),
		"lacks ListObjectsV2": canned(200, []byte("<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>")),
		"not S3's XML":        canned(200, []byte("<html></html>")),
		"XML of up to":        canned(200, []byte("<ListBucketResult><Contents>")),
	} {
		s.set(func() { s.serve = serve })
		if _, _, err := o.List(t.Context(), Query{After: "b", Limit: 2}); !errors.Is(err, ErrFailed) || !strings.Contains(err.Error(), reason) {
			t.Errorf("got %v, want %q", err, reason)
		}
	}
	s.set(func() { s.serve = refusing(403, "AccessDenied", "") })
	_, _, err := o.List(t.Context(), Query{Limit: 1})
	if r, ok := errors.AsType[*Refusal](err); !ok || *r != (Refusal{Status: 403, Code: "AccessDenied", Message: "No."}) {
		t.Errorf("got %v, want the store's refusal", err)
	}
}

func putOf(body io.Reader, size int64) *Write {
	return &Write{Method: http.MethodPut, Name: []byte("a"), Payload: Payload{Body: body, Size: size}, Committing: func() {}}
}

func TestS3WriteWithABadBodyNeverCompletes(t *testing.T) {
	s := newSigningStore(t)
	o := s.origin(t, "key", "secret")
	statSays(t, o, "")
	s.set(func() {
		s.serve = func(_ http.ResponseWriter, r *http.Request) {
			if _, err := io.Copy(io.Discard, r.Body); err == nil {
				t.Errorf("the store got a whole body of %d bytes", r.ContentLength)
			}
		}
	})
	errChecksum := errors.New("bad checksum")
	for _, trailer := range []string{"", "x-amz-checksum-crc32"} {
		for _, c := range []struct {
			length, stated int64
			end            error
		}{{0, 0, errChecksum}, {1, 1, errChecksum}, {size, size, errChecksum}, {size - 1, size, nil}, {size, size - 1, nil}} {
			w := putOf(io.MultiReader(bytes.NewReader(content()[:c.length]), iotest.ErrReader(cmp.Or(c.end, io.EOF))), c.stated)
			w.TrailerName, w.Trailer = trailer, func() string { return "AAAAAA==" }
			w.Committing = func() { t.Errorf("%+v is committing", c) }
			if _, err := o.Write(t.Context(), w); !errors.Is(err, cmp.Or(c.end, error(wire.CodeBadRequest))) {
				t.Errorf("%+v: got %v", c, err)
			}
		}
	}
}

func TestS3WriteOutcomes(t *testing.T) {
	s := newSigningStore(t)
	o := s.origin(t, "key", "secret")
	s.set(func() { s.serve = refusing(200, "InternalError", "") })
	copying := &Write{Method: http.MethodPut, Name: []byte("a"), Source: o, SourceName: []byte("b"), Committing: func() {}}
	if reply, err := o.Write(t.Context(), copying); err != nil || reply.Status != 500 {
		t.Errorf("an error under the status 200: got %+v, %v", reply, err)
	}
	copying.Source = s.origin(t, "other", "keys")
	if _, err := o.Write(t.Context(), copying); !errors.Is(err, wire.CodeUnsupported) {
		t.Errorf("a source with other credentials: got %v", err)
	}

	s.set(func() { s.serve = refusing(412, "PreconditionFailed", "") })
	large := putOf(bytes.NewReader(make([]byte, 16<<20)), 16<<20)
	large.Committing = func() { t.Error("a refused write is committing") }
	if reply, err := o.Write(t.Context(), large); err != nil || reply.Status != 412 {
		t.Errorf("a refusal before the body: got %+v, %v", reply, err)
	}

	s.set(func() {
		s.serve = func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.CopyN(io.Discard, r.Body, 1) // it only sends the 100 Continue
			conn, _, _ := http.NewResponseController(w).Hijack()
			_, _ = io.WriteString(conn, "HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n") // a failure shows at the client
			_ = conn.Close()
		}
	})
	for range 4 {
		if reply, err := o.Write(t.Context(), putOf(bytes.NewReader(make([]byte, 16<<20)), 16<<20)); err != nil || reply.Status != 403 {
			t.Fatalf("a refusal in the middle of the body: got %+v, %v", reply, err)
		}
	}

	s.set(func() {
		s.serve = func(_ http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body) // only then does the server notice that the client has left
			<-r.Context().Done()
		}
	})
	o.timeout = shortTimeout / commitTimeouts
	if _, err := o.Write(t.Context(), putOf(strings.NewReader("abc"), 3)); !errors.Is(err, ErrTimeout) {
		t.Errorf("a silent store: got %v", err)
	}
}

func FuzzListing(f *testing.F) {
	f.Add([]byte("<ListBucketResult><EncodingType>url</EncodingType><Contents><Key>d/p%20c</Key></Contents><CommonPrefixes><Prefix>d/pz/</Prefix></CommonPrefixes></ListBucketResult>"))
	f.Add([]byte("<Error><Code>SlowDown</Code></Error>"))
	f.Fuzz(func(t *testing.T, text []byte) {
		if r := parseRefusal(503, text); r.Status != 503 || strings.Contains(r.Error(), "\n") {
			t.Errorf("got %+v", r)
		}
		var page listing
		if xml.Unmarshal(text, &page) != nil {
			return
		}
		entries, _, _ := page.entries("d/", Query{Prefix: "p", After: "p "}) // a failure has none
		for i, e := range entries {
			if !strings.HasPrefix(e.Name, "p") || e.Name <= "p " || (i > 0 && e.Name < entries[i-1].Name) {
				t.Errorf("got %+v", entries)
			}
		}
	})
}
