// Package cluster makes one cache of many stores: it keeps the member list,
// replicates descriptors and chunks, and repairs them. docs/consistency.md
// gives the reasoning. The invariant that all of it keeps is:
//
//	A descriptor that a node serves is no older than the last acknowledged
//	write to its key.
//
// For each write, every other member is in one of four positions. It takes the
// write before the acknowledgement (replicate.go). Or it is failed, and gets a
// note that it reads before it serves again (notes.go, catchup.go). Or it is
// stalled, and its lease has run out (membership.go). Or it does not own the
// key, and fences off what it held should it own it again (fence.go).
package cluster

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/gossip"
	"github.com/elcache/elcache/node/internal/keylock"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Options configures a Cluster.
type Options struct {
	Store *store.Store
	// Address is what others dial. Seeds are host:port, by address or by name.
	Address string
	Seeds   []string

	Name                   string
	Replicas, VirtualNodes int
	Hash                   wire.Hash

	GossipInterval time.Duration
	FailureTimeout time.Duration
	RequestTimeout time.Duration
	RepairRate     int64
	Transport      transport.Options
	Logger         *slog.Logger

	// IgnoreNotes turns catch-up off, for the test that shows what it prevents.
	IgnoreNotes bool
	// Stall, if set, is called before each step of the membership, so that a test
	// can freeze the node.
	Stall func()
}

// Counters counts a node's work for the cluster.
type Counters struct {
	Forwarded     atomic.Uint64 // writes handed to their leader
	FetchedBytes  atomic.Uint64 // of chunks, for reads
	PushedBytes   atomic.Uint64 // of chunks, for writes
	RepairedBytes atomic.Uint64 // received
	RepairedKeys  atomic.Uint64
	PeerErrors    atomic.Uint64
	GossipDropped atomic.Uint64 // pushes that came faster than they were merged
	Rejoins       atomic.Uint64
}

// Cluster is one node's part in a cluster. A lone node is a cluster of one.
type Cluster struct {
	opts  Options
	store *store.Store
	log   *slog.Logger
	id    wire.NodeID
	Counters

	view    atomic.Pointer[View]
	started time.Time
	// Times on the monotonic clock, since started.
	leaseEnd   atomic.Int64
	backlogEnd atomic.Int64 // until then, requests may date from before a stall
	ready      atomic.Bool

	mu      sync.Mutex
	machine *gossip.Machine
	membership
	progress

	inbox   chan *wire.Cluster
	unsaved chan struct{}
	left    chan struct{} // closed after a drain
	senders senders
	saver   saver
	notes   *notebook
	ledger  atomic.Pointer[ledger]
	// noteLimit bounds the notebook and the ledger, at about 40 bytes an entry.
	noteLimit int

	leading   keylock.Table // held by a key's leader for all of a write
	applying  keylock.Table // held while one node applies it
	copying   keylock.Table // held while a chunk is fetched for a read
	repairing keylock.Table // the same for repair, whose rate no read is to wait for
	writes    inflight
	pushes    pushQueue
	limiter   *rate.Limiter
	pending   atomic.Int64 // entries that the offers have yet to pass

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

// New restores the node's identity. The node takes no part until Start.
func New(o Options) (*Cluster, error) {
	c := &Cluster{
		opts: o, store: o.Store, log: o.Logger, started: time.Now(),
		inbox: make(chan *wire.Cluster, 32), unsaved: make(chan struct{}, 1), left: make(chan struct{}),
		limiter: rate.NewLimiter(rate.Limit(o.RepairRate), wire.MaxPayload),
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.noteLimit = min(1<<16+int(o.Store.Stats().MemorySize>>13), peer.MaxNotes)
	c.pushes.init()
	if err := c.restore(); err != nil {
		c.cancel()
		return nil, err
	}
	return c, nil
}

// ID returns this node's ID.
func (c *Cluster) ID() wire.NodeID { return c.id }

// Start begins to gossip. The node must be listening.
func (c *Cluster) Start() {
	c.mu.Lock()
	c.catchUpSince = time.Now() // nobody could be heard so far
	c.mu.Unlock()
	c.workers.Go(c.gossipLoop)
	c.workers.Go(c.usageLoop)
	c.workers.Go(c.saveLoop)
	c.workers.Go(c.reconcileLoop)
	if len(c.opts.Seeds) > 0 {
		c.workers.Go(c.seedLoop)
	}
	for range pushWorkers {
		c.workers.Go(c.pushLoop)
	}
}

// Retire finishes the copies that this node owes, ends its serving, and tells
// the others. From then on they may skip it, so the listener closes only after.
func (c *Cluster) Retire(ctx context.Context) {
	if err := c.pushes.open.wait(ctx); err != nil {
		c.log.Warn("stopping with chunks that have only one copy", "error", err)
	}
	c.update(func() { c.setState(wire.StateFailed) })
	c.announce()
}

// Close ends the background work. No request may be running.
func (c *Cluster) Close() error {
	c.cancel()
	c.mu.Lock()
	for id := range c.links {
		c.dropLink(id)
	}
	c.mu.Unlock()
	c.workers.Wait()
	return c.save(context.Background())
}

// Ready reports whether the node has had its share of the data, and has not left.
func (c *Cluster) Ready() bool { return c.ready.Load() && c.view.Load().self.State < wire.StateLeaving }

// Members returns the member list, as it is gossiped.
func (c *Cluster) Members() wire.Cluster {
	usage := c.usage()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.machine.SetUsage(usage)
	return c.gossipView()
}

// Shares returns the part of all keys that each member is to own.
func (c *Cluster) Shares() map[wire.NodeID]float64 {
	v := c.view.Load()
	shares := map[wire.NodeID]float64{}
	for _, id := range v.target.ids {
		shares[id] = v.target.Share(id, v.replicas)
	}
	return shares
}

func (c *Cluster) since(now time.Time) int64 { return int64(now.Sub(c.started)) }

// leased returns the current view, or nil if the node may have been declared
// failed without knowing. The lease is read first: it is renewed only after the
// view that follows a stall is out.
func (c *Cluster) leased(now time.Time) *View {
	held := c.since(now) < c.leaseEnd.Load()
	if v := c.view.Load(); (held || v.solo) && v.self.State.Live() {
		return v
	}
	return nil
}

// Solo reports whether this node has no other member to think of.
func (c *Cluster) Solo() bool { return c.view.Load().solo }

// Known returns the number of members, failed ones included.
func (c *Cluster) Known() int {
	v := c.view.Load()
	return v.Size() + len(v.absent)
}

// await returns the first view, with a valid lease, for which ok is true.
func (c *Cluster) await(ctx context.Context, ok func(*View) bool) (*View, error) {
	for {
		last := c.view.Load()
		if v := c.leased(time.Now()); v != nil && ok(v) {
			return v, nil
		}
		if !last.self.State.Live() {
			return nil, errRetired
		}
		if err := c.pause(ctx, last, c.opts.GossipInterval); err != nil {
			return nil, err
		}
	}
}

// Current returns a view that requests can be routed by.
func (c *Cluster) Current(ctx context.Context) (*View, error) {
	return c.await(ctx, func(v *View) bool { return v.caughtUp || !v.Alone() })
}

// pause waits until v has been replaced, or for at most d.
func (c *Cluster) pause(ctx context.Context, v *View, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-v.replaced:
	case <-timer.C:
	case <-ctx.Done():
		return unavailable("waiting for the cluster", context.Cause(ctx))
	}
	return nil
}
