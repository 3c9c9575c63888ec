package node

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/node/testdata/stalecheck"
	"github.com/elcache/elcache/ring"
	"github.com/elcache/elcache/wire"
)

// clusterNet joins nodes through relays that can hold or cut their traffic. The
// nodes advertise addresses that only it can dial, so they keep them across
// restarts while their real ports change.
type clusterNet struct {
	t      *testing.T
	adjust []func(*Config)

	mu      sync.Mutex
	changed *sync.Cond
	nodes   []*clusterNode
	real    map[string]string        // of the nodes that are up
	blocked map[[2]*clusterNode]bool // connections from one to the other
	relays  map[*clusterRelay]bool
	running sync.WaitGroup
	// tamper, if set, sees what nodes send to each other, and may change it or take its time.
	tamper func(r *clusterRelay, data []byte)
}

// clusterNode is a node of a clusterNet. It is a stalecheck.Node.
type clusterNode struct {
	*testNode
	net       *clusterNet
	elca, web string
	s3        string
	cfg       Config
	up        bool
	frozen    bool   // its traffic
	thaw      func() // lets its control plane go on
	// breakAfter, if positive, is how many more bytes it sends before it is cut off.
	breakAfter atomic.Int64
}

type clusterRelay struct {
	from, to  *clusterNode // from is nil for a client
	near, far net.Conn
}

// shortFailureTimeout is for the tests that wait for a member to be declared failed. The
// other tests have a timeout so long that a busy machine does not reach it.
func shortFailureTimeout(cfg *Config) {
	cfg.Cluster.FailureTimeout = 1500 * time.Millisecond
	if raceEnabled() {
		cfg.Cluster.FailureTimeout *= 2
	}
}

// withDisk is for the tests that need a disk tier.
func withDisk(cfg *Config) { cfg.Disk.Size = 256 * mib }

func newClusterNet(t *testing.T, adjust ...func(*Config)) *clusterNet {
	w := &clusterNet{t: t, adjust: adjust, real: map[string]string{}, blocked: map[[2]*clusterNode]bool{}, relays: map[*clusterRelay]bool{}}
	w.changed = sync.NewCond(&w.mu)
	t.Cleanup(w.running.Wait)
	return w
}

// startRelayedCluster returns a stable cluster.
func startRelayedCluster(t *testing.T, count int, adjust ...func(*Config)) (*clusterNet, []*clusterNode) {
	w := newClusterNet(t, adjust...)
	var nodes []*clusterNode
	for range count {
		nodes = append(nodes, w.add())
	}
	startAll(nodes...)
	return w, nodes
}

// startAll starts nodes with each other as seeds, and waits until the cluster is stable.
func startAll(nodes ...*clusterNode) {
	for _, n := range nodes {
		n.Start(addressesOf(nodes))
	}
	awaitStable(nodes...)
}

func addressesOf(nodes []*clusterNode) (list []string) {
	for _, n := range nodes {
		list = append(list, n.elca)
	}
	return list
}

// awaitStable waits until the nodes are ready, and just they are active.
func awaitStable(nodes ...*clusterNode) {
	nodes[0].t.Helper()
	eventually(nodes[0].t, "the cluster is stable", func() bool {
		for _, n := range nodes {
			if n.count(wire.StateActive) != len(nodes) || !n.Ready() {
				return false
			}
		}
		return true
	})
}

// awaitRepair waits until every value has all of its copies.
func awaitRepair(nodes ...*clusterNode) {
	for _, n := range nodes {
		eventually(n.t, "repair ends", func() bool { return n.stats().Cluster.PendingRepair == 0 })
	}
}

// ownersOf returns the nodes that own point, in the ring's order.
func ownersOf(nodes []*clusterNode, point uint64, count int) (owners []*clusterNode) {
	byID, ids := map[wire.NodeID]*clusterNode{}, []wire.NodeID{}
	for _, n := range nodes {
		byID[n.cluster.ID()], ids = n, append(ids, n.cluster.ID())
	}
	for _, id := range ring.New(ids, nodes[0].cfg.Cluster.VirtualNodes).Owners(nil, point, count) {
		owners = append(owners, byID[id])
	}
	return owners
}

func (w *clusterNet) change(do func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	do()
	w.changed.Broadcast()
}

func (w *clusterNet) add() *clusterNode {
	n := &clusterNode{net: w, cfg: testConfig(w.t)}
	w.change(func() {
		w.nodes = append(w.nodes, n)
		n.elca, n.web = fmt.Sprint("127.0.0.1:", len(w.nodes)), fmt.Sprint("127.0.0.1:", 1000+len(w.nodes))
		n.s3 = fmt.Sprint("127.0.0.1:", 2000+len(w.nodes))
	})
	n.cfg.Node.Advertise, n.cfg.Logger = n.elca, n.cfg.Logger.With("node", n.elca)
	n.cfg.Disk.Size, n.cfg.Cluster.FailureTimeout, n.cfg.Limits.RequestTimeout = 0, 30*time.Second, time.Minute
	n.cfg.Cluster.GossipInterval = 100 * time.Millisecond
	for _, adjust := range w.adjust {
		adjust(&n.cfg)
	}
	return n
}

// dial is for clients.
func (w *clusterNet) dial(ctx context.Context, _, address string) (net.Conn, error) {
	return w.connect(ctx, nil, address)
}

func (w *clusterNet) client(nodes ...*clusterNode) *client.Client {
	c, err := client.New(client.Config{Addresses: addressesOf(nodes), Dial: w.dial})
	if err != nil {
		w.t.Fatal(err)
	}
	w.t.Cleanup(func() {
		if err := c.Close(); err != nil {
			w.t.Error(err)
		}
	})
	return c
}

func (w *clusterNet) connect(ctx context.Context, from *clusterNode, address string) (net.Conn, error) {
	address = strings.Replace(address, "[::1]", "127.0.0.1", 1) // localhost may stand for both
	w.mu.Lock()
	target := w.real[address]
	r := &clusterRelay{from: from}
	for _, n := range w.nodes {
		if n.elca == address || n.web == address || n.s3 == address {
			r.to = n
		}
	}
	dead, blocked := from != nil && !from.up, w.blocked[[2]*clusterNode{from, r.to}]
	w.mu.Unlock()
	switch {
	case dead || (blocked && target == ""):
		return nil, &net.OpError{Op: "dial", Err: syscall.ENETUNREACH}
	case target == "":
		return nil, &net.OpError{Op: "dial", Err: syscall.ECONNREFUSED}
	}
	far, err := new(net.Dialer).DialContext(ctx, "tcp", target)
	if err != nil {
		return nil, err
	}
	conn, near, err := socketPair()
	if err != nil {
		return nil, errors.Join(err, far.Close())
	}
	r.near, r.far = near, far
	w.change(func() {
		w.relays[r] = true
		if w.real[address] != target || (from != nil && !from.up) {
			w.cut(r)
		}
	})
	w.running.Go(func() { w.carry(r, far, near, from) })
	w.running.Go(func() { w.carry(r, near, far, r.to) })
	return conn, nil
}

// socketPair returns the two ends of a connection over loopback.
func socketPair() (dialled, accepted net.Conn, err error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, nil, err
	}
	defer l.Close() //nolint:errcheck // it has done its work
	dialled, err = net.Dial("tcp", l.Addr().String())
	if err != nil {
		return nil, nil, err
	}
	for {
		accepted, err = l.Accept()
		if err != nil {
			return nil, nil, errors.Join(err, dialled.Close())
		}
		if accepted.RemoteAddr().String() == dialled.LocalAddr().String() {
			return dialled, accepted, nil
		}
		_ = accepted.Close() // another test has dialled a node that once had this port
	}
}

// cut closes both sides of a relay. The caller holds w.mu.
func (w *clusterNet) cut(r *clusterRelay) {
	delete(w.relays, r)
	_ = errors.Join(r.near.Close(), r.far.Close()) // both may be closed already
}

// carry copies one direction. Like a socket's buffer, it delivers what it has
// been holding even if the sender has given up meanwhile.
func (w *clusterNet) carry(r *clusterRelay, dst, src net.Conn, sender *clusterNode) {
	defer w.change(func() { w.cut(r) })
	for buf := make([]byte, 32*kib); ; {
		n, err := src.Read(buf)
		w.mu.Lock()
		for w.relays[r] && (r.to.frozen || (r.from != nil && r.from.frozen) || w.blocked[[2]*clusterNode{r.from, r.to}]) {
			w.changed.Wait()
		}
		tamper := w.tamper
		w.mu.Unlock()
		if err != nil {
			return
		}
		if tamper != nil && sender != nil && sender == r.from {
			tamper(r, buf[:n])
		}
		if sender != nil && sender.breakAfter.Load() > 0 && sender.breakAfter.Add(-int64(n)) <= 0 {
			sender.unplug()
		}
		if _, err := dst.Write(buf[:n]); err != nil {
			return
		}
	}
}

// block holds the connections that any of from makes to any of to.
func (w *clusterNet) block(from, to []*clusterNode) {
	w.change(func() {
		for _, a := range from {
			for _, b := range to {
				w.blocked[[2]*clusterNode{a, b}] = true
			}
		}
	})
}

func (w *clusterNet) heal() { w.change(func() { clear(w.blocked) }) }

func (n *clusterNode) Addresses() (elca, http string) { return n.elca, n.web }

func (n *clusterNode) S3Address() string { return n.s3 }

func (n *clusterNode) Start(seeds []string) {
	n.cfg.Cluster.Seeds = seeds
	n.net.change(func() { n.up = true })
	// A real node listens before it gossips. Here that takes holding its connections back.
	listed := make(chan struct{})
	n.testNode = startDialling(n.net.t, n.cfg, func(ctx context.Context, _, address string) (net.Conn, error) {
		<-listed
		return n.net.connect(ctx, n, address)
	})
	n.net.change(func() { n.net.real[n.elca], n.net.real[n.web], n.net.real[n.s3] = n.Addr(), n.HTTPAddr(), n.S3Addr() })
	close(listed)
	n.net.t.Cleanup(n.unplug)
}

func (n *clusterNode) unlist() {
	delete(n.net.real, n.elca)
	delete(n.net.real, n.web)
	delete(n.net.real, n.s3)
}

func (n *clusterNode) unplug() {
	w := n.net
	w.change(func() {
		n.up = false
		n.unlist()
		for r := range w.relays {
			if r.from == n || r.to == n {
				w.cut(r)
			}
		}
	})
}

func (n *clusterNode) Stop() {
	// Its ports must be off the net before they are free for others to take.
	n.cluster.StopServing(testContext(n.t))
	n.net.change(n.unlist)
	n.shut()
	n.unplug()
}

// Kill ends the node without a word to the others. Its disk keeps all that it had
// in memory too, which leaves the most for a stale read.
func (n *clusterNode) Kill() {
	n.unplug()
	n.shut()
}

// Freeze holds the node's traffic, and occupies its control plane with the answer to a request.
func (n *clusterNode) Freeze() {
	frozen, thawed := make(chan struct{}), make(chan struct{})
	n.cluster.Machine.Forget(n.cluster.ID(), func(error) {
		close(frozen)
		<-thawed
	})
	<-frozen
	n.thaw = sync.OnceFunc(func() { close(thawed) })
	n.t.Cleanup(n.thaw)
	n.net.change(func() { n.frozen = true })
}

// Thaw lets the node see its requests before its ticker.
func (n *clusterNode) Thaw() {
	n.net.change(func() { n.frozen = false })
	time.Sleep(20 * time.Millisecond)
	n.thaw()
}

func (n *clusterNode) Wipe() { n.cfg.Disk.Dir = n.net.t.TempDir() }

// count returns how many members n takes to be in a state.
func (n *clusterNode) count(state wire.State) (count int) {
	for _, m := range n.cluster.Members().Members {
		if m.State == state {
			count++
		}
	}
	return count
}

// write repeats a request that a stall of the whole process has left in doubt.
func (n *clusterNode) write(method, key string, value []byte, headers ...string) {
	n.t.Helper()
	eventually(n.t, method+" "+key+" is acknowledged", func() bool {
		r, err := n.try(method, "/cache/"+key, value, headers...)
		if err != nil || (r.status/100 != 2 && !bytes.Contains(r.body, []byte("may or may not")) && !bytes.Contains(r.body, []byte("paused"))) {
			n.t.Fatalf("%s %s through %s: status %d, body %.200q, error %v", method, key, n.elca, r.status, r.body, err)
		}
		return r.status/100 == 2
	})
}

func (n *clusterNode) put(key string, value []byte, headers ...string) {
	n.t.Helper()
	n.write(http.MethodPut, key, value, headers...)
}

// get returns nil for a miss.
func (n *clusterNode) get(key string) []byte {
	n.t.Helper()
	r, err := n.try(http.MethodGet, "/cache/"+key, nil)
	if err == nil && r.status == http.StatusNotFound {
		return nil
	}
	if err != nil || r.status != http.StatusOK {
		n.t.Fatalf("reading %s through %s: status %d, body %.200q, error %v", key, n.elca, r.status, r.body, err)
	}
	return r.body
}

// subtestGroup runs subtests that mostly wait, more at once than there are cores.
type subtestGroup struct {
	t     *testing.T
	group errgroup.Group
}

func newSubtestGroup(t *testing.T) *subtestGroup {
	g := &subtestGroup{t: t}
	g.group.SetLimit(4)
	return g
}

func (g *subtestGroup) run(name string, test func(*testing.T)) {
	g.group.Go(func() error { g.t.Run(name, test); return nil })
}

func (g *subtestGroup) wait() { _ = g.group.Wait() } // the subtests report for themselves

var _ stalecheck.Node = (*clusterNode)(nil)
