package httpapi

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/node/internal/telemetry"
)

// A server with no store panics on every request for a value. The rest of its
// behaviour is tested through whole nodes, in package node.
func TestPanicCostsOneConnection(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	requests := telemetry.NewRequests(1)
	s := Start(Options{
		Governor: governor.New(10, 0), Guard: new(auth.Guard), Reporter: &telemetry.Reporter{Requests: requests},
		IdleTimeout: time.Minute, StallTimeout: time.Minute, Logger: slog.New(slog.DiscardHandler),
	}, l)
	get := func(path string) error {
		resp, err := http.Get("http://" + l.Addr().String() + path)
		if err != nil {
			return err
		}
		return resp.Body.Close()
	}
	if err := get("/cache/k"); err == nil {
		t.Error("a request that panicked was answered")
	}
	if err := get("/nowhere"); err != nil {
		t.Errorf("the next request got %v", err)
	}
	if err := s.Close(context.Background()); err != nil || requests.Panics.Load() != 1 {
		t.Errorf("%d panics were counted; closing: %v", requests.Panics.Load(), err)
	}
}

func FuzzRange(f *testing.F) {
	for _, seed := range []string{"bytes=0-1", "bytes=-5,7-", "bytes=9-1", "bytes=99999999999999999999-", "x"} {
		f.Add(seed, uint64(10))
	}
	f.Fuzz(func(t *testing.T, field string, size uint64) {
		size %= 1<<40 + 1
		ranges, err := parseRanges(field, size)
		var total uint64
		for _, r := range ranges {
			if total += r.Length; err != nil || r.Length == 0 || r.Offset >= size || r.Length > size-r.Offset || total > size {
				t.Fatalf("%q of %d bytes gave %v, %v", field, size, ranges, err)
			}
		}
	})
}
