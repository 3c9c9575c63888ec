package node

import (
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/wire"
)

// BenchmarkThousandMembers has one real node hear of 999 silent members. Each round
// has one of them leave, and times requests until the new ring is out, and then /cluster.
func BenchmarkThousandMembers(b *testing.B) {
	cfg := testConfig(b)
	cfg.Cluster.GossipInterval, cfg.Cluster.FailureTimeout = time.Minute, time.Hour
	cfg.Logger = slog.New(slog.DiscardHandler)
	n := startNode(b, cfg)
	eventually(b, "the node is ready", n.Ready)
	const keys = 20000
	for i := range keys {
		n.expect(http.StatusCreated, http.MethodPut, fmt.Sprint("/cache/k", i), []byte("value"))
	}

	list := n.cluster.Members()
	list.From, list.Members = 1, nil
	for id := range wire.NodeID(999) {
		silent, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			b.Fatal(err)
		}
		defer silent.Close() //nolint:errcheck // it never accepts
		list.Members = append(list.Members, wire.Member{ID: id + 1, Address: silent.Addr().String(), State: wire.StateActive, Incarnation: 1})
	}
	conn, err := transport.Dial(b.Context(), n.Addr(), transport.Options{})
	if err != nil {
		b.Fatal(err)
	}
	defer conn.Close() //nolint:errcheck // nothing is in flight
	gossip := func() {
		if err := conn.Send(b.Context(), wire.TypeGossipPush, list.Append(nil)); err != nil {
			b.Fatal(err)
		}
	}
	gossip()
	eventually(b, "all members are known", func() bool { return n.cluster.View().Size() == 1000 })
	owned := 0
	for !n.cluster.View().Owns(wire.KeyPoint(fmt.Append(nil, "k", owned))) {
		owned++
	}

	timed := func(path string) time.Duration {
		began := time.Now()
		n.expect(http.StatusOK, http.MethodGet, path, nil)
		return time.Since(began)
	}
	var slowestGet, slowestList time.Duration
	for live := 999; b.Loop() && live > 1; live-- {
		list.Members[live-1].State = wire.StateLeft
		gossip()
		for n.cluster.View().Size() > live {
			slowestGet = max(slowestGet, timed(fmt.Sprint("/cache/k", owned)))
		}
		slowestList = max(slowestList, timed("/cluster"))
	}
	b.ReportMetric(slowestGet.Seconds()*1000, "ms-slowest-get")
	b.ReportMetric(slowestList.Seconds()*1000, "ms-slowest-cluster")
}
