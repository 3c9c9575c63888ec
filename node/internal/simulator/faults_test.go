package simulator

import (
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/replication"
)

// This file has the faults that a schedule picks from. Each checks first that the cluster
// would stay within the conditions of the promise, and does nothing otherwise.

// fault begins a fault if the cluster can take it, and arranges for its end.
type fault func(s *schedule)

// ordinary are the faults under which no read may be stale, and no key lost that has a copy.
var ordinary = []fault{
	(*schedule).restart, (*schedule).restart, (*schedule).pause, (*schedule).dieAndReplace, (*schedule).loseDisk,
	(*schedule).join, (*schedule).drain, (*schedule).restartAll, (*schedule).cutLink,
	(*schedule).resetConnections, (*schedule).resetConnections, (*schedule).evict, (*schedule).stepClock, (*schedule).forget,
}

// partitions are the exceptions to the promise. The cluster must still come to rest.
var partitions = []fault{(*schedule).split, (*schedule).firewall}

// lasting calls end after d, and keeps the schedule from ending before that.
func (s *schedule) lasting(d time.Duration, end func()) {
	s.open++
	s.after(d, nil, func() {
		end()
		s.open--
	})
}

// until calls then once holds is true.
func (s *schedule) until(holds func() bool, then func()) {
	if holds() {
		then()
		return
	}
	s.lasting(gossipInterval/2, func() { s.until(holds, then) })
}

// members returns the nodes that are up or will be back.
func (s *schedule) members() []*node { return s.those(func(n *node) bool { return !n.gone }) }

// victim returns a node that may go down, or nil. The promise allows fewer than replicas
// at once. With one replica it allows none, and one is tried all the same.
func (s *schedule) victim() *node {
	candidates := s.those(func(n *node) bool { return n.running() && !s.busy[n] })
	if s.down >= max(s.replicas-1, 1) || s.exclusive || len(candidates) < 2+2*s.cuts {
		return nil
	}
	n := pick(s.world, candidates)
	if !slices.ContainsFunc(candidates, func(other *node) bool { return other != n && other.active() }) {
		return nil
	}
	s.down++
	s.busy[n] = true
	return n
}

// recovered ends a fault once the node has caught up, and all have seen that.
func (s *schedule) recovered(n *node) {
	s.until(func() bool { return n.active() && s.repaired() }, func() {
		s.down--
		delete(s.busy, n)
	})
}

// repaired reports whether the running nodes agree on the members, and have finished their
// handoffs.
func (s *schedule) repaired() bool {
	running := s.those((*node).running)
	return !slices.ContainsFunc(running, func(n *node) bool {
		v := n.View()
		return v.Phase() != replication.Active || v.Digest() != running[0].View().Digest() || v.Size() != len(running) || n.PendingHandoff(0) > 0
	})
}

// end takes a node down in one of three ways.
func (s *schedule) end(n *node, then func()) {
	if s.chance(0.4) {
		s.open++
		n.stop(func() {
			then()
			s.open--
		})
		return
	}
	n.kill(s.chance(0.4))
	then()
}

func (s *schedule) downtime() time.Duration {
	return s.upTo(pick(s.world, []time.Duration{gossipInterval, failureTimeout, 3 * failureTimeout}))
}

func (s *schedule) restart() {
	n := s.victim()
	if n == nil {
		return
	}
	s.end(n, func() {
		if s.replicas > 1 && s.chance(0.2) {
			s.stayAway(n)
			return
		}
		s.lasting(s.downtime(), func() {
			if s.chance(0.2) {
				n.address = s.newAddress()
			}
			s.weigh(n)
			n.start()
			s.recovered(n)
		})
	})
}

// stayAway keeps a node down for so long that it stops counting, and others come and go.
func (s *schedule) stayAway(n *node) {
	s.until(s.repaired, func() {
		s.down--
		n.allowMisses()
		n.loseHints()
		s.lasting(s.upTo(8*failureTimeout), func() {
			s.until(func() bool { return s.down < s.replicas-1 && !s.exclusive }, func() {
				s.down++
				n.start()
				s.recovered(n)
			})
		})
	})
}

func (s *schedule) pause() {
	if n := s.victim(); n != nil {
		n.pause()
		s.lasting(s.downtime(), func() {
			n.resume()
			s.lasting(gossipInterval, func() { s.recovered(n) })
		})
	}
}

func (s *schedule) dieAndReplace() {
	n := s.victim()
	if n == nil {
		return
	}
	id := n.ID()
	s.end(n, func() {
		n.gone, s.dead = true, append(s.dead, id)
		n.wipe()
		s.lasting(s.downtime(), func() {
			next := s.addNode()
			s.busy[next] = true
			next.start()
			s.recovered(next)
		})
	})
}

// forget tells a node to forget a member that has died for good.
func (s *schedule) forget() {
	running := s.those((*node).running)
	if len(running) == 0 || len(s.dead) == 0 {
		return
	}
	n, id := pick(s.world, running), pick(s.world, s.dead)
	s.say("%s is told to forget %v", n.name, id)
	n.Forget(id, func(error) {}) // it may not have heard of the death yet
}

func (s *schedule) loseDisk() {
	if n := s.victim(); n != nil {
		n.kill(false)
		n.wipe()
		s.lasting(s.downtime(), func() {
			n.start()
			s.recovered(n)
		})
	}
}

// mayMoveData is false while a node with the only copies of its keys is away, since it
// could not hand off those that a new node would own.
func (s *schedule) mayMoveData() bool { return !s.exclusive && (s.replicas > 1 || len(s.busy) == 0) }

// moving marks a node as busy with a handoff until done is true.
func (s *schedule) moving(n *node, done func() bool) {
	s.busy[n] = true
	alone := s.replicas == 1
	s.exclusive = s.exclusive || alone
	s.until(done, func() {
		s.exclusive = s.exclusive && !alone
		delete(s.busy, n)
	})
}

func (s *schedule) join() {
	if len(s.members()) < maxNodes && s.mayMoveData() {
		n := s.addNode()
		s.weigh(n)
		n.start()
		s.moving(n, func() bool { return n.active() && s.repaired() })
	}
}

func (s *schedule) drain() {
	candidates := s.those(func(n *node) bool { return n.active() && !s.busy[n] })
	if len(candidates) <= minNodes+s.cuts || !s.mayMoveData() {
		return
	}
	n := pick(s.world, candidates)
	s.say("%s is drained", n.name)
	n.Drain()
	s.moving(n, func() bool { return !n.up() && s.repaired() })
	s.until(func() bool { return n.View().Phase() == replication.Left }, func() {
		s.open++
		n.stop(func() {
			n.gone = true
			s.open--
		})
	})
}

func (s *schedule) joinOrDrain() {
	if s.changing {
		return
	}
	pick(s.world, []fault{(*schedule).join, (*schedule).drain})(s)
	// The next change waits until no write's ID can be from before this one's end.
	s.changing = true
	s.until(func() bool { return len(s.busy) == 0 }, func() { s.lasting(s.writeIDAge, func() { s.changing = false }) })
}

// restartAll stops every node and starts it again, perhaps at another's address.
func (s *schedule) restartAll() {
	nodes := s.members()
	if len(s.busy) > 0 || s.exclusive || s.cuts > 0 || s.partitioned || !s.repaired() {
		return
	}
	s.exclusive = true
	acknowledged := s.acknowledged
	for _, n := range nodes {
		s.lasting(s.upTo(5*time.Millisecond), func() { n.stop(func() {}) })
	}
	s.until(func() bool { return len(s.those((*node).up)) == 0 }, func() {
		if s.chance(0.6) {
			s.rand.Shuffle(len(nodes), func(i, j int) { nodes[i].address, nodes[j].address = nodes[j].address, nodes[i].address })
		}
		// The first nodes do not wait long for the last. Writes among them would then be
		// made with more nodes down than the promise allows.
		spread := s.downtime()
		s.readOnly = spread > failureTimeout/2
		for _, n := range nodes {
			s.lasting(s.upTo(spread), n.start)
		}
		back := func() bool { return len(s.those((*node).active)) == len(nodes) && s.repaired() }
		s.until(back, func() {
			s.exclusive, s.readOnly = false, false
			// Hints that overflow while all of a key's owners are down cost all of its copies.
			if s.hintLimit < quietKeys && s.acknowledged > acknowledged {
				for _, h := range s.byKey {
					h.lost = s.now
				}
			}
		})
	})
}

// cutLink blocks the link between two nodes, in one direction or both. A third must be
// left to reach both, or it would be a partition.
func (s *schedule) cutLink() {
	nodes := s.those(func(n *node) bool { return n.active() && !s.busy[n] })
	if len(nodes) < 3 || s.cuts > 0 || s.exclusive {
		return
	}
	s.rand.Shuffle(len(nodes), func(i, j int) { nodes[i], nodes[j] = nodes[j], nodes[i] })
	a, b, both := nodes[:1], nodes[1:2], s.chance(0.5)
	s.say("the link from %s to %s is cut; back too: %v", a[0].name, b[0].name, both)
	s.cuts++
	s.block(a, b, true)
	s.block(b, a, both)
	s.lasting(s.upTo(5*failureTimeout), func() {
		s.say("the link is mended")
		s.block(a, b, false)
		s.block(b, a, false)
		s.cuts--
	})
}

// resetConnections resets, for a while, connections that have requests on their way.
func (s *schedule) resetConnections() {
	for range 40 {
		s.lasting(s.upTo(failureTimeout), func() {
			for _, c := range s.conns {
				if !c.closed && len(c.out.frames)+len(c.in.frames) > 0 && s.chance(0.5) {
					s.detail("the connection from %s to %s resets", c.from.node.name, c.to.node.name)
					c.resetLate(s.downtime() * time.Duration(s.rand.IntN(2)))
				}
			}
		})
	}
}

func (s *schedule) evict() {
	n := pick(s.world, s.members())
	for _, key := range n.disk.keys() {
		switch {
		case !n.up():
		case s.chance(0.15):
			s.detail("%s evicts %s", n.name, key)
			s.key(key).evicted = append(s.key(key).evicted, s.now)
			n.lose(key)
		case s.chance(0.5):
			n.disk.entries[key].cold = true
		}
	}
}

func (s *schedule) stepClock() {
	if s.replicas == 1 { // a stand-in has then seen none of the key's versions, and goes by its clock
		return
	}
	n := pick(s.world, s.members())
	reach := pick(s.world, []time.Duration{time.Second, time.Hour})
	n.skew = s.upTo(2*reach) - reach
	s.say("%s's clock is set off by %v", n.name, n.skew)
}

// partition blocks connections from one set to another, and back if both is set.
func (s *schedule) partition(from, to []*node, both bool) {
	if s.exclusive || s.cuts > 0 {
		return
	}
	s.say("%d nodes cannot reach %d; back too: %v", len(from), len(to), both)
	s.partitioned, s.exclusive = true, true
	s.block(from, to, true)
	s.block(to, from, both)
	s.lasting(s.upTo(8*failureTimeout), func() {
		s.say("the partition heals")
		clear(s.blocked)
		s.exclusive, s.wall = false, nil
	})
}

// checkStable checks that a lasting firewall round one node leads to a lasting state, in
// which the others are active and nobody keeps rejoining.
func (s *schedule) checkStable(walled *node) {
	rejoins := func() (sum uint64) {
		for _, n := range s.those((*node).up) {
			sum += n.Rejoins.Load()
		}
		return sum
	}
	s.after(5*failureTimeout, nil, func() {
		before := rejoins()
		s.after(2*failureTimeout, nil, func() {
			others := s.those(func(n *node) bool { return n != walled && !n.gone })
			stillUp := s.blocked[[2]*node{walled, others[0]}] != s.blocked[[2]*node{others[0], walled}] && s.wall == walled
			if stillUp && (rejoins() != before || len(s.those((*node).active)) != len(others)) {
				s.violate("behind a firewall, the cluster is not stable: %s", s.status())
			}
		})
	})
}

func (s *schedule) split() {
	nodes := s.members()
	s.rand.Shuffle(len(nodes), func(i, j int) { nodes[i], nodes[j] = nodes[j], nodes[i] })
	at := 1 + s.rand.IntN(max(len(nodes)-1, 1))
	s.partition(nodes[:at], nodes[at:], true)
}

func (s *schedule) firewall() {
	all := s.members()
	one := []*node{pick(s.world, all)}
	if !s.partitioned && !s.exclusive && s.cuts == 0 && len(s.busy) == 0 {
		s.wall = one[0]
		s.checkStable(one[0])
	}
	if s.chance(0.5) {
		s.partition(one, all, false)
	} else {
		s.partition(all, one, false)
	}
}
