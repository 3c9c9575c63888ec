// Package gossip keeps a cluster's member list. It is a state machine with no
// sockets, clock or goroutines. Its caller calls [Machine.Tick] once in each gossip
// interval and sends [Machine.View] to the addresses that Tick returns, passes the
// views that arrive to [Machine.Receive], and reads the changes from [Machine.Events].
//
// Failures are detected by heartbeats: each node raises its own with every tick, and
// a member whose heartbeat stands still for Config.FailureTicks has failed. As in
// SWIM, a member has an incarnation number, which only it can raise. Unlike in SWIM,
// there is no suspect state, and each message has the whole list.
//
// # Merging
//
// Two records of a member are ordered by incarnation and then by state, and a merge
// keeps the higher. So the order and repetition of messages do not matter. Two
// machines that exchange views agree on the live members, unless the exchange makes
// one of them rejoin or replace a member at its address.
//
// Any node may declare a member failed, which is called a verdict. Only the member
// itself can undo a verdict, by taking a higher incarnation.
//
// # Forgetting
//
// A member that has failed or left has no heartbeat, so its Heartbeat field counts
// the ticks since the verdict instead. All nodes therefore forget the member at
// about the same time, however late they heard, and none can teach it to the others
// again.
package gossip

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/elcache/elcache/wire"
)

// The defaults are 3 seconds and a day, at 200 ms a tick.
const (
	defaultFailureTicks = 15
	defaultForgetTicks  = 24 * 60 * 60 * 5
)

// Config is what a Machine starts from.
type Config struct {
	// Self is this node. An incarnation of 0 is raised to 1.
	Self wire.Member

	// These four must be the same on every member.
	Name                   string
	Replicas, VirtualNodes int
	Hash                   wire.Hash

	// FailureTicks is for how many whole ticks a member's heartbeat may stand
	// still; 0 means 15. Fewer find a failure sooner, and risk false ones.
	FailureTicks int
	// ForgetTicks is how long a failed or left member stays listed; 0 means
	// 432,000. Only seeds heal a partition that lasts longer.
	ForgetTicks int
	// Rand chooses peers; nil means a randomly seeded one.
	Rand *rand.Rand
	// Remembered are the members known before a restart. One that had left keeps its
	// incarnation. The others start as failed at incarnation 0, which any report of a
	// running node outranks. They cause no events.
	Remembered []wire.Member
	// Returning says that this node has run before under its ID. A new node that finds a
	// member at its own address marks that member as left. A returning node does not,
	// because the two may only have swapped addresses.
	Returning bool
}

// Machine is one node's membership state. It is not safe for concurrent use.
type Machine struct {
	settings                  wire.Cluster // without members
	failureTicks, forgetTicks uint64
	rand                      *rand.Rand
	returning                 bool

	self       wire.Member
	peers      []peer // sorted by ID
	seeds      []string
	pushBackTo []string // addresses that are due a push back, oldest first
	events     []Event
	picks      []int // scratch space of choose
}

// peer is this node's record of another member.
type peer struct {
	wire.Member
	silence  uint64 // ticks since its heartbeat rose
	replaced int    // times that it was marked as left while it seemed live
}

// New returns a machine that knows only itself and the remembered members.
func New(c Config) *Machine {
	m := &Machine{
		settings:     wire.Cluster{Name: c.Name, Replicas: c.Replicas, VirtualNodes: c.VirtualNodes, Hash: c.Hash, From: c.Self.ID},
		failureTicks: uint64(cmp.Or(max(c.FailureTicks, 0), defaultFailureTicks)),
		forgetTicks:  uint64(cmp.Or(max(c.ForgetTicks, 0), defaultForgetTicks)),
		rand:         c.Rand,
		returning:    c.Returning,
		self:         c.Self,
	}
	m.self.Incarnation = max(m.self.Incarnation, 1)
	if m.rand == nil {
		m.rand = rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
	}
	for _, r := range c.Remembered {
		i, known := m.find(r.ID)
		if known || r.ID == m.self.ID || m.full() {
			continue
		}
		p := peer{Member: wire.Member{ID: r.ID, Address: r.Address, State: wire.StateFailed, Traits: r.Traits}}
		if r.State == wire.StateLeft {
			p.State, p.Incarnation = r.State, r.Incarnation
		}
		m.replaceAtOwnAddress(&p)
		m.peers = slices.Insert(m.peers, i, p)
	}
	return m
}

// find returns where id is in m.peers, or where it belongs.
func (m *Machine) find(id wire.NodeID) (int, bool) {
	return slices.BinarySearchFunc(m.peers, id, func(p peer, id wire.NodeID) int { return cmp.Compare(p.ID, id) })
}

func (m *Machine) full() bool { return len(m.peers)+1 >= wire.MaxMembers }

// Self returns this node's own record.
func (m *Machine) Self() wire.Member { return m.self }

// View returns a copy of the member list, sorted by ID and with this node in it.
// Its Clock is the caller's to set.
func (m *Machine) View() wire.Cluster {
	v := m.settings
	v.Members = make([]wire.Member, len(m.peers), len(m.peers)+1)
	for i := range m.peers {
		v.Members[i] = m.peers[i].Member
	}
	i, _ := m.find(m.self.ID)
	v.Members = slices.Insert(v.Members, i, m.self)
	return v
}

// SetSeeds replaces the addresses through which the cluster is sought.
func (m *Machine) SetSeeds(seeds []string) {
	m.seeds = slices.Compact(slices.Sorted(slices.Values(seeds)))
}

// SetState raises this node's state, and ignores a lower one. StateFailed tells the others
// of a clean stop, and StateLeft of a finished drain. After either, the machine no longer
// rejoins by itself.
func (m *Machine) SetState(s wire.State) {
	if s <= wire.StateLeft {
		m.self.State = max(m.self.State, s)
	}
}

// SetUsage sets the load that the next heartbeat reports.
func (m *Machine) SetUsage(u wire.Usage) { m.self.Usage = u }

// SetWeighted raises this node's Traits.Weighted, which stays set.
func (m *Machine) SetWeighted() { m.self.Traits.Weighted = true }

// Rejoin starts this node's next incarnation, as joining, from any state.
func (m *Machine) Rejoin() { m.rejoinAbove(m.self.Incarnation) }

// rejoinAbove starts an incarnation above the given one, and reports whether there is any.
func (m *Machine) rejoinAbove(incarnation uint64) bool {
	if incarnation == math.MaxUint64 {
		return false // wrapping round would break the order
	}
	m.self.Incarnation, m.self.State = incarnation+1, wire.StateJoining
	return true
}

// MarkFailed declares another member failed at once, as when it refuses a
// connection. It does nothing if that member has a newer incarnation.
func (m *Machine) MarkFailed(id wire.NodeID, incarnation uint64) {
	if i, ok := m.find(id); ok && m.peers[i].State.Live() && m.peers[i].Incarnation <= incarnation {
		m.fail(&m.peers[i])
	}
}

func (m *Machine) fail(p *peer) {
	p.State, p.Heartbeat = wire.StateFailed, 0
	m.changed(p)
}
