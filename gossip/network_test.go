package gossip

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/elcache/elcache/wire"
)

const (
	failureTicks = 15
	forgetTicks  = 200
)

func address(id wire.NodeID) string { return fmt.Sprintf("10.0.%d.%d:7890", id>>8&255, id&255) }

func member(id wire.NodeID, incarnation uint64, state wire.State) wire.Member {
	return wire.Member{ID: id, Address: address(id), Incarnation: incarnation, State: state}
}

func config(id wire.NodeID) Config {
	return Config{
		Self: member(id, 1, wire.StateActive),
		Name: "test", Replicas: 2, VirtualNodes: 150,
		FailureTicks: failureTicks, ForgetTicks: forgetTicks,
		Rand: rand.New(rand.NewPCG(uint64(id), 0)),
	}
}

func view(from wire.NodeID, members ...wire.Member) *wire.Cluster {
	return &wire.Cluster{Name: "test", Replicas: 2, VirtualNodes: 150, From: from, Members: members}
}

func receive(t testing.TB, m *Machine, v *wire.Cluster) {
	if err := m.Receive(v); err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

// describe writes members as "ID:state@incarnation".
func describe(members ...wire.Member) string {
	var words []string
	for _, m := range members {
		words = append(words, fmt.Sprintf("%d:%v@%d", uint64(m.ID), m.State, m.Incarnation))
	}
	return strings.Join(words, " ")
}

func expect(t testing.TB, m *Machine, want string) {
	t.Helper()
	if got := describe(m.View().Members...); got != want {
		t.Fatalf("node %d sees %s, want %s", uint64(m.self.ID), got, want)
	}
}

// network runs machines in rounds. A push arrives after every node has ticked,
// so news travels one hop a round, which is slower than among real nodes.
type network struct {
	t        testing.TB
	machines []*Machine
	at       map[string][]*Machine
	lost     func(from, to wire.NodeID) bool
	onEvent  func(Event)
	onPush   func(v *wire.Cluster, copies int)
}

// newNetwork starts the nodes 1 to n, with node 1 as their seed.
func newNetwork(t testing.TB, n int) *network {
	net := &network{t: t, at: map[string][]*Machine{}}
	for id := range wire.NodeID(n) {
		net.start(config(id + 1))
	}
	return net
}

func (n *network) start(c Config) *Machine {
	m := New(c)
	m.SetSeeds([]string{address(1)})
	n.machines = append(n.machines, m)
	n.at[c.Self.Address] = append(n.at[c.Self.Address], m)
	return m
}

func (n *network) node(id wire.NodeID) *Machine {
	return n.machines[slices.IndexFunc(n.machines, func(m *Machine) bool { return m.self.ID == id })]
}

func (n *network) kill(id wire.NodeID) {
	dead := n.node(id)
	isDead := func(m *Machine) bool { return m == dead }
	n.machines = slices.DeleteFunc(n.machines, isDead)
	n.at[dead.self.Address] = slices.DeleteFunc(n.at[dead.self.Address], isDead)
}

func (n *network) run(rounds int) {
	for range rounds {
		views, targets := make([]wire.Cluster, len(n.machines)), make([][]string, len(n.machines))
		for i, m := range n.machines {
			targets[i] = m.Tick()
			views[i] = m.View()
		}
		for i := range views {
			n.push(&views[i], targets[i])
		}
		for _, m := range n.machines {
			for _, e := range m.Events() {
				if n.onEvent != nil {
					n.onEvent(e)
				}
			}
		}
	}
}

func (n *network) push(v *wire.Cluster, targets []string) {
	if n.onPush != nil {
		n.onPush(v, len(targets))
	}
	for _, target := range targets {
		for _, to := range n.at[target] {
			if n.lost == nil || !n.lost(v.From, to.self.ID) {
				receive(n.t, to, v)
			}
		}
	}
}

// expect checks the view of the given nodes, or of all.
func (n *network) expect(want string, ids ...wire.NodeID) {
	n.t.Helper()
	for _, m := range n.machines {
		if len(ids) == 0 || slices.Contains(ids, m.self.ID) {
			expect(n.t, m, want)
		}
	}
}
