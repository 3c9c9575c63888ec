package e2e

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

// originNode returns a node whose keys under o/ are read through from serve.
func originNode(t *testing.T, serve http.HandlerFunc) *daemon {
	origin := httptest.NewServer(serve)
	t.Cleanup(origin.Close)
	return startDaemon(t, configFile(t, fmt.Sprintf("[[pool]]\nprefix = 'o/'\norigin = %q\n", origin.URL))...)
}

func TestLimitsReadersThatGiveUpOnAnOriginLeaveLittleBehind(t *testing.T) {
	d := originNode(t, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	var readers sync.WaitGroup
	for reader := range 50 {
		readers.Go(func() {
			for i := range 20 {
				ctx, cancel := context.WithTimeout(t.Context(), 30*time.Millisecond)
				req, _ := http.NewRequestWithContext(ctx, http.MethodGet, fmt.Sprintf("http://%s/cache/o/%d-%d", d.http, reader, i), nil) // the URL is valid
				if resp, err := web.Do(req); err == nil {
					t.Errorf("status %d, %v", resp.StatusCode, resp.Body.Close())
				}
				cancel()
			}
		})
	}
	readers.Wait()
	eventually(t, "their connections are gone", func() bool { return d.stats().Connections.Open < 5 })
	if left := d.stats().Node.Goroutines; left > 400 {
		t.Errorf("1,000 reads have left %d goroutines", left)
	}
}

func TestLimitsDeepPipelineOfSmallObjectsFromAnOrigin(t *testing.T) {
	t.Parallel()
	const count = 1000
	object := randomBytes(1, 60*kib)
	d := originNode(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `"1"`)
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(object))
	})
	var requests []byte
	for i := range count {
		requests = append(requests, limitsGet(fmt.Sprint("o/", i), 0)...)
	}
	crowd := newStalledClients(t)
	for round := range 2 {
		crowd.add(d.addr, requests)
		limitsReadReplies(t, crowd.conns[round], count, wire.TypeGet)
	}
}

func limitsReadReplies(t *testing.T, c net.Conn, count int, to wire.Type) {
	t.Helper()
	err, head := c.SetDeadline(time.Now().Add(2*time.Minute)), make([]byte, wire.HeaderSize)
	for i := range count {
		var h wire.Header
		if err == nil {
			_, err = io.ReadFull(c, head)
		}
		if err == nil && h.Parse(head) == nil {
			_, err = io.CopyN(io.Discard, c, int64(h.Length))
		}
		if err != nil || h.Type != to.Reply() {
			t.Fatalf("reply %d has type %#x: %v", i, h.Type, err)
		}
	}
}

func TestLimitsReportsOfManyPools(t *testing.T) {
	t.Parallel()
	var pools strings.Builder
	for i := range 200 {
		fmt.Fprintf(&pools, "[[pool]]\nprefix = 'p%d/'\n", i)
	}
	d, crowd := startDaemon(t, configFile(t, pools.String())...), newStalledClients(t)
	crowd.add(d.addr, bytes.Repeat(limitsFrame(wire.TypeStats, nil, 0), 1000))
	limitsReadReplies(t, crowd.conns[0], 1000, wire.TypeStats)
}
