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

// Counters counts a machine's work.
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

// Machine is one node's part in a cluster. A lone node is a cluster of one. Step
// is for one goroutine at a time, and every other method for any.
type Machine struct {
	Counters
	cfg     Config
	store   Store
	log     *slog.Logger
	id      wire.NodeID
	started time.Time

	view    atomic.Pointer[View]
	members atomic.Pointer[wire.Cluster] // as of the last tick or view
	clock   atomic.Uint64                // the store's, likewise
	ready   atomic.Bool
	// These are times since started.
	leaseEnd   atomic.Int64
	backlogEnd atomic.Int64 // until then, requests may date from before a stall
	nextStep   atomic.Int64
	lastLoss   atomic.Int64 // when a member last failed or restarted, or 0

	shards   []*shard
	hints    *hints
	latest   atomic.Pointer[latestVersions]
	sessions sessions
	hedges   hedgeBudget
	walked   atomic.Int64 // entries that the offers have passed

	inboxMu sync.Mutex
	inbox   []func()
	pushes  atomic.Int32 // of gossip, in the inbox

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

// Start begins to gossip. The node must be listening.
func (m *Machine) Start() {
	m.post(func() { m.nextTick, m.catchUpBegan = m.now, m.now })
}

// Interrupt ends every wait for a peer or a timer, now and from now on. done runs on
// the control plane.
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

// Ready reports whether the node has had its share of the data, and still serves it.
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
	m.settleWaits()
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
	// Whatever runs first after a stall notices it, be it the tick or not.
	old := m.View()
	// Nobody knows of it before Start, so until then it cannot be missed.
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

// post hands work to the control plane. Each piece stands for a request or a reply
// that is bounded elsewhere.
func (m *Machine) post(do func()) {
	m.inboxMu.Lock()
	m.inbox = append(m.inbox, do)
	first := len(m.inbox) == 1
	m.inboxMu.Unlock()
	if first {
		m.cfg.Clock.Wake()
	}
}

// posting returns a function that has the control plane call then.
func (m *Machine) posting(then func(error)) func(error) {
	return func(err error) { m.post(func() { then(err) }) }
}

// stepBy makes sure that Step is called by the given time.
func (m *Machine) stepBy(t time.Time) {
	if m.lowerNextStep(t) {
		m.cfg.Clock.Wake()
	}
}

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
	then     func(held bool)
}

func (m *Machine) when(holds func() bool, timeout time.Duration, then func(held bool)) {
	if m.interrupted {
		timeout = 0
	}
	m.waits = append(m.waits, wait{holds, m.now.Add(timeout), then})
}

func (m *Machine) after(d time.Duration, then func()) {
	m.when(func() bool { return false }, d, func(bool) { then() })
}

// settleWaits reconciles, and ends waits, until neither leads to anything more.
func (m *Machine) settleWaits() {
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

// gather calls start for each peer, and then once with the first error of any.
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
