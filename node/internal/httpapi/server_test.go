package httpapi

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/elcache/elcache/node/internal/httpserver"
	"github.com/elcache/elcache/node/internal/telemetry"
	"github.com/elcache/elcache/wire"
)

func FuzzTags(f *testing.F) {
	for _, seed := range []string{`"7"`, `W/"7", "08"`, `*`, `"18446744073709551615",,x`} {
		f.Add(seed, true)
	}
	f.Fuzz(func(t *testing.T, field string, weak bool) {
		for _, version := range versionsIn([]string{field}, weak) {
			if named := map[bool]string{true: "*", false: etag(version)}[version == wire.AnyVersion]; version != foreignVersion && !strings.Contains(field, named) {
				t.Fatalf("%q does not name %d", field, version)
			}
		}
	})
}

func TestOnlyAWriteThatWasNotMadeInvitesARepeat(t *testing.T) {
	for reason, want := range map[wire.Reason][2]string{wire.ReasonNotApplied: {"1", ""}, wire.ReasonInDoubt: {"", "unknown"}} {
		w := httptest.NewRecorder()
		x := &exchange{frontend: new(frontend), Exchange: &httpserver.Exchange{Response: w}, w: w}
		x.Requests = telemetry.NewRequests(1)
		x.fail(&wire.Error{Code: wire.CodeUnavailable, Reason: reason})
		got := [2]string{w.Header().Get("Retry-After"), w.Header().Get("X-ElCache-Outcome")}
		if w.Code != http.StatusServiceUnavailable || got != want {
			t.Errorf("reason %d gives %d with the Retry-After and outcome %q, want 503 and %q", reason, w.Code, got, want)
		}
	}
}
