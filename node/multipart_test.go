package node

import (
	"log/slog"
	"testing"
	"time"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/node/internal/reserved"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// While a part is being added, a request may find the upload's log at an owner that has the
// part, and then read it from one that has not.
func TestPartsFromAnOwnerThatIsBehind(t *testing.T) {
	t.Parallel()
	n := startCluster(t, 1, func(*Config) {})[0]
	c := coordinator.New(coordinator.Options{
		Store: n.store, Cluster: n.cluster, Pools: make([]coordinator.Pool, 1), Timeout: time.Minute, Logger: slog.New(slog.DiscardHandler),
	})
	defer c.Close()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ctx, k := testContext(t), n.store.Key([]byte("k"))
	id, err := c.BeginMultipart(ctx, k, wire.Extras{}, 0, time.Hour)
	must(err)
	log := n.store.Key(reserved.Key(k.Bytes(), id))
	account := governor.New(1, n.store.Budget()).Open(func() {})
	defer account.Close()
	held := account.NewReservation()
	defer held.Set(0)
	var versions [][]byte
	var m *coordinator.Multipart
	for number := range uint16(3) {
		m, err = c.OpenMultipart(ctx, k, id)
		must(err)
		e, err := n.cluster.Lookup(ctx, log, store.LookupOptions{Whole: true})
		must(err)
		versions = append(versions, e.Tail)
		must(m.AddPart(ctx, &held, &coordinator.Part{Number: number + 1}, new(wire.Descriptor), time.Hour))
	}
	for count, older := range versions[:2] {
		_, err := c.Put(ctx, log, &wire.Put{Key: log.Bytes()}, &wire.Descriptor{Size: uint64(len(older)), Tail: older})
		must(err)
		if parts, err := m.Parts(ctx); err != nil || len(parts) != count {
			t.Errorf("got %d parts and the error %v, want %d", len(parts), err, count)
		}
	}
}
