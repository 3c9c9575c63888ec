package node

import (
	"bytes"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

func TestOriginRedirectsCostALookupForEachNode(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		data := o.publish("content/a", 17*mib)
		o.behave(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			if r.URL.Path == "/bucket/a" {
				http.Redirect(w, r, "content/a", http.StatusFound)
				return
			}
			serve(w, r)
		})
		for offset := 0; offset < len(data); offset += 4 * mib {
			o.nodes[0].expect(http.StatusPartialContent, http.MethodGet, "/cache/o/a", nil, "Range", originSpan(offset/(4*mib), len(data)), "X-ElCache-No-Promote", "true")
		}
		o.givesEverywhere("a", data)
		if lookups := len(o.asked(http.MethodHead, "a")) + len(o.asked(http.MethodGet, "a")); lookups > len(o.nodes) {
			o.Errorf("5 chunks cost %d look-ups", lookups)
		}
	})
}

// The first server answers for the first chunk, and the second for all others.
func TestOriginServersThatDisagreeAreNeverMixed(t *testing.T) {
	originEach(t, originWithTTL, func(o *originRig) {
		const size = 9 * mib
		copies := [][]byte{o.publish("copy0", size), o.publish("copy1", size)}
		var heads, wholes atomic.Int64
		o.behave(func(w http.ResponseWriter, r *http.Request, _ http.HandlerFunc) {
			var server int64
			switch span := r.Header.Get("Range"); {
			case r.Method == http.MethodHead:
				if wholes.Load() > 0 { // a revalidation before that would be a change
					server = heads.Add(1) % 2
				}
			case span == "":
				server = wholes.Add(1) % 2
			case span != originSpan(0, size):
				server = 1
			}
			w.Header().Set("ETag", []string{`"0"`, `"1"`}[server])
			http.ServeContent(w, r, "a.bin", time.Unix(1e9, 0), bytes.NewReader(copies[server]))
		})
		r, err := o.client.Open(testContext(o), "o/a")
		if err != nil {
			o.Fatal(err)
		}
		if got, err := io.ReadAll(r); err != nil || !bytes.Equal(got, copies[0]) {
			o.Fatalf("%d bytes, %v", len(got), err)
		}
		etag, before := o.etag(0, "a"), heads.Load()
		eventually(o, "both servers have been asked again", func() bool { return o.etag(0, "a") != etag || heads.Load() >= before+3 })
		o.givesEverywhere("a", copies[0])
		if o.etag(0, "a") != etag || wholes.Load() != 2 {
			o.Errorf("the ETag went from %s to %s, with %d plain GETs", etag, o.etag(0, "a"), wholes.Load())
		}
	})
}

func TestOriginServersThatDisagreeOnAnObjectLargerThanTheCache(t *testing.T) {
	originEach(t, func(cfg *Config) { originNoDisk(cfg); cfg.Memory.Size = 12 * mib }, func(o *originRig) {
		copies := [][]byte{o.publish("copy0", 37*mib), o.publish("copy1", 37*mib)}
		var gets atomic.Int64
		o.behave(func(w http.ResponseWriter, r *http.Request, _ http.HandlerFunc) {
			var server int64
			if r.Method == http.MethodGet && gets.Add(1) < 4 {
				server = 1
			}
			w.Header().Set("ETag", []string{`"0"`, `"1"`}[server])
			http.ServeContent(w, r, "a.bin", time.Time{}, bytes.NewReader(copies[server]))
		})
		o.etag(0, "a")
		o.gives(0, "a", copies[0], 5*mib, 10)
	})
}

func TestOriginObjectWithoutALengthIsRevalidated(t *testing.T) {
	originEach(t, originWithTTL, func(o *originRig) {
		o.behave(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			originIgnoresRange(originReheader{w, func(h http.Header) { h.Del("Content-Length") }}, r, serve)
		})
		data := o.publish("a", mib)
		o.gives(0, "a", data, 0, -1)
		etag, heads, gets := o.etag(0, "a"), len(o.asked(http.MethodHead, "a")), len(o.asked(http.MethodGet, "a"))
		eventually(o, "the origin is asked again", func() bool {
			o.givesEverywhere("a", data)
			return len(o.asked(http.MethodHead, "a")) > heads
		})
		if more := len(o.asked(http.MethodGet, "a")) - gets; more > 0 {
			o.Errorf("revalidation took %d GETs", more)
		}
		data = o.publish("a", mib)
		eventually(o, "the change is seen", func() bool { return o.etag(0, "a") != etag })
		o.givesEverywhere("a", data)
	})
}

func TestOriginPathsKeepTheirEncodedSlashes(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		o.behave(func(w http.ResponseWriter, r *http.Request, _ http.HandlerFunc) {
			http.ServeContent(w, r, "a.txt", time.Time{}, strings.NewReader(r.RequestURI))
		})
		for _, c := range []struct{ path, key, want string }{
			{"o/refs/pr/4", "o/refs/pr/4", "refs/pr/4"},
			{"o/refs%2Fpr%2f4", "o/refs/.%2Fpr/.%2F4", "refs%2Fpr%2F4"},
			{"o/refs%252Fpr%2F4", "o/refs%2Fpr/.%2F4", "refs%252Fpr%2F4"},
			{"o/refs%252Fpr%252F4", "o/refs%2Fpr%2F4", "refs%252Fpr%252F4"},
			{"o%2Frefs%2Fpr%2F5", "o/refs/pr/5", "refs/pr/5"},
			{"o/./Packages", "o/./Packages", "Packages"},
		} {
			byHTTP := o.nodes[0].expect(http.StatusOK, http.MethodGet, "/cache/"+c.path, nil).body
			byKey, err := o.client.Get(testContext(o), c.key)
			if gets := len(o.asked(http.MethodGet, c.want)); string(byHTTP) != "/bucket/"+c.want || !bytes.Equal(byKey, byHTTP) || gets != 1 {
				o.Errorf("%s gives %s, and its key %s, %v, in %d GETs", c.path, byHTTP, byKey, err, gets)
			}
		}
	})
}
