package httpserver

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/node/internal/accesslog"
	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/node/internal/telemetry"
	"github.com/elcache/elcache/node/internal/transfers"
	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/wire"
)

// bare is a front end that has nothing, and panics on one path.
type bare struct{}

func (bare) Serve(x *Exchange) {
	if x.Request.URL.Path == "/panic" {
		panic("as asked")
	}
	x.Response.WriteHeader(http.StatusNotFound)
}
func (bare) Probe(string) Answer { return Answer{} }
func (bare) Overloaded(reason string) Answer {
	return Answer{http.StatusServiceUnavailable, "text/plain", reason}
}

// startBare starts a server for bare. The rest of its behaviour is tested through whole nodes, in package node.
func startBare(t *testing.T) (s *Server, address string) {
	return startFrontend(t, bare{}, time.Hour, time.Hour)
}

func startFrontend(t *testing.T, front Frontend, idle, stall time.Duration) (s *Server, address string) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	s = Start(Options{
		Governor: governor.New(10, budget.New(0)), Requests: telemetry.NewRequests(1), Transfers: transfers.NewTracker(), AccessLog: new(accesslog.Log),
		IdleTimeout: idle, StallTimeout: stall, Logger: slog.New(slog.DiscardHandler),
	}, front, l)
	t.Cleanup(func() {
		ctx, cancel := context.WithCancel(context.Background())
		cancel()
		if err := s.Close(ctx); err != nil {
			t.Error(err)
		}
	})
	return s, l.Addr().String()
}

func TestPanicCostsOneConnection(t *testing.T) {
	s, address := startBare(t)
	get := func(path string) error {
		resp, err := http.Get("http://" + address + path)
		if err != nil {
			return err
		}
		return resp.Body.Close()
	}
	if err := get("/panic"); err == nil {
		t.Error("a request that panicked was answered")
	}
	if err := get("/nowhere"); err != nil {
		t.Errorf("the next request got %v", err)
	}
	if got := s.Requests.Panics.Load(); got != 1 {
		t.Errorf("%d panics were counted", got)
	}
}

func TestAnEmptyBodyIsInvitedToo(t *testing.T) {
	_, address := startBare(t)
	client, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close() //nolint:errcheck // the server has closed it
	_, err = io.WriteString(client, "PUT /k HTTP/1.1\r\nHost: localhost\r\nContent-Length: 0\r\nExpect: 100-continue\r\nConnection: close\r\n\r\n")
	reply, readErr := io.ReadAll(client)
	if err := errors.Join(err, readErr); err != nil || !strings.HasPrefix(string(reply), "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 404 ") {
		t.Errorf("got %q, %v", reply, err)
	}
}

// overdrawn is the most that connections can hold of the smallest budget.
const overdrawn = 12 << 20 * 11 / 8

// net/http overlooks a read error between two fields, and reads on.
func TestHeaderThatLostBytesIsNeverServed(t *testing.T) {
	s, address := startBare(t)
	client, err := net.Dial("tcp", address)
	err = errors.Join(err, client.SetDeadline(time.Now().Add(time.Minute)))
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close() //nolint:errcheck // the server has closed it
	for s.Governor.Budget.Connections.Used() == 0 {
		time.Sleep(time.Millisecond)
	}
	// It leaves room for a few fields, and is never the idlest.
	s.Governor.OpenPeer(func() {}).ChargeBuffers(overdrawn - 100<<10)
	request := "GET /nowhere HTTP/1.1\r\nHost: localhost\r\n"
	request += "A: " + strings.Repeat("b", 4096-len(request)-5) + "\r\n"
	request += strings.Repeat("A:\r\n", 1024) + "\r\n"
	if _, err := io.WriteString(client, request); err != nil {
		t.Fatal(err)
	}
	if reply, err := io.ReadAll(io.LimitReader(client, 12)); len(reply) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("the connection was kept: %q, %v", reply, err)
	}
}

func TestConnectionsTakeTurnsWhenMemoryIsShort(t *testing.T) {
	s, address := startBare(t)
	for _, short := range []bool{false, true} {
		if short {
			s.Governor.Open(func() {}).ChargeBuffers(11 << 20)
		}
		resp, err := http.Get("http://" + address + "/nowhere")
		if err != nil {
			t.Fatal(err)
		}
		if err := resp.Body.Close(); err != nil || resp.Close != short {
			t.Errorf("memory is short: %v; the connection ends: %v, %v", short, resp.Close, err)
		}
	}
}

func TestHeaderBehindAnotherRequestIsCharged(t *testing.T) {
	g := governor.New(10, budget.New(0))
	g.OpenPeer(func() {}).ChargeBuffers(overdrawn - 50<<10)
	c := &conn{account: g.Open(func() {})}
	if c.chargeParsed(&http.Request{Header: http.Header{"A": make([]string, 1000)}}) {
		t.Error("a thousand fields were taken to fit in 50 KiB")
	}
}

func TestMetadataInAnswersIsBounded(t *testing.T) {
	s, _ := startBare(t)
	c, answers := &conn{account: s.Governor.Open(func() {})}, 0
	for answers < 1000 && c.chargeMetadata(wire.MaxUserNames, wire.MaxMetadata) {
		answers++
	}
	if answers == 0 || answers == 1000 {
		t.Errorf("%d answers with the most metadata are admitted", answers)
	}
}

func FuzzRange(f *testing.F) {
	for _, seed := range []string{"bytes=0-1", "bytes=-5,7-", "bytes=9-1", "bytes=99999999999999999999-", "x"} {
		f.Add(seed, uint64(10))
	}
	f.Fuzz(func(t *testing.T, field string, size uint64) {
		size %= 1<<40 + 1
		ranges, err := ParseRanges(field, size)
		var total uint64
		for _, r := range ranges {
			total += r.Length
			if err != nil || r.Length == 0 || r.Offset >= size || r.Length > size-r.Offset || total > size {
				t.Fatalf("%q of %d bytes gave %v, %v", field, size, ranges, err)
			}
		}
	})
}
