package node

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/elcache/elcache/node/testdata/stalecheck"
	"github.com/elcache/elcache/node/testdata/testrun"
	"github.com/elcache/elcache/wire"
)

// writingTo gives nodes an S3 port, and a pool that writes through to store.
func writingTo(t *testing.T, store http.Handler) func(*Config) {
	server := httptest.NewServer(store)
	t.Cleanup(server.Close)
	return func(cfg *Config) {
		cfg.S3.Listen, cfg.S3.AnyBucket = "127.0.0.1:0", true
		cfg.Pools = append(cfg.Pools, PoolConfig{
			Prefix: stalecheck.OriginPrefix, Origin: "s3://b/", OriginEndpoint: server.URL, OriginWrites: true,
			OriginAccessKey: "key", OriginSecretKey: "secret", OriginTimeout: time.Minute, TTL: time.Hour,
		})
	}
}

func TestClusterScheduleThroughS3(t *testing.T) {
	t.Parallel()
	// An answer that is slow to leave lets a write overtake it.
	store := &stalecheck.Bucket{Answering: func(r *http.Request) {
		if r.Method == http.MethodGet || r.Method == http.MethodHead {
			time.Sleep(rand.N(20 * time.Millisecond))
		}
	}}
	config := stalecheck.Config{
		Seed: testrun.Seed(), Faults: []stalecheck.Fault{stalecheck.Crash, stalecheck.Join}, S3: true, Pace: 20 * time.Millisecond, Light: raceEnabled(),
	}
	if testrun.Long() {
		config.Faults, config.Duration = stalecheck.AllFaults(), time.Minute
	}
	w := newClusterNet(t, shortFailureTimeout, withDisk, checkerPool, writingTo(t, store))
	config.Dial, config.NewNode = w.dial, func() stalecheck.Node { return w.add() }
	stalecheck.Run(t, config).Require(t)
}

// writeRig is three nodes in front of a bucket, by their parts in one key.
type writeRig struct {
	*testing.T
	store                  *stalecheck.Bucket
	nodes                  []*clusterNode
	leader, replica, other *clusterNode
	// answering is the store's hook.
	answering atomic.Pointer[func(*http.Request)]
}

const writtenKey = stalecheck.OriginPrefix + "k"

func newWriteRig(t *testing.T, adjust ...func(*Config)) *writeRig {
	t.Parallel()
	g := &writeRig{T: t}
	g.store = &stalecheck.Bucket{Answering: func(r *http.Request) {
		if hook := g.answering.Load(); hook != nil {
			(*hook)(r)
		}
	}}
	_, g.nodes = startRelayedCluster(t, 3, append([]func(*Config){writingTo(t, g.store)}, adjust...)...)
	owners := ownersOf(g.nodes, wire.KeyPoint([]byte(writtenKey)), 3)
	g.leader, g.replica, g.other = owners[0], owners[1], owners[2]
	return g
}

// behind changes the object at the store alone. A nil value deletes it.
func (g *writeRig) behind(value []byte) {
	g.store.ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(g.Context(), methodFor(value), "/b/k", bytes.NewReader(value)))
}

func methodFor(value []byte) string {
	if value == nil {
		return http.MethodDelete
	}
	return http.MethodPut
}

// write puts or deletes the key through n by S3. It returns the status, or 0 if none came.
func (g *writeRig) write(n *clusterNode, value []byte) int {
	req, _ := http.NewRequestWithContext(g.Context(), methodFor(value), "http://"+n.S3Addr()+"/"+writtenKey, bytes.NewReader(value)) // the URL is valid
	resp, err := n.testNode.web.Do(req)
	if err != nil {
		return 0
	}
	_ = resp.Body.Close() // only the status counts
	return resp.StatusCode
}

// holdNext keeps back the store's next answer to the method. It returns a channel that closes
// when that answer is ready, and the function that lets it go.
func (g *writeRig) holdNext(method string) (ready <-chan struct{}, release func()) {
	held, released := make(chan struct{}), make(chan struct{})
	var taken atomic.Bool
	earlier := g.answering.Load()
	g.answering.Store(new(func(r *http.Request) {
		if r.Method == method && !taken.Swap(true) {
			close(held)
			<-released
		} else if earlier != nil {
			(*earlier)(r)
		}
	}))
	release = sync.OnceFunc(func() { close(released) })
	g.Cleanup(release)
	return held, release
}

func (g *writeRig) wantEverywhere(value []byte, nodes ...*clusterNode) {
	g.Helper()
	for _, n := range nodes {
		if got := n.get(writtenKey); !bytes.Equal(got, value) || (got == nil) != (value == nil) {
			g.Errorf("%s gives %.12q of %d bytes, want %.12q of %d", n.elca, got, len(got), value, len(value))
		}
	}
}

// The store has picked its answer to a read, which is still on its way when a write commits.
func TestWriteOvertakesAFill(t *testing.T) {
	g := newWriteRig(t)
	small, large := []byte("old"), randomBytes(1, 4*mib+100*kib)
	for i, c := range []struct{ old, next []byte }{{small, []byte("new")}, {nil, small}, {small, nil}, {large, randomBytes(2, len(large))}, {large, nil}} {
		g.behind(c.old)
		g.leader.write(http.MethodDelete, writtenKey, nil)
		answered, release := g.holdNext(http.MethodGet)
		var both sync.WaitGroup
		both.Go(func() { _, _ = g.nodes[i%3].try(http.MethodGet, "/cache/"+writtenKey, nil) }) // it may get either, or break off
		<-answered
		committed, acknowledge := g.holdNext(methodFor(c.next))
		both.Go(func() {
			<-committed
			acknowledge()
			time.Sleep(50 * time.Millisecond) // a purge that did not wait for the fill would be over by then
			release()
		})
		if status := g.write(g.nodes[(i+1)%3], c.next); status/100 != 2 {
			t.Fatalf("case %d: the write got %d", i, status)
		}
		g.wantEverywhere(c.next, g.nodes...)
		both.Wait()
		g.wantEverywhere(c.next, g.nodes...)
	}
}

// A leader remembers a miss, and does not see the write that another leads.
func TestMissIsForgottenWhenLeadersChange(t *testing.T) {
	g := newWriteRig(t, withDisk) // so that the leader keeps its place on the ring
	g.leader.Stop()
	awaitStable(g.replica, g.other)
	g.wantEverywhere(nil, g.replica)
	g.leader.Start(addressesOf(g.nodes))
	awaitStable(g.nodes...)
	if status := g.write(g.leader, []byte("new")); status != http.StatusOK {
		t.Fatalf("the write got %d", status)
	}
	g.leader.Stop()
	g.wantEverywhere([]byte("new"), g.replica, g.other)
}

func TestWriteInDoubtDropsTheObject(t *testing.T) {
	g := newWriteRig(t)
	g.behind([]byte("old"))
	g.wantEverywhere([]byte("old"), g.nodes...)
	// The store commits, and is down from then on. So a copy that was only expired would be served.
	g.answering.Store(new(func(*http.Request) { panic(http.ErrAbortHandler) }))
	if status := g.write(g.other, []byte("new")); status != http.StatusBadGateway {
		t.Fatalf("the write got %d", status)
	}
	g.replica.expect(http.StatusBadGateway, http.MethodGet, "/cache/"+writtenKey, nil)

	// A store may also commit after the purge, and after the next read.
	g.answering.Store(new(func(r *http.Request) {
		if r.Method == http.MethodPut {
			panic(http.ErrAbortHandler)
		}
	}))
	g.write(g.other, []byte("newer"))
	g.wantEverywhere([]byte("newer"), g.nodes...)
	g.answering.Store(nil)
	g.behind([]byte("late"))
	eventually(t, "the late commit is seen", func() bool { return string(g.other.get(writtenKey)) == "late" })
}

// The node that takes a write may die between the commit and its purge.
func TestCommitIsSeenBeforeItsPurge(t *testing.T) {
	g := newWriteRig(t)
	g.behind([]byte("old"))
	g.wantEverywhere([]byte("old"), g.nodes...)
	committed, release := g.holdNext(http.MethodPut)
	var writer sync.WaitGroup
	defer writer.Wait()
	defer release()
	writer.Go(func() { g.write(g.other, []byte("new")) })
	<-committed
	g.wantEverywhere([]byte("new"), g.leader, g.replica)
}

func TestWritePurgesEveryPoolThatHasTheObject(t *testing.T) {
	g := newWriteRig(t, func(cfg *Config) {
		alias := cfg.Pools[0]
		alias.Prefix, alias.OriginWrites = "alias/", false
		cfg.Pools = append(cfg.Pools, alias)
	})
	for i, n := range g.nodes {
		value := fmt.Append(nil, i)
		if status := g.write(n, value); status != http.StatusOK || !bytes.Equal(g.other.get("alias/k"), value) {
			t.Fatalf("write %d got %d, and the other pool gives %q", i, status, g.other.get("alias/k"))
		}
	}
}
