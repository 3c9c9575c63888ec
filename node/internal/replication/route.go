package replication

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// links keeps every link connected. A member that cannot be reached directly is
// reached through another, so one cut link changes neither members nor owners. Only
// if that fails too is it declared failed.
type links struct {
	toMember     map[wire.NodeID]*link
	toAddress    map[string]*link
	inUse        []*link // those of both kinds that have been used lately
	ownAddresses map[string]bool
	complaints   map[string]time.Time
	lastDialled  time.Time // when gossip last came on a connection that another node had made
	lastAnswer   time.Time // on any link, closed ones too
}

// route is the control plane's part of a link.
type route struct {
	listed     bool // in inUse
	direct     attempt
	relayed    attempt
	refused    bool      // by the address, at the last direct attempt
	refusedIn  uint64    // the member's incarnation when that attempt began
	conclusive bool      // it has refused the last connection, or answered on it
	greeted    time.Time // when the node last answered a new connection
	replaced   time.Time // when the stream began
	// patience is how long a stream may be silent before a new one takes its place. It
	// doubles each time, since a large frame on a slow link is silent too.
	patience   time.Duration
	pinging    bool
	exchanging bool
	exchanged  time.Time
}

// attempt is the dialling of one way to a node.
type attempt struct {
	running bool
	next    time.Time // the earliest for another
}

// linkIdle closes the connection of a link that is no longer used.
const linkIdle = time.Minute

func (m *Machine) newLink(address string, id wire.NodeID) *link {
	return &link{m: m, address: address, id: id, route: route{patience: m.suspicion()}}
}

// suspicion is the silence after which other ways to a node are tried.
func (m *Machine) suspicion() time.Duration { return m.cfg.FailureTimeout / 3 }

// linkPeers gives v its peers, and returns the links that are no longer needed.
func (m *Machine) linkPeers(v *View, members []wire.Member) (unused []*link) {
	for _, member := range members {
		if member.ID == m.id || !member.State.Live() {
			continue
		}
		l := m.toMember[member.ID]
		if l == nil || l.address != member.Address {
			if l != nil {
				unused = append(unused, l)
			}
			l = m.newLink(member.Address, member.ID)
			m.toMember[member.ID] = l
		}
		if probe := m.toAddress[member.Address]; probe != nil {
			unused = append(unused, probe)
			delete(m.toAddress, member.Address)
		}
		p := &Peer{member, l}
		v.peers = append(v.peers, p)
		v.byID.Set(uint64(member.ID), p)
	}
	for _, id := range slices.Sorted(maps.Keys(m.toMember)) {
		if v.Peer(id) == nil {
			unused = append(unused, m.toMember[id])
			delete(m.toMember, id)
		}
	}
	return unused
}

// linkTo returns the link that gossip to address takes.
func (m *Machine) linkTo(address string) *link {
	for _, p := range m.View().peers {
		if p.Address == address {
			return p.link
		}
	}
	if m.toAddress[address] == nil {
		m.toAddress[address] = m.newLink(address, 0)
	}
	return m.toAddress[address]
}

func (m *Machine) eachLink(do func(*link)) {
	for _, l := range m.inUse {
		do(l)
	}
}

// status is a link's state at one moment.
type status struct {
	connected, closed, queued bool
	idle, silence             time.Duration
	heard                     time.Time
}

func (l *link) status(now time.Time) status {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := status{connected: l.stream != nil, closed: l.closed, queued: len(l.out) > 0, idle: now.Sub(l.used), heard: l.heard}
	if !l.owed.IsZero() {
		s.silence = now.Sub(l.owed)
	}
	if l.refresh {
		l.refresh, l.patience = false, l.m.suspicion()
	}
	if len(l.free) == len(l.calls) && len(l.out) == 0 && s.idle > l.m.cfg.GossipInterval {
		l.calls, l.free, l.out = nil, nil, nil // what a busy spell has left
	}
	return s
}

// answeredSince reports whether any node has answered since t, other than on except.
func (m *Machine) answeredSince(t time.Time, except *link) bool {
	return m.lastAnswer.After(t) && except == nil ||
		slices.ContainsFunc(m.inUse, func(l *link) bool { return l != except && l.status(m.now).heard.After(t) })
}

func (m *Machine) tendLinks() {
	for _, l := range slices.Clone(m.inUse) {
		m.tend(l)
	}
	m.inUse = slices.DeleteFunc(m.inUse, func(l *link) bool { return !l.listed })
}

// tend takes the next step that a link's state calls for.
func (m *Machine) tend(l *link) {
	s := l.status(m.now)
	if s.heard.After(m.lastAnswer) {
		m.lastAnswer = s.heard
	}
	if s.closed || (s.idle > linkIdle && (s.silence == 0 || l.id == 0)) {
		m.retire(l)
		return
	}
	if !l.listed && !slices.Contains(m.inUse, l) {
		m.inUse = append(m.inUse, l)
	}
	l.listed = true
	// The node may only be slow to answer this request, so it is sent one that is quick.
	if s.connected && l.id != 0 && s.silence >= m.cfg.GossipInterval && !l.pinging {
		m.ping(l)
	}
	suspect, relayed := s.silence >= m.suspicion(), l.via.Load() != nil
	if (!s.connected && (l.id != 0 || s.queued)) || suspect || relayed {
		m.dial(l, &l.direct, "")
	}
	if l.id == 0 {
		return
	}
	if suspect || (!s.connected && (l.refused || relayed)) {
		m.dialRelay(l)
	}
	// Twice the timeout, so that a member that wakes from a stall has time left to answer.
	if limit := 2 * m.cfg.FailureTimeout; s.silence > limit && m.now.Sub(l.greeted) > limit {
		m.unreachable(l)
	}
}

func (m *Machine) retire(l *link) {
	l.listed = false
	if l.id != 0 {
		l.replace(nil)
		return
	}
	if m.toAddress[l.address] == l {
		delete(m.toAddress, l.address)
	}
	l.close()
}

func (m *Machine) ping(l *link) {
	l.pinging = true
	m.call(l, wire.TypeHello, nil, m.cfg.FailureTimeout, func([]byte, error) { l.pinging = false })
}

// Probe has the way to a peer checked, for a caller whose own connection to it is silent.
func (m *Machine) Probe(p *Peer) {
	m.post(func() {
		if !p.link.pinging {
			m.ping(p.link)
		}
	})
}

// Via returns the address of the member through which p is reached, or "".
func (p *Peer) Via() string {
	if via := p.link.via.Load(); via != nil {
		return *via
	}
	return ""
}

// dialRelay asks another member for a second opinion, which is a connection if the
// node is there.
func (m *Machine) dialRelay(l *link) {
	others := slices.DeleteFunc(slices.Clone(m.View().peers), func(p *Peer) bool { return p.link == l || p.Traits.Protocol == 0 })
	relays := slices.DeleteFunc(slices.Clone(others), func(p *Peer) bool { return p.link.refused })
	if len(relays) == 0 {
		// If all others refuse too and yet are heard, the fault is this node's own firewall.
		if l.refused && (len(others) == 0 || m.now.Sub(m.lastDialled) > m.suspicion()) {
			m.gossip.MarkFailed(l.id, l.refusedIn)
		}
		return
	}
	sound := slices.DeleteFunc(slices.Clone(relays), func(p *Peer) bool {
		return p.Via() != "" || p.link.status(m.now).silence >= m.suspicion()
	})
	if len(sound) > 0 {
		relays = sound
	}
	m.dial(l, &l.relayed, relays[m.cfg.Rand.IntN(len(relays))].Address)
}

func (m *Machine) dial(l *link, a *attempt, via string) {
	if a.running || m.now.Before(a.next) {
		return
	}
	a.running = true
	// A refusal says nothing of an incarnation that began after the attempt.
	incarnation := m.known[l.id].Incarnation
	m.cfg.Network.Dial(l.address, via, func(conn Conn, node wire.NodeID, err error) {
		m.post(func() {
			a.running, a.next = false, m.now.Add(m.cfg.GossipInterval)
			if err == nil {
				m.connected(l, conn, node, via, incarnation)
			} else {
				m.dialFailed(l, via, incarnation, err)
			}
		})
	})
}

func (m *Machine) dialFailed(l *link, via string, incarnation uint64, err error) {
	gone, refused := errors.Is(err, peer.ErrGone), errors.Is(err, peer.ErrRefused)
	if via == "" {
		l.refused, l.refusedIn, l.conclusive = gone, incarnation, gone || refused
	}
	// A member's silence shows in its state, and a seed may just not be up yet.
	if refused || (via == "" && errors.Is(err, peer.ErrFull)) || (!gone && !m.knowsAddress(l.address)) {
		m.complain(l.address, err)
	} else {
		m.log.Debug("cannot connect to a node", "address", l.address, "via", via, "error", err)
	}
	switch {
	case m.phase.Retired(): // there is no time for another attempt
		l.close()
	case l.id == 0:
		l.replace(nil)
	case !gone:
	case via == "":
		m.tend(l)
	case l.refused:
		m.gossip.MarkFailed(l.id, min(incarnation, l.refusedIn))
	}
}

func (m *Machine) knowsAddress(address string) bool {
	return slices.ContainsFunc(m.members.Load().Members, func(member wire.Member) bool { return member.Address == address })
}

func (m *Machine) connected(l *link, conn Conn, node wire.NodeID, via string, incarnation uint64) {
	if via == "" {
		l.refused, l.conclusive = false, false
	}
	if node == m.id {
		m.ownAddresses[l.address] = true
	}
	if l.id != 0 && node != l.id {
		conn.Close()
		m.gossip.MarkFailed(l.id, incarnation) // another node has its address
		return
	}
	l.greeted = m.now
	s, wasRelayed := l.status(m.now), l.via.Load() != nil
	stuck := s.connected && min(s.silence, m.now.Sub(l.replaced)) >= l.patience
	if s.closed || (s.connected && !stuck && (via != "" || !wasRelayed)) {
		conn.Close()
		return
	}
	if stuck {
		l.patience *= 2
	}
	switch {
	case via != "":
		m.log.Warn("a member cannot be reached directly: going through another", "address", l.address, "via", via)
		l.via.Store(&via)
	case wasRelayed:
		m.log.Info("a member is reached directly again", "address", l.address)
		l.via.Store(nil)
	}
	l.replaced = m.now
	l.replace(conn)
}

func (m *Machine) streamBroke(s *Stream, err error) {
	l := s.link
	l.mu.Lock()
	current := l.stream == s
	l.mu.Unlock()
	if !current {
		return
	}
	m.log.Debug("the connection to a node broke", "address", l.address, "error", err)
	l.replace(nil)
	l.refused = false // a refusal from before a relay took over says nothing of now
	// Dialling at once finds a killed node quickly. The delay keeps it from spinning.
	next := l.replaced.Add(retryDelay)
	l.direct.next, l.relayed.next = next, next
	m.after(next.Sub(m.now), func() { m.tend(l) })
}

// unreachable deals with a member that is heard of but cannot be reached, even through
// others. It never falls silent, and would hold up writes for as long as that lasted.
func (m *Machine) unreachable(l *link) {
	switch {
	case m.phase == Isolated:
	case m.answeredSince(m.now.Add(-m.cfg.FailureTimeout), l):
		m.complain(l.address, errors.New("it is heard from, but does not answer at its address"))
		m.gossip.MarkFailed(l.id, m.known[l.id].Incarnation)
	default:
		m.isolate("it hears other members, and can reach none")
	}
}
