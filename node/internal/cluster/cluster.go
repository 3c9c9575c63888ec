package cluster

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/bits"
	"math/rand/v2"
	"net"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/node/internal/keylock"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/pump"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Options configures a Cluster.
type Options struct {
	Store  *store.Store
	Values Values
	// Address is what others dial. Seeds are host:port, by address or by name.
	Address string
	Seeds   []string

	Name                   string
	Replicas, VirtualNodes int
	Hash                   wire.Hash
	Weight                 uint32 // in thousandths
	Pools                  peer.Pools

	GossipInterval time.Duration
	FailureTimeout time.Duration
	RequestTimeout time.Duration
	RepairRate     int64
	Transport      transport.Options
	Splicer        *pump.Splicer
	Logger         *slog.Logger
	Panics         *atomic.Uint64 // counts those of requests
}

// Cluster is one node's part in a cluster. A lone node is a cluster of one.
type Cluster struct {
	*replication.Machine
	FetchedBytes  atomic.Uint64 // of chunks, for reads
	PushedBytes   atomic.Uint64 // of chunks, for writes
	UnheardChunks atomic.Uint64 // misses of a chunk while an owner did not answer
	HitsReceived  atomic.Uint64 // keys and chunks that other nodes have served

	opts  Options
	store *store.Store
	log   *slog.Logger

	clock         clock
	asyncStore    *asyncStore
	adopt         func(net.Conn) replication.Conn
	links         links
	settings      settingsCheck
	sizes         wire.Usage // of this node's tiers
	replicas      poolReplicas
	unsent        unsentChunks
	failedMembers failedMembers
	uploads       uploadLog
	marked        atomic.Pointer[ownership] // under which the store's unowned copies were last marked
	fetching      keylock.Table             // locks a chunk while it is fetched for a read
	repairing     keylock.Table             // the same for repair; separate, so that no read waits for the repair rate
	pushes        pushQueue
	limiter       *rate.Limiter
	calls         sync.Pool
	unheardLog    rate.Sometimes

	// Interrupt cancels ctx. The machine keeps stepping until Close calls stopStepping.
	ctx          context.Context
	cancel       context.CancelFunc
	stopStepping func()
	workers      sync.WaitGroup
}

// clock is the machine's real clock.
type clock chan struct{}

func (clock) Now() time.Time { return time.Now() }

func (c clock) Wake() {
	select {
	case c <- struct{}{}:
	default:
	}
}

// New restores the node's identity, and saves it. The node takes no part until Start.
func New(o Options) (*Cluster, error) {
	c := &Cluster{
		opts: o, store: o.Store, log: o.Logger, clock: make(clock, 1),
		limiter: rate.NewLimiter(rate.Limit(o.RepairRate), wire.MaxPayload), unheardLog: rate.Sometimes{Interval: time.Minute},
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.calls.New = func() any { return &call{done: make(chan struct{}, 1)} }
	c.asyncStore = newAsyncStore(c.ctx, &o)
	c.asyncStore.walkChunks = c.walkChunks
	c.replicas.init(&o)
	c.pushes.init()
	stats := o.Store.Stats()
	c.sizes = wire.Usage{MemorySize: uint64(stats.MemorySize), DiskSize: uint64(stats.DiskSize)}
	memory := int(stats.MemorySize)
	c.Machine = replication.New(replication.Config{
		Address: o.Address, Name: o.Name, Replicas: o.Replicas, VirtualNodes: o.VirtualNodes, Hash: o.Hash, Weight: o.Weight, Pools: o.Pools.Hash(),
		Seeded:         slices.ContainsFunc(o.Seeds, func(s string) bool { return s != o.Address }),
		GossipInterval: o.GossipInterval, FailureTimeout: o.FailureTimeout, RequestTimeout: o.RequestTimeout, RepairRate: o.RepairRate,
		WriteIDAge: 2 * time.Second, // the Go client reads the clock every second
		Shards:     shardsFor(runtime.GOMAXPROCS(0)), HintLimit: min(1<<16+memory>>13, peer.MaxHints), WriteIDLimit: min(1<<16+memory>>12, 1<<20),
		Saved: c.asyncStore.saved(), Incarnation: uint64(time.Now().UnixMilli()),
		Clock: c.clock, Store: c.asyncStore, Values: o.Values, Network: network{c},
		Rand: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())), Logger: o.Logger,
	})
	stop, stopped := make(chan struct{}), make(chan struct{})
	c.stopStepping = func() {
		close(stop)
		<-stopped
	}
	go func() {
		defer close(stopped)
		c.stepLoop(stop)
	}()
	if err := c.save(); err != nil {
		c.Interrupt()
		c.release()
		return nil, fmt.Errorf("save the node's identity: %w", err)
	}
	return c, nil
}

// stepLoop runs the machine's timers and background work, whenever it is due or the machine asks.
func (c *Cluster) stepLoop(stop <-chan struct{}) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-timer.C:
		case <-c.clock:
		case <-stop:
			return
		}
		timer.Reset(c.Step())
	}
}

// save writes the machine's state to the disk. It needs no deadline, because the disk tier has its
// own.
func (c *Cluster) save() error {
	return await(context.Background(), c.Save)
}

// await waits for the outcome of something that the machine does.
func await(ctx context.Context, start func(done func(error))) error {
	outcome := make(chan error, 1)
	start(func(err error) { outcome <- err })
	select {
	case err := <-outcome:
		return err
	case <-ctx.Done():
		return replication.Unavailable("waiting for the cluster", context.Cause(ctx))
	}
}

// Start begins to gossip. The node must be listening. adopt takes over each socket that the
// machine has had dialled, or closes it and returns nil.
func (c *Cluster) Start(adopt func(net.Conn) replication.Conn) {
	c.adopt = adopt
	c.SetUsage(c.usage())
	c.Machine.Start()
	c.workers.Go(c.maintenanceLoop)
	c.workers.Go(c.settingsLoop)
	c.workers.Go(c.markUnownedLoop)
	c.workers.Go(c.hitsLoop)
	c.workers.Go(c.watchRepairLoop)
	if len(c.opts.Seeds) > 0 {
		c.workers.Go(c.seedLoop)
	}
	for range pushWorkers {
		c.workers.Go(c.pushLoop)
	}
}

// maintenanceLoop closes unused links and updates the usage that this node gossips. It is separate from
// stepLoop because it reads the store's statistics, and heartbeats must never wait for the store.
func (c *Cluster) maintenanceLoop() {
	tick := time.NewTicker(c.opts.GossipInterval)
	defer tick.Stop()
	for v := c.View(); ; v = c.View() {
		c.pruneLinks(v)
		select {
		case <-v.Replaced():
		case <-tick.C:
			if !v.Solo() {
				c.SetUsage(c.usage())
			}
		case <-c.ctx.Done():
			c.pruneLinks(new(replication.View))
			return
		}
	}
}

func (c *Cluster) usage() wire.Usage {
	s := c.store.Stats()
	u := wire.Usage{MemoryUsed: uint64(s.MemoryUsed), MemorySize: uint64(s.MemorySize), DiskUsed: uint64(s.DiskUsed), DiskSize: uint64(s.DiskSize)}
	if !c.View().Phase().Ended() {
		u.PendingRepair = uint64(c.pushes.count.Load() + c.PendingHandoff(s.MemoryEntries+s.DiskEntries))
	}
	return u
}

// Members returns the member list, with this node's load as it is now.
func (c *Cluster) Members() wire.Cluster {
	list := c.Machine.Members()
	for i := range list.Members {
		if list.Members[i].ID == c.ID() {
			list.Members[i].Usage = c.usage()
		}
	}
	return list
}

// StopServing waits for the pending pushes, stops serving, and tells the other members. Once told, they
// no longer wait for this node in writes, so the caller closes the listener only afterwards.
func (c *Cluster) StopServing(ctx context.Context) {
	if err := c.pushes.open.wait(ctx); err != nil {
		c.log.Warn("stopping with chunks that have only one copy", "error", err)
	}
	told := make(chan struct{})
	c.Stop(func() { close(told) })
	<-told
}

// Interrupt makes every operation end soon, and closes the connections to peers.
func (c *Cluster) Interrupt() {
	c.cancel()
	done := make(chan struct{})
	c.Machine.Interrupt(func() { close(done) })
	<-done
}

// Close ends the background work. No request may be running.
func (c *Cluster) Close() error {
	c.Interrupt()
	err := c.save()
	c.release()
	return err
}

func (c *Cluster) release() {
	c.asyncStore.walks.Close() // first, because a walk can end only while the machine is stepping
	c.stopStepping()
	c.workers.Wait()
	c.asyncStore.close()
}

// Solo reports whether this node is a cluster of one, and expects no other member.
func (c *Cluster) Solo() bool { return c.View().Solo() }

// Current waits until this node has a view by which requests can be routed, and returns it.
func (c *Cluster) Current(ctx context.Context) (*replication.View, error) {
	for {
		v, ok := c.Routable(time.Now())
		if ok {
			return v, nil
		}
		if v.Phase().Ended() {
			return nil, replication.ErrStopped
		}
		if err := pause(ctx, v); err != nil {
			return nil, err
		}
	}
}

// pause waits between two tries of a request. It returns early if v is replaced.
func pause(ctx context.Context, v *replication.View) error {
	select {
	case <-v.Replaced():
	case <-time.After(10 * time.Millisecond):
	case <-ctx.Done():
		return replication.Unavailable("waiting for the cluster", context.Cause(ctx))
	}
	return nil
}

// Forget declares that a failed member will not be back.
func (c *Cluster) Forget(ctx context.Context, id wire.NodeID) error {
	return await(ctx, func(done func(error)) { c.Machine.Forget(id, done) })
}

// Drain hands this node's share to the others, and returns when it has left for
// good. The drain goes on if ctx ends first, and waits if no other node is left.
func (c *Cluster) Drain(ctx context.Context) error {
	for begun := false; ; begun = true {
		v := c.View()
		switch {
		case v.Phase() == replication.Left: // Stop returns when the others have been told
			err := await(ctx, func(done func(error)) { c.Stop(func() { done(nil) }) })
			return errors.Join(err, c.save())
		case v.Phase().Ended():
			return replication.ErrStopped
		case !v.HasSuccessor() && begun:
			return wire.Errorf(wire.CodeConflict, "no other active node is left: this one keeps serving, and finishes the drain when one is back; restart it to call the drain off")
		case !v.HasSuccessor():
			return wire.Errorf(wire.CodeConflict, "there is no other active node to hand this one's data to")
		case !begun:
			c.Machine.Drain()
		}
		select {
		case <-v.Replaced():
		case <-ctx.Done():
			return replication.Unavailable("the drain has not finished", context.Cause(ctx))
		}
	}
}

// shardsFor returns enough shards that two cores seldom contend for one. More would only make each
// core touch more cache lines.
func shardsFor(cores int) int { return min(1<<bits.Len(uint(4*(cores-1))), 64) }
