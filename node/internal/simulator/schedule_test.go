package simulator

import (
	"flag"
	"fmt"
	"log/slog"
	"runtime/debug"
	"slices"
	"testing"
	"time"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

var (
	scheduleCount = flag.Int("schedules", 400, "how many schedules to run")
	firstSeed     = flag.Uint64("from", 1, "the seed of the first schedule")
	onlySeed      = flag.Uint64("seed", 0, "run just this schedule, and log all that happens")
)

const (
	minNodes, maxNodes = 3, 7
	// Busy keys are written all the time, and quiet ones seldom.
	busyKeys, quietKeys = 6, 24
	// restLimit is how long the cluster may take to come to rest after its last fault.
	restLimit = 40 * failureTimeout
	// Of this many schedules, one is orderly.
	orderlyEvery = 8
	// Of this many, one deletes prefixes too.
	prefixesEvery = 4
)

// schedule is one random run of a world.
type schedule struct {
	*world
	faults    []fault
	open      int            // faults that have not ended
	busy      map[*node]bool // the nodes that a fault is acting on
	dead      []wire.NodeID
	wall      *node // the node behind a firewall, if that is the only fault
	cuts      int
	exclusive bool // a fault is under way that no other may overlap
	weighted  bool
	orderly   bool // nodes only join and leave, one at a time
	changing  bool // an orderly join or drain is under way
	prefixes  bool // clients delete prefixes too
}

func keyMaker(t testing.TB) *store.Store {
	s, err := store.Open(store.Options{Memory: 16 << 20})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return s
}

func newSchedule(seed uint64, keys *store.Store) *schedule {
	s := &schedule{world: newWorld(seed, keys, 1+int(seed%3)), busy: map[*node]bool{}}
	s.slowness = pick(s.world, []float64{0, 0.01, 0.05})
	s.diskBound = pick(s.world, []float64{0, 0.1, 0.5})
	s.clientResets = pick(s.world, []float64{0, 0.1, 0.3})
	s.rejecting = s.chance(0.3)
	s.weighted = s.chance(0.2)
	if s.replicas > 1 && s.chance(0.1) {
		s.hintLimit = 4
	}
	// Leaving kinds of fault out lets the others go deeper.
	s.faults = slices.DeleteFunc(slices.Clone(ordinary), func(fault) bool { return s.chance(0.3) })
	if len(s.faults) == 0 || s.chance(0.1) {
		s.faults = append(s.faults, partitions...)
	}
	if seed%orderlyEvery == 0 {
		s.orderly, s.faults, s.hintLimit = true, []fault{(*schedule).joinOrDrain}, roomyHints
		s.writeIDAge, s.writeIDLimit = failureTimeout, 1<<14 // an ID that is pushed out leaves its write in doubt
	}
	s.prefixes = seed%prefixesEvery == prefixesEvery-1
	return s
}

func (s *schedule) weigh(n *node) {
	if s.weighted {
		n.weight = pick(s.world, []uint32{250, 1000, 2000})
	}
}

func keyName(i int) string { return fmt.Sprint("k", i) }

// play forms a cluster, runs requests and faults against it, waits until it is at rest, and
// checks it.
func (s *schedule) play() {
	for range minNodes + s.rand.IntN(maxNodes-minNodes+1) {
		s.weigh(s.addNode())
	}
	for _, n := range s.nodes {
		n.start()
	}
	if !s.rest() {
		return
	}
	s.fill()
	for end := s.now + 2*failureTimeout + s.upTo(10*failureTimeout); s.now < end && len(s.violations) == 0; {
		if s.chance(0.12) {
			pick(s.world, s.faults)(s)
		}
		if s.prefixes && s.chance(0.1) {
			s.deletePrefix()
		}
		// Requests come in bursts, so that they race each other and the faults.
		key := keyName(s.rand.IntN(busyKeys))
		for range s.rand.IntN(5) {
			if s.chance(0.15) {
				key = keyName(s.rand.IntN(busyKeys + quietKeys))
			}
			s.after(s.upTo(10*time.Millisecond), nil, func() { s.request(key) })
		}
		s.run(s.upTo(gossipInterval))
	}
	// Late frames have landed after this.
	if s.rest() {
		s.run(3 * failureTimeout)
	}
	if s.partitioned && s.rest() {
		s.checkAgreement()
		s.fill()
		s.run(failureTimeout)
		s.endPartition()
	}
	if s.rest() {
		s.checkAtRest()
	}
	if s.orderly {
		s.checkPlainWrites()
	}
}

// checkPlainWrites finds a plain put or delete that a member has failed. A new owner cannot
// tell what became of a client's broken attempt if the key has no other.
func (s *schedule) checkPlainWrites() {
	if s.replicas == 1 && s.clientResets > 0 {
		return
	}
	for i := range busyKeys + quietKeys {
		for _, op := range s.key(keyName(i)).writes {
			if op.kind != appendOp && op.ifMatch == 0 && op.err != nil && !op.noMember {
				s.violate("%v has failed, though nodes only joined and left: %v", op, op.err)
			}
		}
	}
}

// fill puts every key.
func (s *schedule) fill() {
	for i := range busyKeys + quietKeys {
		op := s.newWrite(putOp, keyName(i))
		s.begin(op)
		s.writeOnce(pick(s.world, s.members()), op)
	}
}

// checkAgreement finds two owners that serve different versions after a partition, unless
// a write in doubt explains it.
func (s *schedule) checkAgreement() {
	for i := range busyKeys + quietKeys {
		key := keyName(i)
		var served []uint64
		for _, n := range s.members() {
			if e := n.disk.entries[key]; e != nil && n.Serves(wire.KeyPoint([]byte(key)), e.Version, n.Now()) && s.key(key).last(e.Tail).acked != never {
				served = append(served, e.Version)
			}
		}
		if len(slices.Compact(served)) > 1 {
			s.violate("%s is served in the versions %v after a partition", key, served)
		}
	}
}

// endPartition ends the exception for a partition. Only each key's last write counts from
// now on.
func (s *schedule) endPartition() {
	s.partitioned = false
	for _, h := range s.byKey {
		for _, op := range h.writes[:len(h.writes)-1] {
			op.acked, op.err, op.ended, op.maybeApplied, op.visible = 0, nil, true, false, 0
			op.began, op.version = 0, 0
		}
	}
	for _, n := range s.members() {
		n.pauses = n.Rejoins.Load()
	}
}

func (s *schedule) request(key string) {
	nodes := s.those((*node).up)
	if len(nodes) == 0 {
		return
	}
	n := pick(s.world, nodes)
	send := func(op *write) {
		if s.chance(0.5) || !n.up() {
			s.writeWithRetries(op)
			return
		}
		s.begin(op)
		s.writeOnce(n, op)
	}
	switch choice := s.rand.IntN(20); {
	case choice < 9:
		s.readExpectingHit(n, key)
	case choice < 14:
		send(s.newWrite(putOp, key))
	case choice < 16:
		send(s.newWrite(deleteOp, key))
	case choice < 18:
		send(s.newWrite(appendOp, key))
	default:
		s.read(n, key, func(d *wire.Descriptor, _ error) {
			for i := 0; d != nil && i < 2; i++ {
				op := s.newWrite(putOp, key)
				op.ifMatch = d.Version
				send(op)
			}
		})
	}
}

// readExpectingHit reads a key, which must hit if it has had all of its copies throughout.
func (s *schedule) readExpectingHit(n *node, key string) {
	began := s.now
	whole := func() bool {
		return s.replicas > 1 && !s.partitioned && !s.exclusive && s.copiesDue(key, began, maxNodes) == s.replicas
	}
	expected := whole()
	s.read(n, key, func(d *wire.Descriptor, err error) {
		if d == nil && err == nil && expected && whole() {
			s.violate("%s misses through %s", key, n.name)
		}
	})
}

// rest waits until every fault has ended, and every node is active and has nothing to do.
func (s *schedule) rest() bool {
	atRest := func() bool {
		return s.open == 0 && len(s.those((*node).active)) == len(s.members()) && s.repaired()
	}
	if s.runUntil(restLimit, atRest) {
		return true
	}
	if len(s.violations) == 0 {
		s.violate("the cluster does not come to rest: %s", s.status())
	}
	return false
}

// checkAtRest reads every key through every node, and counts its copies.
func (s *schedule) checkAtRest() {
	nodes := s.members()
	for _, n := range nodes {
		if rejoins := n.Rejoins.Load(); rejoins > n.pauses && s.replicas > 1 && s.hintLimit > quietKeys {
			s.violate("%s has rejoined %d times, with %d pauses", n.name, rejoins, n.pauses)
		}
	}
	answers := 0
	for i := range busyKeys + quietKeys {
		key := keyName(i)
		due, copies := s.copiesDue(key, s.now, len(nodes)), 0
		for _, n := range nodes {
			if e := n.disk.entries[key]; e != nil && n.Serves(wire.KeyPoint([]byte(key)), e.Version, n.Now()) {
				copies++
			}
			s.read(n, key, func(d *wire.Descriptor, err error) {
				answers++
				if err != nil || (d == nil && due > 0) {
					s.violate("%s misses through %s at rest; error %v", key, n.name, err)
				}
			})
		}
		if copies < due {
			s.violate("%s has %d of %d copies at rest", key, copies, due)
		}
	}
	if !s.runUntil(2*requestTimeout, func() bool { return answers == len(nodes)*(busyKeys+quietKeys) }) && len(s.violations) == 0 {
		s.violate("reads at rest are not answered")
	}
}

func TestSchedules(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(1000)) // the heap is tiny
	keys := keyMaker(t)
	if *onlySeed != 0 {
		s := newSchedule(*onlySeed, keys)
		s.detailed, s.showFrames, s.logLevel = true, true, slog.LevelInfo
		s.trace = func(line string) { fmt.Printf("%10.4f %s\n", s.now.Seconds(), line) }
		s.play()
		if len(s.violations) > 0 {
			t.Fatalf("%d replicas: %s", s.replicas, s.violations[0])
		}
		return
	}
	began := time.Now()
	var failed, writes, acknowledged, hits int
	for i := range uint64(*scheduleCount) {
		s := newSchedule(*firstSeed+i, keys)
		s.play()
		writes, acknowledged, hits = writes+s.writes, acknowledged+s.acknowledged, hits+s.hits
		if len(s.violations) == 0 {
			continue
		}
		t.Errorf("-seed %d, %d replicas: %s", *firstSeed+i, s.replicas, s.violations[0])
		failed++
		if failed == 20 {
			t.FailNow()
		}
	}
	t.Logf("%d schedules in %v: %d writes, %d acknowledged, %d hits checked", *scheduleCount, time.Since(began).Round(time.Second), writes, acknowledged, hits)
	// A cluster that refused everything would never be stale. Half of the conditional writes are meant to fail.
	if acknowledged < writes*2/3 || hits < writes/2 {
		t.Errorf("too little work succeeded")
	}
}

// Each of these seeds has shown a fault that a short run does not reach. A change to the
// order of events gives them other schedules.
func TestSchedulesThatOnceFailed(t *testing.T) {
	keys := keyMaker(t)
	for seed, fault := range map[uint64]string{
		2374:   "a write during a slow lookup turned its hit into a miss",
		3760:   "a new leader could not tell what had become of its predecessor's last write",
		5472:   "a drained node left with the only knowledge of a write that was then repeated",
		6118:   "a new leader tested a condition while the old leader's write was on its way to the store",
		7552:   "a late copy of an old write passed for the one that its deposed leader had left",
		28237:  "the far side of a partition refused a write that had been made",
		32360:  "a deposed leader's repeat of one write left another in doubt",
		34318:  "a repeated append to an evicted key outdated the copy of an absent owner",
		42811:  "a condition was refused after a failover, though the old leader had made the write beyond a partition",
		101842: "a node that joined as a partition healed got no hints",
	} {
		s := newSchedule(seed, keys)
		s.play()
		if len(s.violations) > 0 {
			t.Errorf("-seed %d (%s): %s", seed, fault, s.violations[0])
		}
	}
}

func TestASeedReplaysExactly(t *testing.T) {
	keys := keyMaker(t)
	for seed := range uint64(30) {
		first, second := newSchedule(seed, keys), newSchedule(seed, keys)
		first.play()
		second.play()
		if first.fingerprint != second.fingerprint || first.serial != second.serial {
			t.Errorf("seed %d ran %d events, and then %d others", seed, first.serial, second.serial)
		}
	}
}

// status describes each node.
func (w *world) status() (text string) {
	for _, n := range w.nodes {
		switch {
		case n.gone:
		case !n.running():
			text += fmt.Sprintf("%s is down; ", n.name)
		default:
			v := n.View()
			text += fmt.Sprintf("%s is %v, sees %d, ready %v, pending handoff %d; ", n.name, v.Phase(), v.Size(), n.Ready(), n.PendingHandoff(0))
		}
	}
	return text
}
