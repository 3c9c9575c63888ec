package replication

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// This file keeps the links (link.go) connected, and decides when a member that cannot be
// reached has failed. All of it runs on the control plane.
//
// A member that cannot be reached directly is reached through another, its relay, so one
// cut link changes neither the members nor the owners. The member is declared failed only
// if the relay cannot reach it either. That is SWIM's indirect probe, except that the
// connection stays in use.

// links is the control plane's table of links.
type links struct {
	toMember     map[wire.NodeID]*link
	toAddress    map[string]*link     // to seeds and failed members, which only get gossip
	inUse        []*link              // those of both kinds that have been used lately
	ownAddresses map[string]bool      // addresses that have turned out to lead to this node
	lastWarned   map[string]time.Time // by address, for warnAboutNode
	lastDialled  time.Time            // when gossip last came on a connection that another node had made
	lastAnswer   time.Time            // on any link, closed ones too
}

// dialState is the control plane's part of a link.
type dialState struct {
	listed     bool // in inUse
	direct     attempt
	relayed    attempt
	refused    bool      // the address refused the last direct attempt
	refusedIn  uint64    // the member's incarnation when that attempt began
	conclusive bool      // the node has refused the last connection or answered on it, so is not just slow
	greeted    time.Time // when the node last answered a new connection
	replaced   time.Time // when the stream began
	// silenceTimeout is how long a stream may be silent before a new one takes its place.
	// It doubles each time, since a stream that is sending a large frame over a slow
	// network is silent too, and must get the time to finish.
	silenceTimeout time.Duration
	pinging        bool
	exchanging     bool
	exchanged      time.Time
}

// attempt is the state of dialling a node in one way: directly, or through a relay.
type attempt struct {
	running bool
	next    time.Time // the earliest for another
}

// linkIdle is how long a link may go unused before its connection is closed.
const linkIdle = time.Minute

func (m *Machine) newLink(address string, id wire.NodeID) *link {
	return &link{m: m, address: address, id: id, dialState: dialState{silenceTimeout: m.suspectAfter()}}
}

// suspectAfter returns how long a node may be silent before other ways to it are tried.
func (m *Machine) suspectAfter() time.Duration { return m.cfg.FailureTimeout / 3 }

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

// status returns the link's state. Since it has the lock anyway, it also resets the silence
// timeout after an answer, and frees the buffers of an idle link.
func (l *link) status(now time.Time) status {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := status{connected: l.stream != nil, closed: l.closed, queued: len(l.out) > 0, idle: now.Sub(l.used), heard: l.heard}
	if !l.waitingSince.IsZero() {
		s.silence = now.Sub(l.waitingSince)
	}
	if l.gotAnswer {
		l.gotAnswer, l.silenceTimeout = false, l.m.suspectAfter()
	}
	if len(l.free) == len(l.calls) && len(l.out) == 0 && s.idle > l.m.cfg.GossipInterval {
		l.calls, l.free, l.out = nil, nil, nil // a burst may have made them large
	}
	return s
}

// answeredSince reports whether any node has answered since t, other than on except.
func (m *Machine) answeredSince(t time.Time, except *link) bool {
	return m.lastAnswer.After(t) && except == nil ||
		slices.ContainsFunc(m.inUse, func(l *link) bool { return l != except && l.status(m.now).heard.After(t) })
}

func (m *Machine) maintainLinks() {
	for _, l := range slices.Clone(m.inUse) {
		m.maintainLink(l)
	}
	m.inUse = slices.DeleteFunc(m.inUse, func(l *link) bool { return !l.listed })
}

// maintainLink takes the next step that a link's state calls for. As a peer's silence
// grows, that is a ping, then a new direct connection and a relay, and at last a verdict.
func (m *Machine) maintainLink(l *link) {
	s := l.status(m.now)
	if s.heard.After(m.lastAnswer) {
		m.lastAnswer = s.heard
	}
	if s.closed || (s.idle > linkIdle && (s.silence == 0 || l.id == 0)) {
		m.closeUnused(l)
		return
	}
	if !l.listed && !slices.Contains(m.inUse, l) {
		m.inUse = append(m.inUse, l)
	}
	l.listed = true
	// The node may only be slow with one request. A ping, which it answers at once, tells
	// that apart from a dead connection.
	if s.connected && l.id != 0 && s.silence >= m.cfg.GossipInterval && !l.pinging {
		m.ping(l)
	}
	suspect, relayed := s.silence >= m.suspectAfter(), l.via.Load() != nil
	if (!s.connected && (l.id != 0 || s.queued)) || suspect || relayed {
		m.dial(l, &l.direct, "")
	}
	if l.id == 0 {
		return
	}
	if suspect || (!s.connected && (l.refused || relayed)) {
		m.dialRelay(l)
	}
	// The limit is twice the timeout, so that a member that wakes from a stall has time to
	// answer.
	if limit := 2 * m.cfg.FailureTimeout; s.silence > limit && m.now.Sub(l.greeted) > limit {
		m.unreachable(l)
	}
}

// closeUnused closes the connection of a link that is idle or closed. A member's link
// stays, and connects again when it is next used.
func (m *Machine) closeUnused(l *link) {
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

// Probe pings a peer, for a caller whose own connection to it is silent. If the ping gets
// no answer, the machine looks for a relay.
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

// dialRelay tries to reach l's node through another member, preferably one whose own link
// is healthy. If no member can serve as a relay, a refused connection alone may fail the
// node.
func (m *Machine) dialRelay(l *link) {
	others := slices.DeleteFunc(slices.Clone(m.View().peers), func(p *Peer) bool { return p.link == l || p.Traits.Protocol == 0 })
	relays := slices.DeleteFunc(slices.Clone(others), func(p *Peer) bool { return p.link.refused })
	if len(relays) == 0 {
		// If all members refuse connections but still dial this node, the fault is this
		// node's own firewall, and nobody is declared failed.
		if l.refused && (len(others) == 0 || m.now.Sub(m.lastDialled) > m.suspectAfter()) {
			m.gossip.MarkFailed(l.id, l.refusedIn)
		}
		return
	}
	healthy := slices.DeleteFunc(slices.Clone(relays), func(p *Peer) bool {
		return p.Via() != "" || p.link.status(m.now).silence >= m.suspectAfter()
	})
	if len(healthy) > 0 {
		relays = healthy
	}
	m.dial(l, &l.relayed, relays[m.cfg.Rand.IntN(len(relays))].Address)
}

// dial starts a connection to l's node, through the relay at via unless that is empty. It
// does nothing while an attempt is running, or soon after one.
func (m *Machine) dial(l *link, a *attempt, via string) {
	if a.running || m.now.Before(a.next) {
		return
	}
	a.running = true
	// A refusal must not fail an incarnation of the member that began after this attempt
	// did.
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
	// Only what an operator can mend gets a warning. A member's silence already shows in
	// its state, and a seed may just not be up yet.
	if refused || (via == "" && errors.Is(err, peer.ErrFull)) || (!gone && !m.knowsAddress(l.address)) {
		m.warnAboutNode(l.address, err)
	} else {
		m.log.Debug("cannot connect to a node", "address", l.address, "via", via, "error", err)
	}
	switch {
	case m.phase.Ended(): // there is no time for another attempt
		l.close()
	case l.id == 0:
		l.replace(nil)
	case !gone: // a timeout proves nothing, and the next tick tries again
	case via == "": // refused directly, so try a relay at once
		m.maintainLink(l)
	case l.refused: // refused both directly and through a relay
		m.gossip.MarkFailed(l.id, min(incarnation, l.refusedIn))
	}
}

func (m *Machine) knowsAddress(address string) bool {
	return slices.ContainsFunc(m.members.Load().Members, func(member wire.Member) bool { return member.Address == address })
}

// connected takes a new connection. It becomes the link's stream if the link has none, if
// the present one is stuck, or if it is direct and the present one is relayed.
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
	stuck := s.connected && min(s.silence, m.now.Sub(l.replaced)) >= l.silenceTimeout
	if s.closed || (s.connected && !stuck && (via != "" || !wasRelayed)) {
		conn.Close()
		return
	}
	if stuck {
		l.silenceTimeout *= 2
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
	m.after(next.Sub(m.now), func() { m.maintainLink(l) })
}

// unreachable deals with a member that cannot be reached, even through others, but whose
// heartbeats still arrive. Gossip would never fail it, and writes would wait for it
// indefinitely. If this node reaches other members, it declares that one failed. If it
// reaches none, the fault is its own, and it isolates itself.
func (m *Machine) unreachable(l *link) {
	switch {
	case m.phase == Isolated:
	case m.answeredSince(m.now.Add(-m.cfg.FailureTimeout), l):
		m.warnAboutNode(l.address, errors.New("it is heard from, but does not answer at its address"))
		m.gossip.MarkFailed(l.id, m.known[l.id].Incarnation)
	default:
		m.isolate("it hears other members, and can reach none")
	}
}
