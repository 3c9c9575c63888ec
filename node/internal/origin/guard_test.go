package origin

import (
	"encoding/pem"
	"io"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/elcache/elcache/wire"
)

func TestNamesStayUnderThePath(t *testing.T) {
	seen := make(chan string, 1)
	server := serve(t, func(w http.ResponseWriter, r *http.Request) {
		seen <- r.RequestURI
		file([]byte("x"))(w, r)
	})
	for _, c := range []struct{ base, name, want string }{
		{"/b/", "x/y.bin", "/b/x/y.bin"},
		{"/b", "-private/x", "/b/-private/x"},
		{"/b", "/x", "/b/x"},
		{"", "@host/x", "/%40host/x"},
		{"/b/", "/x//y/", "/b//x//y/"},
		{"/b%2Fc/?sig=1", "x?sig=2#f", "/b%2Fc/x%3Fsig%3D2%23f?sig=1"},
		{"/b/", "a b+c%2F;é\xff\\\r\n", "/b/a%20b%2Bc%252F%3B%C3%A9%FF%5C%0D%0A"},
		{"/b/", "./././x/././y", "/b/x/y"},
		{"/b/", "refs/.%2Fpr/.%2F4/./x", "/b/refs%2Fpr%2F4/x"},
		{"/b", "/.%2Fx", "/b/%2Fx"},
		{"/b/", "..a/.b/.../c..", "/b/..a/.b/.../c.."},
	} {
		if _, err := open(t, Options{URL: server.URL + c.base}).Stat(t.Context(), []byte(c.name)); err != nil {
			t.Errorf("%q in %q: %v", c.name, c.base, err)
		} else if got := <-seen; got != c.want {
			t.Errorf("%q in %q is %q, want %q", c.name, c.base, got, c.want)
		}
	}
	o := open(t, Options{URL: server.URL + "/"})
	for _, name := range []string{
		"", "/", ".", "..", "../x", "a/../../x", "./", "a/.", "./../x", "a/%2e/b", ".//host/x", "../.%2Fx", "a/.%2F../x", "a/./.%2Fx", "/.%2Fhost/x",
		"a/..", `..\x`, "%2e%2E/x", ".%2e%2fx", "..%5cx", "%252e%252e/x",
		"%zz/%2e%2e/x", "..;/x", "..\x00", ".. /x", "/host/x", "%" + strings.Repeat("25", 20) + "2e",
	} {
		_, err := o.Stat(t.Context(), []byte(name))
		wantError(t, err, wire.CodeBadRequest)
	}
	wantCounters(t, o, Counters{})
}

func FuzzLocate(f *testing.F) {
	for _, name := range []string{"a/b", "../a", "%2e%2e/a", "a?b#c", `a\..\..`, "//a", "./a/./b", "a/.%2Fb"} {
		f.Add(name)
	}
	base := &url.URL{Scheme: "http", Host: "127.0.0.1", Path: "/bucket", RawQuery: "q=1"}
	f.Fuzz(func(t *testing.T, name string) {
		located, err := locate(base, name)
		if err != nil {
			wantError(t, err, wire.CodeBadRequest)
			return
		}
		name = strings.ReplaceAll(name, EncodedSlash, "/")
		name = strings.Join(slices.DeleteFunc(strings.Split(name, "/"), func(segment string) bool { return segment == "." }), "/")
		u, err := url.Parse(located.String())
		if err != nil || u.Host != base.Host || u.RawQuery != base.RawQuery || u.Fragment != "" ||
			!strings.HasSuffix(u.Path, name) || !strings.HasPrefix(path.Clean(u.Path), "/bucket/") {
			t.Errorf("%q gives %v, %v", name, u, err)
		}
	})
}

func redirect(to string) http.HandlerFunc { return canned(http.StatusFound, nil, "Location", to) }

// expecting checks that requests carry all of withSecrets's secrets, or none.
func expecting(t *testing.T, secrets bool, next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_, password, _ := r.BasicAuth()
		if (password == "hunter2") != secrets || (r.Header.Get("X-Key") == "hunter2") != secrets || (r.Host == "virtual") != secrets ||
			r.Referer() != "" || (!secrets && r.URL.RawQuery != "") {
			t.Errorf("%s%s got the headers %v", r.Host, r.RequestURI, r.Header)
		}
		next(w, r)
	}
}

func withSecrets(server *httptest.Server) Options {
	return Options{
		URL:     strings.Replace(server.URL, "://", "://user:hunter2@", 1) + "/bucket/?sig=hunter2",
		Headers: map[string]string{"x-key": "hunter2", "Host": "virtual"},
	}
}

func TestSecretsDoNotFollowARedirectAway(t *testing.T) {
	home := httptest.NewUnstartedServer(nil)
	away := serve(t, expecting(t, false, redirect("http://"+home.Listener.Addr().String()+"/back")))
	home.Config.Handler = inTurn(
		expecting(t, true, redirect("moved")),
		expecting(t, true, redirect(away.URL)),
		expecting(t, false, tagged()),
	)
	home.Start()
	t.Cleanup(home.Close)
	o := open(t, withSecrets(home))
	wantRange(t, o, version1(), 5, 10)
	wantCounters(t, o, Counters{Requests: 4, Bytes: 10})
}

func TestSameServer(t *testing.T) {
	base := &url.URL{Scheme: "https", Host: "a.example"}
	for text, want := range map[string]bool{
		"https://A.example:443/x": true, "http://a.example:443": false, "https://a.example:444": false, "https://b.a.example": false,
	} {
		if u, err := url.Parse(text); err != nil || sameServer(u, base) != want {
			t.Errorf("%s: want %v (%v)", text, want, err)
		}
	}
}

func TestBadRedirects(t *testing.T) {
	for to, want := range map[string]string{
		"/again":          "more than 10 times",
		"":                "without a usable Location",
		"ftp://127.0.0.1": "without a usable Location",
		"http://[":        "without a usable Location",
	} {
		_, err := originOf(t, redirect(to)).Stat(t.Context(), []byte("a"))
		wantError(t, err, ErrFailed, want)
	}
}

func TestHTTPS(t *testing.T) {
	plain := serve(t, expecting(t, false, tagged()))
	server := httptest.NewUnstartedServer(inTurn(expecting(t, true, tagged()), redirect(plain.URL)))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)

	opts := withSecrets(server)
	o := open(t, opts)
	_, err := o.Stat(t.Context(), []byte("a"))
	wantError(t, err, ErrFailed, "certificate")
	wantCounters(t, o, Counters{Requests: 1, Errors: 1})

	opts.CAFile = filepath.Join(t.TempDir(), "ca.pem")
	if err := os.WriteFile(opts.CAFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600); err != nil {
		t.Fatal(err)
	}
	o = open(t, opts)
	wantRange(t, o, stat(t, o), 5, 10) // through a downgrade
}

func TestSecretsAreNeverShown(t *testing.T) {
	server := serve(t, inTurn(reset, redirect("/signed?sig=hunter2"), canned(http.StatusUnauthorized, []byte("hunter2"))))
	var logged strings.Builder
	opts := withSecrets(server)
	opts.Logger = slog.New(slog.NewTextHandler(&logged, &slog.HandlerOptions{Level: slog.LevelDebug}))
	o := open(t, opts)
	_, _, err := readAll(t, o)
	wantError(t, err, ErrFailed, "origin "+server.URL+"/bucket/ failed")
	if text := err.Error() + logged.String(); strings.Contains(text, "hunter2") || strings.Count(logged.String(), o.String()) != 2 {
		t.Errorf("the error and the log are:\n%s", text)
	}
}

func TestBadOptions(t *testing.T) {
	const home = "http://user:hunter2@127.0.0.1/?hunter2"
	for want, opts := range map[string]Options{
		"http://":      {URL: "bucket/hunter2"},
		"not a valid":  {URL: "http://user:hunter2 @127.0.0.1"},
		"no host":      {URL: "http:///hunter2"},
		"port":         {URL: "http://127.0.0.1:99999"},
		"fragment":     {URL: home + "#"},
		"%20":          {URL: home + " x"},
		"negative":     {URL: home, Concurrency: -1},
		"no such file": {URL: home, CAFile: "absent.pem"},
		"no PEM":       {URL: home, CAFile: "origin.go"},
		"colon":        {URL: home, Headers: map[string]string{"X-Key: hunter2": ""}},
		"line break":   {URL: home, Headers: map[string]string{"X-Key": "hunter2\r\nX: y"}},
		"twice":        {URL: home, Headers: map[string]string{"X-Key": "hunter2", "x-key": "hunter2"}},
		"node's":       {URL: home, Headers: map[string]string{"accept-encoding": "gzip"}},
	} {
		if _, err := New(opts); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v, want %q and no secret", err, want)
		}
	}
}

func FuzzValidator(f *testing.F) {
	f.Add(validator{kind: byETag, value: `"a"`, encoding: "gzip"}.encode())
	f.Add(validator{kind: byDate, value: "Mon, 02 Jan 2006 15:04:05 GMT"}.encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		v, ok := decodeValidator(b)
		if again := v.encode(); ok && again != nil && string(again) != string(b) {
			t.Fatalf("%q comes back as %q", b, again)
		}
	})
}
