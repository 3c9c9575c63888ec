package simulator

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/elcache/elcache/node/internal/replication"
)

// node is a machine with a disk. It outlives its processes.
type node struct {
	w        *world
	name     string
	address  string
	weight   uint32
	skew     time.Duration // of its wall clock
	disk     disk
	*process      // nil while it is down
	silent   bool // while it is down, its address does not even refuse connections
	gone     bool // for good
}

// process is one run of a node. It is the machine's clock, and through the methods in
// other files its store and its network.
type process struct {
	*replication.Machine
	node    *node
	ended   bool
	paused  bool
	pauses  uint64
	backlog []func()
	stepAt  time.Duration // of the next Step that is queued, or -1
	conns   []*conn

	floor, tag uint64 // of its versions
}

func (w *world) addNode() *node {
	n := &node{w: w, name: fmt.Sprint("n", len(w.nodes)+1), address: w.newAddress()}
	n.wipe()
	w.nodes = append(w.nodes, n)
	return n
}

func (n *node) up() bool { return n.process != nil }

func (n *node) running() bool { return n.up() && !n.paused }

// active reports whether the node has caught up and has its share.
func (n *node) active() bool {
	return n.running() && n.Ready() && n.View().Phase() == replication.Active
}

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func (n *node) start() {
	w := n.w
	w.say("%s starts at %s", n.name, n.address)
	p := &process{node: n, stepAt: -1}
	n.process, n.silent = p, false
	for _, e := range n.disk.entries {
		p.Observe(e.Version)
	}
	p.Machine = replication.New(replication.Config{
		Address: n.address, Replicas: w.replicas, VirtualNodes: 8, Weight: n.weight, Seeded: true,
		GossipInterval: gossipInterval, FailureTimeout: failureTimeout, RequestTimeout: requestTimeout, RepairRate: 1 << 30,
		Shards: 2, HintLimit: w.hintLimit, WriteIDLimit: w.writeIDLimit, WriteIDAge: w.writeIDAge,
		Saved: replication.Saved{
			Identity: n.disk.files[replication.IdentityFile], Hints: n.disk.files[replication.HintsFile], HoldsValues: len(n.disk.entries) > 0,
		},
		Incarnation: uint64(p.wall().UnixMilli()),
		Clock:       p, Store: p, Values: p, Network: p,
		Rand: rand.New(rand.NewPCG(w.rand.Uint64(), 0)), Logger: slog.New(nodeLog{n}),
	})
	w.updateSeeds()
	w.resetConnectionsTo(n)
	p.Start()
}

// updateSeeds does what a name for all nodes would.
func (w *world) updateSeeds() {
	for _, n := range w.those((*node).up) {
		var seeds []string
		for _, other := range w.nodes {
			if !other.gone {
				seeds = append(seeds, other.address)
			}
		}
		n.SetSeeds(seeds, false)
	}
}

func (p *process) Now() time.Time { return epoch.Add(p.node.w.now) }

func (p *process) wall() time.Time { return p.Now().Add(p.node.skew) }

func (p *process) Wake() { p.stepIn(p.node.w.upTo(200 * time.Microsecond)) }

func (p *process) stepIn(d time.Duration) {
	w := p.node.w
	at := w.now + max(d, 0)
	if p.stepAt >= 0 && p.stepAt <= at {
		return
	}
	p.stepAt = at
	w.after(d, p, func() {
		if p.stepAt == at {
			p.stepAt = -1
			p.stepIn(p.Step())
		}
	})
}

// kill ends the process as kill -9 does. With silent set, the whole machine goes.
func (n *node) kill(silent bool) {
	if !n.up() {
		return
	}
	n.w.say("%s is killed", n.name)
	p := n.process
	n.end(silent)
	for _, key := range n.disk.keys() {
		if n.disk.entries[key].flushed > n.w.now {
			n.lose(key)
		}
	}
	p.backlog = nil
}

func (n *node) end(silent bool) {
	p := n.process
	p.ended, n.process, n.silent = true, nil, silent
	for _, c := range p.conns {
		c.processEnded(p)
	}
}

// stop ends the process as SIGTERM does, and then calls then.
func (n *node) stop(then func()) {
	w, p := n.w, n.process
	w.say("%s stops", n.name)
	p.Stop(func() {
		p.Save(func(error) {
			w.after(0, p, func() {
				for _, e := range n.disk.entries {
					e.flushed = 0
				}
				n.end(false)
				then()
			})
		})
	})
}

func (n *node) pause() {
	n.w.say("%s is paused", n.name)
	n.paused = true
	n.pauses++
}

// resume lets the process see what has piled up, in an order that may put requests
// before its timers. Each connection keeps its own order.
func (n *node) resume() {
	w, p := n.w, n.process
	w.say("%s is resumed", n.name)
	p.paused = false
	for _, do := range p.backlog {
		w.after(w.upTo(time.Millisecond), p, do)
	}
	p.backlog = nil
}

// narrator is a node's log.
type nodeLog struct{ n *node }

func (l nodeLog) Enabled(_ context.Context, level slog.Level) bool {
	return l.n.w.trace != nil && level >= l.n.w.logLevel
}

func (l nodeLog) Handle(_ context.Context, r slog.Record) error {
	line := l.n.name + " logs: " + r.Message
	r.Attrs(func(a slog.Attr) bool {
		line += " " + a.String()
		return true
	})
	l.n.w.say("%s", l.n.w.withNames(line))
	return nil
}

func (l nodeLog) WithAttrs([]slog.Attr) slog.Handler { return l }
func (l nodeLog) WithGroup(string) slog.Handler      { return l }
