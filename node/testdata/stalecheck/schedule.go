package stalecheck

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/wire"
)

// Node is a node that keeps its addresses and its directory across restarts.
type Node interface {
	Addresses() (elca, http string)
	Start(seeds []string) // returns once it serves
	Stop()
	Kill()
	Freeze()
	Thaw()
	Wipe() // empties the directory of a node that is down
}

// Upgradable is a Node that can start as a newer program.
type Upgradable interface{ Upgrade() }

// Fault is one step of a schedule.
type Fault string

// The faults. Each begins with a stable cluster.
const (
	Crash   Fault = "crash"   // kill and restart on the same directory
	Restart Fault = "restart" // the same with a clean stop
	Stall   Fault = "stall"   // freeze past the failure timeout
	Replace Fault = "replace" // kill, and restart with an empty directory
	Join    Fault = "join"
	Drain   Fault = "drain"
	// Upgrade restarts the next node in turn, which must be Upgradable.
	Upgrade Fault = "upgrade"
)

// Config describes a run.
type Config struct {
	Seed uint64
	// NewNode returns a node that is not started.
	NewNode func() Node
	// Dial opens the clients' connections, or is nil.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	// Faults are each made once, in a seeded order, and again until Duration is over.
	Faults   []Fault
	Duration time.Duration
	// Pace is the mean pause between a reader's requests.
	Pace time.Duration
	// Light leaves out the values of several chunks.
	Light bool
	// S3 adds an endpoint by S3 to each node, which must be an S3Node, and keys under OriginPrefix.
	S3 bool
	// WhenStable, if set, is called under load before the first fault and after each.
	WhenStable func()
}

// AllFaults returns every kind of fault that any Node can have.
func AllFaults() []Fault { return []Fault{Crash, Restart, Stall, Replace, Join, Drain} }

// Report is what a run saw.
type Report struct {
	Faults               int
	Hits, Misses, Failed int // reads
	Writes, InDoubt      int
	// Lost counts the misses, in a stable cluster, of small values that had been
	// acknowledged. They break no promise.
	Lost       int
	Violations []*Violation
}

func (r *Report) String() string {
	return fmt.Sprintf("%d faults; reads: %d hits, %d misses, %d failed; writes: %d acknowledged, %d in doubt, %d lost; %d violations",
		r.Faults, r.Hits, r.Misses, r.Failed, r.Writes, r.InDoubt, r.Lost, len(r.Violations))
}

// Require fails the test if a promise was broken, or if too little hit to tell.
func (r *Report) Require(t testing.TB) {
	t.Helper()
	t.Log(r)
	for _, v := range r.Violations[:min(len(r.Violations), 10)] {
		t.Error(v)
	}
	if 2*r.Hits < r.Misses {
		t.Error("two in three reads missed")
	}
}

const (
	waitTimeout = 90 * time.Second // far longer than anything should take
	poll        = 10 * time.Millisecond
)

type member struct {
	Node
	web      HTTPEndpoint
	elca     *ELCAEndpoint
	s3       []Endpoint         // one, or none
	stopLoad context.CancelFunc // ends its load
	away     bool
}

func (m *member) endpoints() []Endpoint { return append([]Endpoint{m.web, m.elca}, m.s3...) }

type run struct {
	Config
	t        testing.TB
	ctx      context.Context
	rng      *rand.Rand // the schedule's alone
	web      *http.Client
	client   *client.Client
	members  []*member
	upgraded int // of them
	workers  sync.WaitGroup

	all, hot, cold, evictable []*register

	mu     sync.Mutex
	report Report
}

// Run makes a cluster of three, and loads it through every node while the faults
// are made one after another. It stops early at a violation.
func Run(t testing.TB, config Config) *Report {
	t.Logf("seed %d", config.Seed)
	ctx, cancel := context.WithCancel(t.Context())
	r := &run{Config: config, t: t, ctx: ctx, rng: rand.New(rand.NewPCG(config.Seed, 1))}
	r.web = &http.Client{Transport: &http.Transport{DialContext: config.Dial, MaxIdleConnsPerHost: 16, DisableCompression: true}}
	defer r.web.CloseIdleConnections()
	defer r.workers.Wait()
	defer cancel()
	r.makeKeys()
	r.form()
	r.rewrite(r.cold, func(Endpoint) (int, wire.WriteMode) { return 100, wire.WriteThrough })
	r.notifyStable()
	for end := time.Now().Add(r.Duration); r.report.Faults == 0 || time.Now().Before(end); {
		for _, i := range r.rng.Perm(len(r.Faults)) {
			r.inject(r.Faults[i])
			if r.violated() || t.Failed() {
				return &r.report
			}
		}
	}
	return &r.report
}

func (r *run) notifyStable() {
	if r.WhenStable != nil {
		r.WhenStable()
	}
}

func (r *run) violated() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.report.Violations) > 0
}

func (r *run) form() {
	for range 3 {
		r.add()
	}
	r.awaitStable()
	var err error
	r.client, err = client.New(client.Config{Addresses: r.addresses(), Dial: r.Dial})
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(func() {
		if err := r.client.Close(); err != nil {
			r.t.Error(err)
		}
	})
	for _, m := range r.members {
		r.loadMember(m)
	}
	r.load(r.ctx, ClientEndpoint{r.client})
	r.load(r.ctx, ClientEndpoint{r.client})
}

func (r *run) addresses() (list []string) {
	for _, m := range r.members {
		if !m.away {
			list = append(list, m.elca.Address)
		}
	}
	return list
}

func (r *run) add() *member {
	n := r.NewNode()
	elca, web := n.Addresses()
	m := &member{Node: n, web: HTTPEndpoint{r.web, web}, elca: &ELCAEndpoint{Address: elca, Options: transport.Options{Dial: r.Dial}}}
	if r.S3 {
		m.s3 = []Endpoint{S3Endpoint{HTTPEndpoint{r.web, n.(S3Node).S3Address()}}}
	}
	r.t.Cleanup(m.elca.Close)
	m.Start(r.addresses())
	r.members = append(r.members, m)
	return m
}

func (r *run) loadMember(m *member) {
	var ctx context.Context
	ctx, m.stopLoad = context.WithCancel(r.ctx)
	for _, d := range m.endpoints() {
		r.load(ctx, d)
	}
}

// endpoints returns the ways through the nodes that are up.
func (r *run) endpoints() (list []Endpoint) {
	for _, m := range r.members {
		if !m.away {
			list = append(list, m.endpoints()...)
		}
	}
	return list
}

func (r *run) await(what string, holds func() bool) {
	for deadline := time.Now().Add(waitTimeout); !holds(); time.Sleep(poll) {
		if time.Now().After(deadline) {
			r.t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// active returns how many members m takes for active, or 0 if it is not ready.
func (r *run) active(m *member) int {
	var stats struct {
		Node    struct{ Ready bool }
		Cluster struct {
			Active int `json:"nodes_active"`
		}
	}
	body, _, err := m.web.do(r.ctx, http.MethodGet, "/stats", nil, wire.WriteDefault)
	if err != nil || json.Unmarshal(body, &stats) != nil || !stats.Node.Ready {
		return 0
	}
	return stats.Cluster.Active
}

// awaitStable waits until the nodes that are up are ready, and take just each other for active.
func (r *run) awaitStable() {
	r.await("the cluster is stable", func() bool {
		return !slices.ContainsFunc(r.members, func(m *member) bool { return !m.away && r.active(m) != len(r.addresses()) })
	})
}

func (r *run) inject(f Fault) {
	// Between three and five nodes.
	if f == Drain && len(r.members) == 3 {
		r.inject(Join)
	} else if f == Join && len(r.members) == 5 {
		r.inject(Drain)
	}
	r.count(&r.report.Faults)
	m := pick(r.rng, r.members)
	if f == Upgrade {
		m = r.members[r.upgraded]
		r.upgraded++
		m.Node.(Upgradable).Upgrade()
	}
	r.rewriteEvictable(wire.WriteThrough)
	r.t.Logf("%s: %s, with %v chosen of %d", time.Now().Format("15:04:05.000"), f, m.elca.Address, len(r.members))
	switch f {
	case Join:
		m = r.add()
		r.loadMember(m)
		r.rewriteCold()
	case Drain:
		r.drain(m)
	case Stall:
		m.Freeze()
		r.writeWhileAway(m)
		r.awaitStable()
		// These requests lie in its sockets when it wakes.
		wait := r.sweep(m.endpoints())
		time.Sleep(2 * poll)
		m.Thaw()
		wait()
	default:
		if f == Restart || f == Upgrade {
			m.Stop()
		} else {
			m.Kill()
		}
		r.writeWhileAway(m)
		if f == Replace {
			m.Wipe()
		}
		m.Start(r.addresses())
		r.sweep(m.endpoints())()
	}
	m.away = false
	r.awaitStable()
	r.sweep(append(r.endpoints(), ClientEndpoint{r.client}))()
	for _, k := range r.cold {
		if k.holdsSmallValue() && r.read(r.ctx, r.endpoints()[0], k) {
			r.t.Logf("%s was lost", k.key)
			r.count(&r.report.Lost)
		}
	}
	r.notifyStable()
}

// writeWhileAway makes the writes that m misses, and has some of them evicted.
func (r *run) writeWhileAway(m *member) {
	m.away = true
	r.rewriteCold()
	r.rewriteEvictable(wire.WriteMemory)
	r.forceEviction()
}

func (r *run) drain(m *member) {
	ctx, cancel := context.WithTimeout(r.ctx, waitTimeout)
	defer cancel()
	drained := make(chan error, 1)
	go func() { drained <- r.client.Drain(ctx, m.elca.Address) }()
	m.away = true
	r.rewriteCold()
	if err := <-drained; err != nil {
		r.t.Fatalf("draining %s: %v", m.elca.Address, err)
	}
	r.rewriteCold()
	r.sweep(m.endpoints())() // it must not answer from what it has kept
	m.stopLoad()
	m.Stop()
	r.members = slices.DeleteFunc(r.members, func(other *member) bool { return other == m })
}
