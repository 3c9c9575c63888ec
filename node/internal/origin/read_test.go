package origin

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"net/http"
	"reflect"
	"strings"
	"testing"

	"github.com/elcache/elcache/wire"
)

func TestAnOriginByTheBook(t *testing.T) {
	o := originOf(t, file(content(), "ETag", `"1"`, "Content-Type", "video/mp4"))
	obj := stat(t, o)
	if obj.Size != size || obj.ContentType != "video/mp4" || obj.Validator == nil || !obj.Ranges {
		t.Errorf("got %+v", obj)
	}
	wantCounters(t, o, Counters{Requests: 1})
	for _, r := range [][2]int64{{0, 1}, {size - 1, 1}, {1000, 100_000}, {0, size}, {size, 0}} {
		wantRange(t, o, obj, r[0], r[1])
	}
	if whole := wantAll(t, o, content()); !reflect.DeepEqual(whole, obj) {
		t.Errorf("ReadAll says %+v, and Stat %+v", whole, obj)
	}
	wantCounters(t, o, Counters{Requests: 6, Bytes: 100_002 + 2*size})
	for _, r := range [][2]int64{{-1, 1}, {0, -1}, {size, 1}} {
		_, err := readRange(t, o, obj, r[0], r[1])
		wantError(t, err, wire.CodeBadRequest)
	}
}

func TestAMissingObject(t *testing.T) {
	for _, status := range []int{http.StatusNotFound, http.StatusGone} {
		o := originOf(t, canned(status, []byte("no")))
		_, err := o.Stat(t.Context(), []byte("a"))
		wantError(t, err, wire.CodeNotFound)
		_, _, err = readAll(t, o)
		wantError(t, err, wire.CodeNotFound)
		_, err = readRange(t, o, version1(), 0, 1)
		wantError(t, err, ErrChanged)
		if c := o.Counters(); c.Requests != 3 || c.Errors != 0 {
			t.Errorf("counted %+v", c)
		}
	}
}

func forHead(head, other http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodHead {
			head(w, r)
		} else {
			other(w, r)
		}
	}
}

func TestAnOriginWhoseHeadIsOfNoUse(t *testing.T) {
	for name, head := range map[string]http.HandlerFunc{
		"403":       canned(http.StatusForbidden, nil),
		"405":       canned(http.StatusMethodNotAllowed, nil),
		"501":       canned(http.StatusNotImplemented, nil),
		"no length": canned(http.StatusOK, nil),
		"length 0":  canned(http.StatusOK, nil, "Content-Length", "0"),
	} {
		t.Run(name, func(t *testing.T) {
			o := originOf(t, forHead(head, tagged()))
			obj := stat(t, o)
			if obj.Size != size || !obj.Ranges {
				t.Errorf("got %+v", obj)
			}
			wantRange(t, o, obj, 5, 10)
			wantCounters(t, o, Counters{Requests: 3, Bytes: 10})
		})
	}
}

func TestAnOriginThatIgnoresRanges(t *testing.T) {
	// The body never comes, so a call that read it would time out.
	o := originOf(t, forHead(canned(http.StatusMethodNotAllowed, nil), after(0, ignoring(tagged(), "Range"), hang)))
	obj := stat(t, o)
	if obj.Size != size || obj.Ranges {
		t.Errorf("got %+v", obj)
	}
	_, err := readRange(t, o, obj, 0, size-1)
	wantError(t, err, ErrNoRanges)
	wantCounters(t, o, Counters{Requests: 3})

	wantRange(t, originOf(t, ignoring(tagged(), "Range")), obj, 0, size)
	if stat(t, originOf(t, canned(http.StatusOK, nil, "Content-Length", "1", "Accept-Ranges", "none"))).Ranges {
		t.Error("Accept-Ranges: none went unnoticed")
	}
}

func TestAnEmptyObjectThatAnswers416(t *testing.T) {
	o := originOf(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Range") != "" {
			canned(http.StatusRequestedRangeNotSatisfiable, []byte("<Error/>"), "Content-Type", "application/xml")(w, r)
		} else {
			file(nil, "ETag", `"1"`, "Content-Type", "text/csv")(w, r)
		}
	})
	obj := stat(t, o)
	if obj.Size != 0 || obj.ContentType != "text/csv" || obj.Validator == nil {
		t.Errorf("got %+v", obj)
	}
	wantRange(t, o, obj, 0, 0)
	wantAll(t, o, nil)
}

func TestAnObjectOfUnknownSize(t *testing.T) {
	o := originOf(t, canned(http.StatusOK, content()))
	obj := stat(t, o)
	if obj.Size != -1 || obj.Validator != nil || obj.Ranges {
		t.Errorf("got %+v", obj)
	}
	_, err := readRange(t, o, obj, 0, 1)
	wantError(t, err, ErrNoRanges)
	wantAll(t, o, content())

	// This body ends when the connection does.
	_, got, err := readAll(t, originOf(t, canned(http.StatusOK, content(), "Transfer-Encoding", "identity")))
	wantError(t, err, ErrFailed, "neither a Content-Length nor chunks")
	if got != nil {
		t.Error("consume was called")
	}
}

func TestChoiceOfValidator(t *testing.T) {
	const secondLater, nginxTag = "Mon, 01 Jan 2024 00:00:01 GMT", `"65920080-493e0"`
	for name, c := range map[string]struct {
		headers []string
		want    string // the condition on a range; "none" if there is no exact validator
	}{
		"a strong tag":              {[]string{"ETag", `"1"`, "Last-Modified", longAgo}, `"1"`},
		"a tag without quotes":      {[]string{"ETag", "abc"}, ""},
		"a weak tag":                {[]string{"ETag", `W/"1"`}, "none"},
		"a weak tag and a date":     {[]string{"ETag", `W/"1"`, "Last-Modified", longAgo}, longAgo},
		"a huge tag and a date":     {[]string{"ETag", `"` + strings.Repeat("1", 1024) + `"`, "Last-Modified", longAgo}, longAgo},
		"a date a second old":       {[]string{"Last-Modified", longAgo, "Date", secondLater}, longAgo},
		"a date of this second":     {[]string{"Last-Modified", longAgo, "Date", longAgo}, "none"},
		"a date in the future":      {[]string{"Last-Modified", aDayOn, "Date", longAgo}, "none"},
		"a date in 1970":            {[]string{"Last-Modified", "Thu, 01 Jan 1970 00:00:00 GMT"}, "none"},
		"no date at all":            {[]string{"Last-Modified", "yesterday"}, "none"},
		"a hash of this second":     {[]string{"ETag", `"1"`, "Last-Modified", longAgo, "Date", longAgo}, `"1"`},
		"nginx's tag, a second old": {[]string{"ETag", nginxTag, "Last-Modified", longAgo, "Date", secondLater}, nginxTag},
		"nginx's tag, this second":  {[]string{"ETag", nginxTag, "Last-Modified", longAgo, "Date", longAgo}, "none"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			next := file(content(), c.headers...)
			o := originOf(t, func(w http.ResponseWriter, r *http.Request) {
				if got := r.Header.Get("If-Match") + r.Header.Get("If-Unmodified-Since"); r.Method == http.MethodGet && got != c.want {
					t.Errorf("the condition is %q, want %q", got, c.want)
				}
				next(w, r)
			})
			obj := stat(t, o)
			if !obj.Exact() != (c.want == "none") {
				t.Fatalf("the validator is %q", obj.Validator)
			}
			if obj.Exact() {
				wantRange(t, o, obj, 5, 10)
			}
		})
	}
}

func TestStatWaitsUntilNginxsTagIsSafe(t *testing.T) {
	t.Parallel()
	nginx := func(now string) http.HandlerFunc {
		return file(content(), "ETag", `"65920080-493e0"`, "Last-Modified", longAgo, "Date", now)
	}
	o := originOf(t, inTurn(nginx(longAgo), nginx(aDayOn)))
	wantRange(t, o, stat(t, o), 5, 10)
	wantCounters(t, o, Counters{Requests: 3, Bytes: 10})
}

func TestAnOriginThatRefusesItsOwnDate(t *testing.T) {
	t.Parallel()
	dated := file(content(), "Last-Modified", longAgo)
	o := originOf(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("If-Unmodified-Since") != "" {
			w.WriteHeader(http.StatusPreconditionFailed)
			return
		}
		dated(w, r)
	})
	wantRange(t, o, stat(t, o), 5, 10)
	wantCounters(t, o, Counters{Requests: 3, Bytes: 10})
}

func TestAChangedObject(t *testing.T) {
	retagged, dated, redated := file(content(), "ETag", `"2"`), file(content(), "Last-Modified", longAgo), file(content(), "Last-Modified", aDayOn)
	for name, versions := range map[string][2]http.HandlerFunc{
		"412 for a tag":           {tagged(), retagged},
		"412 for a date":          {dated, redated},
		"If-Match ignored":        {tagged(), ignoring(retagged, "If-Match")},
		"the date ignored":        {dated, ignoring(redated, "If-Unmodified-Since")},
		"all ignored":             {tagged(), ignoring(retagged, "If-Match", "Range")},
		"an older file put back":  {redated, dated},
		"the tag is now weak":     {tagged(), ignoring(file(content(), "ETag", `W/"1"`), "If-Match")},
		"the same tag, resized":   {tagged(), file(content()[1:], "ETag", `"1"`)},
		"the same tag, too short": {tagged(), file(content()[:10], "ETag", `"1"`)},
	} {
		t.Run(name, func(t *testing.T) {
			o := originOf(t, inTurn(versions[:]...))
			got, err := readRange(t, o, stat(t, o), 100, 10)
			if !errors.Is(err, ErrChanged) || got != nil {
				t.Errorf("got %q, %v", got, err)
			}
		})
	}
}

func TestWrongRanges(t *testing.T) {
	partial := func(n int, contentRange string, headers ...string) http.HandlerFunc {
		return canned(http.StatusPartialContent, content()[10:10+n], append(headers, "ETag", `"1"`, "Content-Range", contentRange)...)
	}
	for name, h := range map[string]http.HandlerFunc{
		"another start":      partial(10, "bytes 0-9/300000"),
		"a later end":        partial(11, "bytes 10-20/300000"),
		"backwards":          partial(10, "bytes 19-10/300000"),
		"past the size":      partial(10, "bytes 10-19/15"),
		"another unit":       partial(10, "items 10-19/300000"),
		"several parts":      partial(10, "", "Content-Type", "multipart/byteranges; boundary=x"),
		"a length at odds":   partial(9, "bytes 10-19/300000", "Content-Length", "9"),
		"an overlong body":   partial(11, "bytes 10-19/300000"),
		"compressed for us":  partial(10, "bytes 10-19/300000", "Content-Encoding", "gzip"),
		"a 304 from nowhere": canned(http.StatusNotModified, nil),
	} {
		t.Run(name, func(t *testing.T) {
			o := originOf(t, h)
			got, err := readRange(t, o, version1(), 10, 10)
			wantError(t, err, ErrFailed, o.String())
			if len(got) > 0 {
				t.Errorf("%d bytes got through", len(got))
			}
		})
	}
	wantRange(t, originOf(t, partial(10, "bytes 10-19/*")), version1(), 10, 10)
	_, err := readRange(t, originOf(t, ignoring(file(content()), "If-Match")), version1(), 10, 10)
	wantError(t, err, ErrNoRanges) // nothing says which version that range is of
	_, _, err = readAll(t, originOf(t, partial(10, "bytes 10-19/300000")))
	wantError(t, err, ErrFailed, "206")
}

func TestAnOriginThatCapsItsRanges(t *testing.T) {
	t.Parallel()
	next := tagged()
	o := originOf(t, func(w http.ResponseWriter, r *http.Request) {
		var first, last int
		if _, err := fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last); err != nil {
			t.Error(err)
		}
		r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", first, min(last, first+100_000)))
		next(w, r)
	})
	wantRange(t, o, version1(), 1, size-2)
}

func TestAnObjectStoredCompressed(t *testing.T) {
	var stored bytes.Buffer
	zip := gzip.NewWriter(&stored)
	if _, err := zip.Write(content()); err != nil || zip.Close() != nil {
		t.Fatal("gzip failed")
	}
	next := file(stored.Bytes(), "ETag", `"1"`, "Content-Encoding", "gzip")
	o := originOf(t, func(w http.ResponseWriter, r *http.Request) {
		if got := r.Header.Get("Accept-Encoding"); got != "identity" {
			t.Errorf("Accept-Encoding is %q", got)
		}
		next(w, r)
	})
	wantAll(t, o, stored.Bytes())
	if got, err := readRange(t, o, stat(t, o), 0, 20); err != nil || !bytes.Equal(got, stored.Bytes()[:20]) {
		t.Errorf("got %x, %v", got, err)
	}
}

func TestAnOverlongContentTypeIsDropped(t *testing.T) {
	if obj := stat(t, originOf(t, file(content(), "Content-Type", strings.Repeat("a", 2000)))); obj.ContentType != "" {
		t.Errorf("got %q", obj.ContentType)
	}
}
