package s3api

import (
	"encoding/xml"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/httpserver"
)

func FuzzHost(f *testing.F) {
	for _, seed := range []string{"a.b.localhost:9000", "[::1]:1", "own.x", "B.cache.example.", ".localhost", "..", ""} {
		f.Add(seed)
	}
	front := &frontend{buckets: []string{"own"}}
	front.Hosts = []string{"cache.example"}
	f.Fuzz(func(t *testing.T, field string) {
		bucket, trusted := front.hostedBucket(field)
		host := httpserver.HostName(field)
		known := strings.HasSuffix("."+host, ".localhost") || strings.HasSuffix("."+host, ".cache.example")
		if (trusted && !known) || (bucket != "" && !strings.HasPrefix(host, bucket+".")) || (!trusted && bucket != "" && bucket != "own") {
			t.Fatalf("%q gave the bucket %q, trusted: %v", field, bucket, trusted)
		}
	})
}

func FuzzListQuery(f *testing.F) {
	for _, seed := range []string{"list-type=2&continuation-token=YS9i&max-keys=7", "marker=a&prefix=%00&delimiter=/", "max-keys=99999999999"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		query, _ := url.ParseQuery(text) // what it could read will do
		q, err := parseListQuery(query)
		if err != nil {
			if translate(err).status != http.StatusBadRequest {
				t.Fatalf("%q gave %v", text, err)
			}
			return
		}
		again, err := parseToken(url.Values{"continuation-token": {tokenFor(q.after)}})
		if q.limit < 0 || q.limit > coordinator.MaxKeyPage || err != nil || again != q.after {
			t.Fatalf("%q gave %+v, whose token gives %q, %v", text, q, again, err)
		}
	})
}

// A client reads the very name from a listing, or the listing fails.
func FuzzListedName(f *testing.F) {
	for _, seed := range []string{"a b+c/%", "]]><&\r\n", "\x00", "\xff", "\uffff", "\ufffd"} {
		f.Add(seed, false)
		f.Add(seed, true)
	}
	f.Fuzz(func(t *testing.T, name string, urlEncoded bool) {
		names := nameEncoder{urlEncoded: urlEncoded}
		document, err := xml.Marshal(commonPrefix{names.encode(name)})
		var read commonPrefix
		if err == nil {
			err = xml.Unmarshal(document, &read)
		}
		if err == nil && urlEncoded {
			read.Prefix, err = url.QueryUnescape(read.Prefix)
		}
		if err != nil || (read.Prefix == name) != (names.err == nil) {
			t.Fatalf("%q is read as %q, %v; the listing's error is %v", name, read.Prefix, err, names.err)
		}
	})
}

func FuzzRangeAndTags(f *testing.F) {
	for _, seed := range []string{"bytes=0-1", "bytes=-5,7-", "bytes=9-1", `W/"a", *`, versionTag(7)} {
		f.Add(seed, uint64(7))
	}
	f.Fuzz(func(t *testing.T, field string, number uint64) {
		size := number % (1 << 40)
		if span, err := selectRange(field, size); span.Offset+span.Length > size || span.Offset > size || (err != nil && translate(err).code != "InvalidRange") {
			t.Fatalf("%q of %d bytes gave %v, %v", field, size, span, err)
		}
		tag := versionTag(number)
		if !hasTag([]string{tag}, tag, false) || hasTag([]string{versionTag(number + 1)}, tag, true) {
			t.Fatalf("%s does not name its own version alone", tag)
		}
		if hasTag([]string{field}, tag, true) && !strings.Contains(field, "*") && !strings.Contains(field, strings.Trim(tag, `"`)) {
			t.Fatalf("%q does not name %s", field, tag)
		}
	})
}
