package replication

import (
	"log/slog"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/gossip"
	"github.com/elcache/elcache/wire"
)

// This file has the Machine and the loop of its control plane. The control plane is written
// with callbacks: post hands it work from any goroutine, and when and after put work off.
// Step runs all of that on one goroutine, so control-plane state needs no lock.

// Config is what a Machine starts from.
type Config struct {
	Address                string // what others dial
	Name                   string
	Replicas, VirtualNodes int
	Hash                   wire.Hash
	Weight                 uint32 // in thousandths
	Pools                  uint64 // as in wire.Traits
	// Seeded says that there are seeds other than this node. SetSeeds gives them.
	Seeded bool

	GossipInterval time.Duration
	FailureTimeout time.Duration
	RequestTimeout time.Duration
	WriteIDAge     time.Duration // how old the clock in a client's write ID can be
	RepairRate     int64

	Shards       int // a power of two
	HintLimit    int // keys, at about 40 bytes each
	WriteIDLimit int // writes, at 32 bytes each

	Saved Saved
	// Incarnation is the least to start with. The time in milliseconds keeps it
	// rising even if the last one was not saved.
	Incarnation uint64

	Clock   Clock
	Store   Store
	Values  Values
	Network Network
	Rand    *rand.Rand
	Logger  *slog.Logger
}

// Counters are a machine's metrics.
type Counters struct {
	Forwarded     atomic.Uint64 // writes handed to their leader
	RepairedBytes atomic.Uint64 // received
	RepairedKeys  atomic.Uint64
	PeerErrors    atomic.Uint64
	GossipDropped atomic.Uint64 // pushes that came faster than they were merged
	Rejoins       atomic.Uint64
	HedgedReads   atomic.Uint64
	Repeated      atomic.Uint64 // attempts at a write that had taken effect already
	// Withheld counts lookups of a descriptor that the node holds and may not
	// serve, and Dropped the descriptors that it has discarded.
	Withheld, Dropped [Causes]atomic.Uint64
}

// Machine is one node's part in a cluster. A lone node is a cluster of one. Only one
// goroutine at a time may call Step. Every other method is safe for concurrent use.
type Machine struct {
	Counters
	cfg     Config
	store   Store
	log     *slog.Logger
	id      wire.NodeID
	started time.Time

	view    atomic.Pointer[View]
	members atomic.Pointer[wire.Cluster] // as of the last tick or view
	clock   atomic.Uint64                // the store's clock, as of the last tick or view
	ready   atomic.Bool
	// These four are nanoseconds since started.
	leaseEnd   atomic.Int64
	backlogEnd atomic.Int64 // until then, requests may date from before a stall
	nextStep   atomic.Int64
	lastLoss   atomic.Int64 // when a member last failed or restarted, or 0

	shards   []*shard
	hints    *hints
	latest   atomic.Pointer[latestVersions]
	sessions sessions
	hedges   hedgeBudget
	walked   atomic.Int64 // entries that the running handoff has visited

	inboxMu sync.Mutex
	inbox   []func()
	pushes  atomic.Int32 // gossip pushes that wait for the control plane

	// The rest belongs to the control plane.
	now         time.Time
	nextTick    time.Time // zero until Start
	interrupted bool
	waits       []wait
	gossip      *gossip.Machine
	membership
	seeds
	links
	catchUp
	reconciler
	saver
}

// New restores a node's state. The node takes no part until Start.
func New(cfg Config) *Machine {
	now := cfg.Clock.Now()
	m := &Machine{cfg: cfg, store: cfg.Store, log: cfg.Logger, started: now, now: now}
	for range cfg.Shards {
		m.shards = append(m.shards, newShard(m))
	}
	m.restore()
	return m
}

// Start makes the node begin to gossip. It must be listening for connections by then.
func (m *Machine) Start() {
	m.post(func() { m.nextTick, m.catchUpBegan = m.now, m.now })
}

// Interrupt prepares for shutdown: it ends every wait for a peer or a timer, and makes
// later waits end at once. done runs on the control plane.
func (m *Machine) Interrupt(done func()) {
	m.post(func() {
		m.interrupted = true
		m.stopServing()
		m.publishChanges()
		for _, p := range m.View().peers {
			p.link.close()
		}
		m.eachLink((*link).close)
		for i := range m.waits {
			m.waits[i].deadline = m.now
		}
		for _, s := range m.shards {
			s.expire(m.now)
		}
		done()
	})
}

// ID returns this node's ID.
func (m *Machine) ID() wire.NodeID { return m.id }

// View returns the current view.
func (m *Machine) View() *View { return m.view.Load() }

// Ready reports whether the node has received its share of the data, and still serves it.
func (m *Machine) Ready() bool { return m.ready.Load() && m.View().phase <= Active }

func (m *Machine) since(now time.Time) int64 { return int64(now.Sub(m.started)) }

// Step does the work that has been posted or has fallen due. It returns how long the
// next call may wait, unless Clock.Wake asks for one sooner.
func (m *Machine) Step() time.Duration {
	m.nextStep.Store(math.MaxInt64)
	m.inboxMu.Lock()
	inbox := m.inbox
	m.inbox = nil
	m.inboxMu.Unlock()
	for _, do := range inbox {
		m.run(do)
	}
	m.run(m.tickIfDue)
	m.runUntilIdle()
	for _, s := range m.shards {
		s.poll(m.now)
	}
	m.lowerNextStep(m.now.Add(m.cfg.GossipInterval))
	if !m.nextTick.IsZero() {
		m.lowerNextStep(m.nextTick)
	}
	for _, w := range m.waits {
		m.lowerNextStep(w.deadline)
	}
	return time.Duration(m.nextStep.Load() - m.since(m.now))
}

// run does one piece of the control plane's work, and publishes what it has changed.
func (m *Machine) run(do func()) {
	m.now = m.cfg.Clock.Now()
	// The check for a stall comes before every piece of work, and not only before a tick.
	// Otherwise a request that was queued during the stall could run under the old view.
	old := m.View()
	// No other node knows of this one while it is solo or has not started, so none can have
	// declared it failed.
	unseen := old.solo || m.nextTick.IsZero()
	stalled := !unseen && old.phase.live() && !m.leased(old, m.now)
	if stalled {
		m.wakeFromStall()
		m.publishChanges()
	}
	if stalled || unseen {
		m.renewLease()
	}
	do()
	m.publishChanges()
}

// post hands work to the control plane, from any goroutine. The inbox needs no bound of its
// own, because each piece of work belongs to a request or a reply that has one.
func (m *Machine) post(do func()) {
	m.inboxMu.Lock()
	m.inbox = append(m.inbox, do)
	first := len(m.inbox) == 1
	m.inboxMu.Unlock()
	if first {
		m.cfg.Clock.Wake()
	}
}

// posting wraps then as a port's callback: the result runs then on the control plane.
func (m *Machine) posting(then func(error)) func(error) {
	return func(err error) { m.post(func() { then(err) }) }
}

// stepBy makes sure that Step is called by the given time.
func (m *Machine) stepBy(t time.Time) {
	if m.lowerNextStep(t) {
		m.cfg.Clock.Wake()
	}
}

// lowerNextStep moves the time of the next Step forward to t, and reports whether it was
// later.
func (m *Machine) lowerNextStep(t time.Time) bool {
	for at := m.since(t); ; {
		old := m.nextStep.Load()
		if old <= at {
			return false
		}
		if m.nextStep.CompareAndSwap(old, at) {
			return true
		}
	}
}

// wait is work of the control plane that is put off until a condition holds, or at
// the latest until a deadline.
type wait struct {
	holds    func() bool
	deadline time.Time
	then     func(met bool)
}

// when calls then once holds returns true or the timeout has passed, and tells it which.
// Every Step tests the condition again.
func (m *Machine) when(holds func() bool, timeout time.Duration, then func(met bool)) {
	if m.interrupted {
		timeout = 0
	}
	m.waits = append(m.waits, wait{holds, m.now.Add(timeout), then})
}

func (m *Machine) after(d time.Duration, then func()) {
	m.when(func() bool { return false }, d, func(bool) { then() })
}

// runUntilIdle starts the tasks that the view calls for and ends the waits that are over.
// Either can enable the other, so it repeats until nothing changes, and then saves.
func (m *Machine) runUntilIdle() {
	for {
		v := m.View()
		m.reconcile()
		m.publishChanges()
		if m.View() != v {
			continue
		}
		i := slices.IndexFunc(m.waits, func(w wait) bool { return !m.now.Before(w.deadline) || w.holds() })
		if i < 0 {
			m.save()
			return
		}
		w := m.waits[i]
		m.waits = slices.Delete(m.waits, i, i+1)
		m.run(func() { w.then(w.holds()) })
	}
}

// gather calls start for each peer. When all have called done, it calls then with the first
// error, if any. It is for the control plane, and has no lock.
func gather(peers []*Peer, start func(p *Peer, done func(error)), then func(error)) {
	left := len(peers) + 1
	var first error
	done := func(err error) {
		if first == nil {
			first = err
		}
		left--
		if left == 0 {
			then(first)
		}
	}
	for _, p := range peers {
		start(p, done)
	}
	done(nil)
}
