package replication

import "slices"

// seeds is the search for the cluster by a node that has no members yet.
type seeds struct {
	seeded        bool // there are seeds other than this node
	seeking       bool // there are seeds, and no member has ever been met
	seedAddresses []string
	asked         map[string]bool
	asking        int
}

// maxSeedsAsked bounds the seeds that a new node waits for.
const maxSeedsAsked = 32

// SetSeeds replaces the addresses through which the cluster is sought. complete says
// that every seed's name was resolved.
func (m *Machine) SetSeeds(addresses []string, complete bool) {
	m.post(func() {
		m.seedAddresses = slices.DeleteFunc(addresses, func(a string) bool { return a == m.cfg.Address || m.ownAddresses[a] })
		m.gossip.SetSeeds(m.seedAddresses)
		if m.seeded && complete && len(m.seedAddresses) == 0 { // every seed is this node
			m.seeded = false
			m.stopSeeking()
		}
	})
}

func (m *Machine) stopSeeking() {
	m.seeking, m.changed = false, true
	m.hints.drop(unmetMembers)
}

// askSeeds has a new node try all of its seeds at once, and reports whether an answer is
// still due. Two new nodes that met each other first would otherwise form a cluster of
// their own, and serve misses beside the real one.
func (m *Machine) askSeeds() bool {
	s := &m.seeds
	if s.asked == nil {
		s.asked = map[string]bool{}
	}
	for _, i := range m.cfg.Rand.Perm(len(s.seedAddresses)) {
		address := s.seedAddresses[i]
		if s.asked[address] || len(s.asked) == maxSeedsAsked {
			continue
		}
		s.asked[address] = true
		s.asking++
		m.exchange(m.linkTo(address), func(error) { s.asking-- })
	}
	return s.asking > 0
}
