package metaheader

import (
	"net/http"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

func TestOfOriginKeepsWhatCanBeStored(t *testing.T) {
	long := strings.Repeat("x", wire.MaxUserMetadata)
	for _, c := range []struct {
		header http.Header
		want   wire.Metadata
	}{
		{
			http.Header{
				"Etag": {`W/"a"`}, "Last-Modified": {"Sun, 09 Sep 2001 01:46:40 GMT"}, "Content-Encoding": {"gzip", "br"},
				"Cache-Control": {"public", "max-age=1"}, "X-Amz-Meta-Mtime": {"5"}, "Set-Cookie": {"a=b"},
			},
			wire.Metadata{
				ETag: `W/"a"`, Modified: time.Unix(1e9, 0).UTC(), ContentEncoding: "gzip, br", CacheControl: "public, max-age=1",
				User: map[string]string{"mtime": "5"},
			},
		},
		{http.Header{"Content-Encoding": {"Identity"}, "Last-Modified": {"Thu, 01 Jan 1970 00:00:00 GMT"}}, wire.Metadata{}},
		{http.Header{"Content-Encoding": {"gzip"}, "Content-Disposition": {long}, "X-Elcache-Meta-A": {long}}, wire.Metadata{ContentEncoding: "gzip"}},
	} {
		if got := OfOrigin(c.header); !reflect.DeepEqual(got, c.want) {
			t.Errorf("%.40v gave %.40v", c.header, got)
		}
	}
}

func TestDatedNeverLetsAnOldDateValidateAChange(t *testing.T) {
	const none, now = 0, 900_000
	at := func(ms int64) (m wire.Metadata) {
		if ms != none {
			m.Modified = time.UnixMilli(ms).UTC()
		}
		return m
	}
	for name, c := range map[string]struct {
		given, earlier int64
		same           bool
		want           int64
	}{
		"first seen":                  {5000, none, false, 5000},
		"confirmed":                   {5000, 5000, true, 5000},
		"changed":                     {6000, 5000, false, 6000},
		"changed within its second":   {5000, 5000, false, 6000},
		"and then confirmed":          {5000, 6000, true, 6000},
		"rolled back":                 {2000, 5000, false, 6000},
		"without a date":              {none, none, false, now + 1},
		"confirmed without a date":    {none, 5001, true, 5001},
		"changed without a date":      {none, 5001, false, now + 1},
		"cached before it had a date": {5000, none, true, 5000},
	} {
		earlier := at(c.earlier)
		var got wire.Metadata
		if err := got.Parse(Dated(at(c.given), earlier.Append(nil), c.same, time.UnixMilli(now))); err != nil || got.Modified.UnixMilli() != c.want {
			t.Errorf("%s: got %d, want %d: %v", name, got.Modified.UnixMilli(), c.want, err)
		}
	}
}
