package origin

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"sync/atomic"
	"testing"
	"time"
)

// hub redirects to a content server, whose addresses can be made to expire.
type modelHub struct {
	*Origin
	lookups, signature atomic.Int64
	limited            atomic.Bool
}

func newHub(t *testing.T, expired http.HandlerFunc) *modelHub {
	h := new(modelHub)
	content := serve(t, expecting(t, false, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != fmt.Sprint("/", h.signature.Load()) {
			expired(w, r)
			return
		}
		tagged()(w, r)
	}))
	h.Origin = open(t, withSecrets(serve(t, func(w http.ResponseWriter, r *http.Request) {
		h.lookups.Add(1)
		if h.limited.Load() {
			canned(http.StatusTooManyRequests, nil, "RateLimit", `"resolvers";r=0;t=200`)(w, r)
			return
		}
		redirect(fmt.Sprint(content.URL, "/", h.signature.Load()))(w, r)
	})))
	return h
}

func (h *modelHub) wantLookups(t *testing.T, want int64) {
	t.Helper()
	if got := h.lookups.Load(); got != want {
		t.Errorf("%d look-ups, want %d", got, want)
	}
}

func TestARedirectIsReusedUntilItIsRefused(t *testing.T) {
	for name, expired := range map[string]http.HandlerFunc{
		"403":            canned(http.StatusForbidden, nil),
		"404":            canned(http.StatusNotFound, nil),
		"503":            canned(http.StatusServiceUnavailable, nil),
		"a reset":        reset,
		"another object": file([]byte("expired"), "ETag", `"2"`),
	} {
		t.Run(name, func(t *testing.T) {
			h := newHub(t, expired)
			obj := stat(t, h.Origin)
			for round := range int64(3) {
				wantRange(t, h.Origin, obj, 0, 10)
				wantRange(t, h.Origin, obj, 10, 10)
				h.wantLookups(t, 1+round)
				h.signature.Add(1)
			}
			stat(t, h.Origin)
			h.wantLookups(t, 4)
		})
	}
}

func TestRememberedRedirectsAreBounded(t *testing.T) {
	var r redirects
	u := &url.URL{Path: "/a"}
	for i := range 2 * maxTargets {
		r.remember(versionOf(u, []byte(strconv.Itoa(i))), &reply{target: target{url: u}, redirected: true})
	}
	if len(r.targets) != maxTargets {
		t.Errorf("%d are remembered", len(r.targets))
	}
}

func TestAUsedUpQuotaHoldsBackOnlyLookups(t *testing.T) {
	h := newHub(t, reset)
	obj := stat(t, h.Origin)
	h.limited.Store(true)
	for _, name := range []string{"b", "c"} {
		_, err := h.Stat(t.Context(), []byte(name))
		wantError(t, err, ErrFailed, "429", "a wait of 3m20s")
	}
	if left := time.Until(h.state.wait.until); left <= DefaultTimeout {
		t.Errorf("the origin will be asked again in %v", left)
	}
	wantRange(t, h.Origin, obj, 0, 10)
	h.wantLookups(t, 2)
}

func TestAShortQuotaWaitIsSatOut(t *testing.T) {
	t.Parallel()
	o := originOf(t, inTurn(canned(http.StatusTooManyRequests, nil, "RateLimit", `"api";r=0;t=1`), tagged()))
	start := time.Now()
	stat(t, o)
	if time.Since(start) < time.Second {
		t.Errorf("tried again after %v", time.Since(start))
	}
}

func TestQuotaWait(t *testing.T) {
	for field, want := range map[string]time.Duration{
		`"a";r=0;t=55`:                 55,
		`"a"; t=7`:                     7,
		`"a";r=9;t=300, "b";r=0;t=4`:   4,
		`"a";r=0;t=3, "b";t=8;r=0`:     8,
		`"a;t=99,\";t=98";r=0;t=2`:     2,
		`"a";r=0;t=-1`:                 0,
		`"a";r=0;t=999999999999999999`: 1<<32 - 1,
		``:                             0,
	} {
		if got := quotaWait(http.Header{"Ratelimit": {field}}); got != want*time.Second {
			t.Errorf("%s gives %v", field, got)
		}
	}
}

// mirrors answers as each of count servers in turn, each with an ETag of its own.
func mirrors(count int64, format string) http.HandlerFunc {
	var turn atomic.Int64
	return func(w http.ResponseWriter, r *http.Request) {
		file(content(), "ETag", fmt.Sprintf(format, turn.Add(1)%count), "Last-Modified", longAgo)(w, r)
	}
}

func TestServersThatDisagreeGiveNoRanges(t *testing.T) {
	for _, format := range []string{`"%d"`, `W/"%d"`} {
		for _, count := range []int64{2, 5, 1000} {
			o := originOf(t, mirrors(count, format))
			known := stat(t, o)
			got, err := readRange(t, o, known, 10, 10)
			if !errors.Is(err, ErrNoRanges) || got != nil {
				t.Errorf("%d servers with %s: got %q, %v", count, format, got, err)
			}
			var whole Object
			err = withWhole(t, o, known, func(obj Object, body io.Reader) error {
				whole = obj
				_, err := io.Copy(io.Discard, body)
				return err
			})
			if err != nil || whole.Confirms(known.Validator) != (count < mirrorTries) {
				t.Errorf("%d servers with %s: the whole is %q after %q, %v", count, format, whole.Validator, known.Validator, err)
			}
			known.Ranges = false
			again, err := o.Revalidate(t.Context(), []byte("a"), known)
			if err != nil || again.Confirms(known.Validator) != (count < mirrorTries) {
				t.Errorf("%d servers with %s: revalidation gives %q after %q, %v", count, format, again.Validator, known.Validator, err)
			}
		}
	}
}

func TestAChangedWeakTagIsAChange(t *testing.T) {
	weak := func(tag string) http.HandlerFunc { return file(content(), "ETag", tag, "Last-Modified", longAgo) }
	o := originOf(t, inTurn(weak(`W/"1"`), weak(`W/"2"`)))
	old := stat(t, o)
	if got, err := readRange(t, o, old, 10, 10); !errors.Is(err, ErrChanged) || got != nil {
		t.Errorf("got %q, %v", got, err)
	}
	now := stat(t, o)
	if now.Confirms(old.Validator) {
		t.Error("the new tag confirms the old")
	}
	// A directory may hold a validator that has only the date.
	for date, want := range map[string]bool{longAgo: true, aDayOn: false} {
		if now.Confirms([]byte("M"+date+"\n")) != want {
			t.Errorf("the date %s: want %v", date, want)
		}
	}
}

func TestAHostHeaderDoesNotSteerAProxy(t *testing.T) {
	const path = "/bucket/a%2Fb?sig=1"
	behind := serve(t, reset).URL
	moved := func(w http.ResponseWriter, r *http.Request) {
		if r.RequestURI != behind+path {
			t.Errorf("the proxy is asked for %s", r.RequestURI)
		}
		redirect("c")(w, r)
	}
	proxy, err := url.Parse(serve(t, inTurn(moved, func(w http.ResponseWriter, r *http.Request) {
		if r.RequestURI != behind+"/bucket/c" {
			t.Errorf("after a redirect, the proxy is asked for %s", r.RequestURI)
		}
		tagged()(w, r)
	})).URL)
	if err != nil {
		t.Fatal(err)
	}
	o := open(t, Options{URL: behind + "/bucket/?sig=1", Headers: map[string]string{"Host": "virtual"}})
	o.transport.Proxy = http.ProxyURL(proxy)
	if _, err := o.Stat(t.Context(), []byte("a"+EncodedSlash+"b")); err != nil {
		t.Error(err)
	}
}
