package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/elcache/elcache/node/testdata/stalecheck"
	"github.com/elcache/elcache/ring"
	"github.com/elcache/elcache/wire"
)

func endpointsOf(t *testing.T, nodes ...*daemon) (endpoints []stalecheck.Endpoint) {
	for _, d := range nodes {
		elca := &stalecheck.ELCAEndpoint{Address: d.addr}
		t.Cleanup(elca.Close)
		endpoints = append(endpoints, stalecheck.HTTPEndpoint{Client: web, Address: d.http}, elca)
	}
	return endpoints
}

// dataset is values that have all of their copies, and are never written again.
type dataset struct {
	t      *testing.T
	values [][]byte
	bytes  int64
}

func datasetKey(i int) string { return fmt.Sprint("dataset/", i) }

func putDataset(t *testing.T, nodes []*daemon) *dataset {
	s, c := &dataset{t: t}, dial(t, nodes...)
	for i := range scaled(200, 2000) {
		size := 1 + i*37%2000
		if i == 0 {
			size = 5 * mib
		} else if i%2 == 0 {
			size = 65*kib + i
		}
		s.values, s.bytes = append(s.values, randomBytes(uint64(i), size)), s.bytes+int64(size)
		if _, err := c.Put(t.Context(), datasetKey(i), s.values[i]); err != nil {
			t.Fatal(err)
		}
	}
	for _, d := range nodes {
		eventually(t, "the copies are made", func() bool { return d.stats().Cluster.PendingRepair == 0 })
	}
	return s
}

func (s *dataset) hits(ctx context.Context, d stalecheck.Endpoint, i int) bool {
	got, _, err := d.Get(ctx, datasetKey(i))
	if (err != nil || !bytes.Equal(got, s.values[i])) && ctx.Err() == nil {
		s.t.Errorf("%s through %v: %d bytes, want %d; error %v", datasetKey(i), d, len(got), len(s.values[i]), err)
		return false
	}
	return true
}

// verify reads every value once, through the endpoints in turn.
func (s *dataset) verify(endpoints ...stalecheck.Endpoint) {
	for i := range s.values {
		if !s.hits(s.t.Context(), endpoints[i%len(endpoints)], i) {
			s.t.FailNow()
		}
	}
}

// share returns how many of the bytes the ring gives to d.
func (s *dataset) share(d *daemon) (total int64) {
	members, err := dial(s.t, d).Members(s.t.Context())
	if err != nil {
		s.t.Fatal(err)
	}
	var ids []wire.NodeID
	var self wire.NodeID
	for _, m := range members {
		ids = append(ids, m.ID)
		if m.Address == d.addr {
			self = m.ID
		}
	}
	owners := ring.New(ids, 150)
	for i, value := range s.values {
		for part := range slices.Chunk(value, wire.ChunkSize) {
			point := wire.HashFarm.ID(part).Point()
			if len(value) <= wire.BlockSize {
				point = wire.KeyPoint([]byte(datasetKey(i)))
			}
			if slices.Contains(owners.Owners(nil, point, 2), self) {
				total += int64(len(part))
			}
		}
	}
	return total
}

// load reads the dataset, and writes other keys, at each endpoint. Any miss or error
// fails the test. stop lets each endpoint make some more requests first.
func (s *dataset) load(endpoints ...stalecheck.Endpoint) (stop func()) {
	ctx, cancel := context.WithCancel(s.t.Context())
	var workers sync.WaitGroup
	var reads atomic.Int64
	var ending atomic.Bool
	for _, d := range endpoints {
		workers.Go(func() {
			for left := 50; left > 0 && ctx.Err() == nil && s.hits(ctx, d, rand.IntN(len(s.values))); time.Sleep(scaled(2*time.Millisecond, 0)) {
				if ending.Load() {
					left--
				}
				if reads.Add(1)%8 != 0 {
					continue
				}
				if _, err := d.Put(ctx, fmt.Sprint("load/", rand.IntN(50)), []byte("v"), wire.WriteDefault); err != nil && ctx.Err() == nil {
					s.t.Errorf("a put through %v: %v", d, err)
				}
			}
		})
	}
	s.t.Cleanup(func() { cancel(); workers.Wait() })
	eventually(s.t, "the load runs", func() bool { return reads.Load() > 50 || s.t.Failed() })
	return func() {
		ending.Store(true)
		workers.Wait()
		s.t.Logf("%d reads under load", reads.Load())
	}
}

// memberStates returns each member's state by its address, as d sees it.
func memberStates(d *daemon) map[string]string {
	var view struct {
		Nodes []struct{ Address, State string }
	}
	if err := json.Unmarshal(d.expect(http.StatusOK, http.MethodGet, "/cluster", nil).body, &view); err != nil {
		d.t.Fatal(err)
	}
	states := map[string]string{}
	for _, n := range view.Nodes {
		states[n.Address] = n.State
	}
	return states
}
