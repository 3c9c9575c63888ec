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

func clusterDoors(t *testing.T, nodes ...*daemon) (doors []stalecheck.Door) {
	for _, d := range nodes {
		elca := &stalecheck.ELCADoor{Address: d.addr}
		t.Cleanup(elca.Close)
		doors = append(doors, stalecheck.HTTPDoor{Client: web, Address: d.http}, elca)
	}
	return doors
}

// clusterStock is values that have all of their copies, and are never written again.
type clusterStock struct {
	t      *testing.T
	values [][]byte
	bytes  int64
}

func clusterKey(i int) string { return fmt.Sprint("stock/", i) }

func clusterFill(t *testing.T, nodes []*daemon) *clusterStock {
	s, c := &clusterStock{t: t}, dial(t, nodes...)
	for i := range scaled(200, 2000) {
		size := 1 + i*37%2000
		if i == 0 {
			size = 5 * mib
		} else if i%2 == 0 {
			size = 65*kib + i
		}
		s.values, s.bytes = append(s.values, randomBytes(uint64(i), size)), s.bytes+int64(size)
		if _, err := c.Put(t.Context(), clusterKey(i), s.values[i]); err != nil {
			t.Fatal(err)
		}
	}
	for _, d := range nodes {
		eventually(t, "the copies are made", func() bool { return d.stats().Cluster.PendingRepair == 0 })
	}
	return s
}

func (s *clusterStock) hits(ctx context.Context, d stalecheck.Door, i int) bool {
	got, _, err := d.Get(ctx, clusterKey(i))
	if (err != nil || !bytes.Equal(got, s.values[i])) && ctx.Err() == nil {
		s.t.Errorf("%s through %v: %d bytes, want %d; error %v", clusterKey(i), d, len(got), len(s.values[i]), err)
		return false
	}
	return true
}

// verify reads every value once, through the doors in turn.
func (s *clusterStock) verify(doors ...stalecheck.Door) {
	for i := range s.values {
		if !s.hits(s.t.Context(), doors[i%len(doors)], i) {
			s.t.FailNow()
		}
	}
}

// share returns how many of the bytes the ring gives to d.
func (s *clusterStock) share(d *daemon) (total int64) {
	members, err := dial(s.t, d).Members(s.t.Context())
	if err != nil {
		s.t.Fatal(err)
	}
	var ids []wire.NodeID
	var self wire.NodeID
	for _, m := range members {
		if ids = append(ids, m.ID); m.Address == d.addr {
			self = m.ID
		}
	}
	owners := ring.New(ids, 150)
	for i, value := range s.values {
		for part := range slices.Chunk(value, wire.ChunkSize) {
			point := wire.HashFarm.ID(part).Point()
			if len(value) <= wire.BlockSize {
				point = wire.KeyPoint([]byte(clusterKey(i)))
			}
			if slices.Contains(owners.Owners(nil, point, 2), self) {
				total += int64(len(part))
			}
		}
	}
	return total
}

// load reads the stock, and writes other keys, at each door. Any miss or error
// fails the test. stop lets each door make some more requests first.
func (s *clusterStock) load(doors ...stalecheck.Door) (stop func()) {
	ctx, cancel := context.WithCancel(s.t.Context())
	var workers sync.WaitGroup
	var reads atomic.Int64
	var ending atomic.Bool
	for _, d := range doors {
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

// clusterStates returns each member's state by its address, as d sees it.
func clusterStates(d *daemon) map[string]string {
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
