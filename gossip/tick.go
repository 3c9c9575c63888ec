package gossip

import (
	"slices"

	"github.com/elcache/elcache/wire"
)

// The most pushes of each kind in one tick.
const (
	fanout    = 3 // to live peers
	retries   = 3 // to failed members, and as many to seeds
	pushBacks = 8 // to senders that are new or out of date
)

// Tick advances time by one gossip interval, and returns the distinct addresses
// to push View to: three live peers, a few failed members and unreached seeds,
// and senders that are owed an answer.
func (m *Machine) Tick() []string {
	m.self.Heartbeat++
	m.ageMembers()

	n := min(len(m.pushBackTo), pushBacks)
	targets := append(make([]string, 0, n+fanout+2*retries), m.pushBackTo[:n]...)
	m.pushBackTo = slices.Delete(m.pushBackTo, 0, n)

	targets = m.choose(targets, fanout, len(m.peers), func(i int) (string, bool) {
		return m.peers[i].Address, m.peers[i].State.Live()
	})
	targets = m.choose(targets, retries, len(m.peers), func(i int) (string, bool) {
		p := &m.peers[i]
		return p.Address, p.State == wire.StateFailed && !m.liveAt(p.Address)
	})
	return m.choose(targets, retries, len(m.seeds), func(i int) (string, bool) {
		return m.seeds[i], !m.liveAt(m.seeds[i])
	})
}

// ageMembers declares the members failed that have been silent for too long, and forgets
// those that failed or left long ago.
func (m *Machine) ageMembers() {
	forgotten := false
	for i := range m.peers {
		p := &m.peers[i]
		if p.State.Live() {
			// The first tick after a heartbeat ends only part of an interval.
			p.silence++
			if p.silence > m.failureTicks {
				m.fail(p)
			}
			continue
		}
		p.Heartbeat++ // the age of the verdict
		if m.expired(p) {
			m.emit(EventForgotten, p.Member)
			forgotten = true
		}
	}
	if forgotten {
		m.peers = slices.DeleteFunc(m.peers, func(p peer) bool { return m.expired(&p) })
	}
}

func (m *Machine) expired(p *peer) bool { return !p.State.Live() && p.Heartbeat >= m.forgetTicks }

// choose appends up to want new addresses to targets. It draws them at random, without
// repeats, from those of the n candidates that are eligible.
func (m *Machine) choose(targets []string, want, n int, candidate func(i int) (address string, eligible bool)) []string {
	m.picks = m.picks[:0]
	for i := range n {
		m.picks = append(m.picks, i)
	}
	for ; want > 0 && n > 0; n-- {
		j := m.rand.IntN(n)
		address, eligible := candidate(m.picks[j])
		m.picks[j] = m.picks[n-1]
		if eligible && address != m.self.Address && !slices.Contains(targets, address) {
			targets = append(targets, address)
			want--
		}
	}
	return targets
}

func (m *Machine) liveAt(address string) bool {
	for i := range m.peers {
		if p := &m.peers[i]; p.State.Live() && p.Address == address {
			return true
		}
	}
	return false
}
