package telemetry

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/elcache/elcache/node/internal/auth"
)

func TestTheDisksFieldsAreTheDocumentedOnes(t *testing.T) {
	text, err := json.Marshal(DiskStats{})
	if err != nil {
		t.Fatal(err)
	}
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(text, &fields); err != nil {
		t.Fatal(err)
	}
	want := []string{
		"corruptions", "direct_io", "entries", "errors", "evictions", "io_uring", "read_bytes", "size_bytes", "used_bytes",
		"withheld_bytes", "writes_failed", "writes_refused", "written_bytes",
	}
	if got := slices.Sorted(maps.Keys(fields)); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestTopHidesNamesThatMayBeOfAClosedPool(t *testing.T) {
	guard := auth.NewGuard(auth.Secrets{Pools: []auth.Pool{{Prefix: "a/closed/", Tokens: auth.Tokens{Read: []string{"token"}}}}})
	// The second name may be a key that was cut short.
	list := []nameRate{{[]byte("a/closed/k"), 3}, {[]byte("a/clo"), 2}, {[]byte("a/open/k"), 1}}
	if got := visible(guard.Anonymous(), list); !slices.Equal(got, []HotName{{"a/open/k", 1}}) {
		t.Errorf("without a token: %v", got)
	}
	grant, err := guard.Token("token")
	if got := visible(grant, list); err != nil || len(got) != len(list) {
		t.Errorf("with the pool's token: %v, %v", got, err)
	}
}

func TestTopAddsTheNodesRates(t *testing.T) {
	sum := merge([]nameRate{{[]byte("a"), 3}, {[]byte("b"), 2}}, []nameRate{{[]byte("b"), 2}, {[]byte("c"), 1}})
	if got := visible(auth.Peer(), sum); !slices.Equal(got, []HotName{{"b", 4}, {"a", 3}, {"c", 1}}) {
		t.Errorf("got %v", got)
	}
}

func TestTheHistoryKeepsTheLastFiveMinutes(t *testing.T) {
	var h history
	for uptime := time.Duration(0); uptime <= time.Hour; uptime += tickInterval {
		h.add(reading{uptime: uptime})
	}
	kept := h.last(2 * readingsKept)
	if first, last := kept[0].uptime, kept[len(kept)-1].uptime; first != 55*time.Minute || last != time.Hour {
		t.Errorf("it runs from %v to %v", first, last)
	}
}

func TestAnOriginCannotMakeEndlessErrorCodes(t *testing.T) {
	var s S3Requests
	for i := range maxS3Codes + 50 {
		s.Failed(fmt.Sprint("Code", i))
	}
	s.Failed("Code0")
	if got := s.stats().Errors; got["other"] != 50 || got["Code0"] != 2 {
		t.Errorf("other is %d, and Code0 is %d", got["other"], got["Code0"])
	}
}
