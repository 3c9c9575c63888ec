package simulator

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/wire"
)

// prefixDeletion takes the steps of Coordinator.RemovePrefix. To the history it is a delete
// of every key under the prefix.
type prefixDeletion struct {
	*schedule
	entry   *process
	prefix  string
	deletes []*write
	ended   bool
}

func (s *schedule) deletePrefix() {
	nodes := s.those((*node).running)
	if len(nodes) == 0 || s.readOnly {
		return
	}
	s.deletePrefixThrough(pick(s.world, nodes), keyName(s.rand.IntN(busyKeys)))
}

func (s *schedule) deletePrefixThrough(n *node, prefix string) *prefixDeletion {
	d := &prefixDeletion{schedule: s, entry: n.process, prefix: prefix}
	s.say("%s deletes the prefix %s", d.entry.node.name, d.prefix)
	for i := range busyKeys + quietKeys {
		if key := keyName(i); strings.HasPrefix(key, d.prefix) {
			op := s.newWrite(deleteOp, key)
			s.begin(op)
			d.deletes = append(d.deletes, op)
		}
	}
	s.open++
	s.after(requestTimeout, nil, func() { d.finish(wire.CodeUnavailable) })
	s.after(s.latency(), d.entry, d.pass)
	return d
}

func (d *prefixDeletion) finish(err error) {
	if d.ended {
		return
	}
	d.ended = true
	d.open--
	for _, op := range d.deletes {
		op.maybeApplied = err != nil
		d.world.end(op, peer.Written{}, err)
	}
}

// next returns a function that goes on at the entry, or after an error starts another pass.
func (d *prefixDeletion) next(step func()) func(error) {
	return func(err error) {
		d.after(d.latency(), d.entry, func() {
			switch {
			case d.ended:
			case err != nil:
				d.after(gossipInterval/4, d.entry, d.pass)
			default:
				step()
			}
		})
	}
}

// all waits for count outcomes, and passes on an error if there was one.
func all(count int, then func(error)) func(error) {
	var failure error
	count++
	done := func(err error) {
		if err != nil {
			failure = err
		}
		count--
		if count == 0 {
			then(failure)
		}
	}
	done(nil)
	return done
}

// askMembers has each live member of v do something, after a delay of its own.
func (d *prefixDeletion) askMembers(v *replication.View, do func(p *process, done func(error)), then func(error)) {
	members := d.those(func(n *node) bool {
		return n.up() && (v.Peer(n.ID()) != nil || (n.process == d.entry && v.Live()))
	})
	if len(members) < len(v.Peers())+int(peer.Flag(v.Live())) {
		then(replication.ErrRetry)
		return
	}
	done := all(len(members), then)
	for _, n := range members {
		p := n.process
		d.after(d.latency()+d.upTo(10*time.Millisecond), p, func() { do(p, done) })
	}
}

func (d *prefixDeletion) pass() {
	v, routable := d.entry.Routable(d.entry.Now())
	if !routable {
		d.next(nil)(replication.ErrRetry)
		return
	}
	d.entry.ObserveClocks(v, d.next(func() {
		hint := peer.Hint{Hash: peer.PrefixHash([]byte(d.prefix)), Version: d.entry.Clock()}
		d.askMembers(v, func(p *process, done func(error)) { p.HintPrefix(v.Digest(), hint, done) }, d.next(func() { d.list(v) }))
	}))
}

func (d *prefixDeletion) list(v *replication.View) {
	found := map[string]bool{}
	d.askMembers(v, func(p *process, done func(error)) {
		for _, key := range p.node.disk.keys() {
			if strings.HasPrefix(key, d.prefix) {
				found[key] = true
			}
		}
		_, err := p.Agreed(v.Digest(), p.Now())
		done(err)
	}, d.next(func() { d.remove(v, slices.Sorted(maps.Keys(found))) }))
}

func (d *prefixDeletion) remove(v *replication.View, keys []string) {
	done := all(len(keys), func(err error) {
		if err != nil {
			d.finish(err)
			return
		}
		d.next(func() {
			if d.entry.View().Digest() == v.Digest() {
				d.finish(nil)
			} else {
				d.pass()
			}
		})(nil)
	})
	for _, key := range keys {
		d.attempt(&write{kind: deleteOp, key: key}, d.entry, wire.Extras{}, 0, func(_ peer.Written, err error) { done(err) })
	}
}

// deleteAllAfter runs a scene on three nodes with two replicas. The scene takes the last node
// down. Then the others evict all that they have, and every key is deleted by its prefix.
func deleteAllAfter(t *testing.T, scene func(s *schedule, away *node)) {
	keys := keyMaker(t)
	for seed := range uint64(10) {
		s := &schedule{world: newWorld(seed, keys, 2)}
		entry, other, away := s.addNode(), s.addNode(), s.addNode()
		for _, n := range s.nodes {
			n.start()
		}
		s.rest()
		scene(s, away)
		for _, n := range []*node{entry, other} {
			clear(n.disk.entries)
		}
		d := s.deletePrefixThrough(entry, "k")
		if !s.runUntil(requestTimeout, func() bool { return d.deletes[0].acked != never }) {
			t.Fatalf("seed %d: the prefix is not deleted: %v", seed, s.violations)
		}
		away.start()
		if s.rest() {
			s.checkAtRest()
		}
		if len(s.violations) > 0 {
			t.Errorf("seed %d: %s", seed, s.violations[0])
		}
	}
}

func TestDeletedPrefixIsNotCopiedBackByRepair(t *testing.T) {
	deleteAllAfter(t, func(s *schedule, away *node) {
		s.fill()
		s.run(failureTimeout)
		away.kill(false)
		s.diskBound, s.slowness = 1, 0.1
		for end := s.now + restLimit; s.nodes[0].RepairedKeys.Load() == 0; s.run(time.Millisecond) {
			if s.now > end {
				t.Fatal("repair does not begin")
			}
		}
	})
}

func TestDeletedPrefixCoversVersionsFromAFastClock(t *testing.T) {
	deleteAllAfter(t, func(s *schedule, away *node) {
		away.skew = time.Hour
		for i := range busyKeys + quietKeys { // the entry is to see none of them
			if point := wire.KeyPoint([]byte(keyName(i))); !s.nodes[0].View().Owns(point) && away.View().Leader(point) == nil {
				op := s.newWrite(putOp, keyName(i))
				s.begin(op)
				s.writeOnce(away, op)
			}
		}
		s.run(10 * time.Millisecond)
		for _, e := range away.disk.entries {
			e.flushed = 0
		}
		away.kill(false)
	})
}
