package simulator

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/elcache/elcache/store"
)

// This file has the queue of events and the random numbers that drive everything else.
// Every draw from world.rand shifts all later ones, so adding or reordering one gives each
// seed another schedule.

// The timings of every simulated node. Only their ratios matter.
const (
	gossipInterval = 150 * time.Millisecond
	failureTimeout = 1500 * time.Millisecond
	requestTimeout = 5 * time.Second
)

// roomyHints is a bound on hints that no schedule reaches.
const roomyHints = 1000

// world is a cluster, its network and its clients.
type world struct {
	rand     *rand.Rand
	keys     *store.Store // only makes keys
	replicas int
	// writeIDAge is 0 in most schedules, since safety must not depend on it.
	writeIDAge   time.Duration
	writeIDLimit int
	nodes        []*node
	network
	history

	now    time.Duration
	events []event // a heap
	serial uint64
	// fingerprint covers the time of every event and the size of every frame.
	fingerprint uint64

	trace      func(string) // nil unless the run is being watched
	showFrames bool
	violations []string
}

type event struct {
	at      time.Duration
	serial  uint64
	process *process // that it runs in, or nil
	do      func()
}

func (e *event) before(other *event) bool {
	return e.at < other.at || (e.at == other.at && e.serial < other.serial)
}

func newWorld(seed uint64, keys *store.Store, replicas int) *world {
	w := &world{rand: rand.New(rand.NewPCG(seed, 0)), keys: keys, replicas: replicas, writeIDLimit: 256}
	w.blocked, w.byKey = map[[2]*node]bool{}, map[string]*keyHistory{}
	w.names, w.hintLimit = map[string]string{}, roomyHints
	return w
}

func (w *world) say(format string, args ...any) {
	if w.trace != nil {
		w.trace(fmt.Sprintf(format, args...))
	}
}

// violate records a broken promise, which ends the run.
func (w *world) violate(format string, args ...any) {
	w.say("VIOLATION: "+format, args...)
	w.violations = append(w.violations, fmt.Sprintf("at %v: ", w.now)+fmt.Sprintf(format, args...))
}

func (w *world) chance(p float64) bool { return w.rand.Float64() < p }

// upTo returns a time from 0 to d.
func (w *world) upTo(d time.Duration) time.Duration {
	return time.Duration(w.rand.Int64N(int64(d) + 1))
}

func pick[T any](w *world, list []T) T { return list[w.rand.IntN(len(list))] }

// after has do run in p, or outside any process if that is nil. A process that has
// ended runs nothing, and a paused one runs it when it is resumed.
func (w *world) after(d time.Duration, p *process, do func()) {
	w.serial++
	w.events = append(w.events, event{w.now + max(d, 0), w.serial, p, do})
	for i := len(w.events) - 1; i > 0 && w.events[i].before(&w.events[(i-1)/2]); i = (i - 1) / 2 {
		w.events[i], w.events[(i-1)/2] = w.events[(i-1)/2], w.events[i]
	}
}

func (w *world) pop() event {
	first, last := w.events[0], len(w.events)-1
	w.events[0], w.events[last], w.events = w.events[last], event{}, w.events[:last]
	for i := 0; ; {
		least := i
		for child := 2*i + 1; child <= 2*i+2 && child < last; child++ {
			if w.events[child].before(&w.events[least]) {
				least = child
			}
		}
		if least == i {
			return first
		}
		w.events[i], w.events[least], i = w.events[least], w.events[i], least
	}
}

// maxEvents ends a run that spins without time passing.
const maxEvents = 5_000_000

// run runs the events of the next d of simulated time, and stops at the first violation.
func (w *world) run(d time.Duration) {
	end := w.now + d
	for len(w.events) > 0 && w.events[0].at <= end && len(w.violations) == 0 {
		e := w.pop()
		w.now = e.at
		w.mix(uint64(e.at))
		switch p := e.process; {
		case w.serial > maxEvents:
			w.violate("the cluster spins")
		case p != nil && p.ended:
		case p != nil && p.paused:
			p.backlog = append(p.backlog, e.do)
		default:
			e.do()
		}
	}
	w.now = end
}

func (w *world) mix(n uint64) { w.fingerprint = (w.fingerprint ^ n) * 0x100000001b3 }

// runUntil reports whether holds came true within the limit.
func (w *world) runUntil(limit time.Duration, holds func() bool) bool {
	for end := w.now + limit; !holds(); w.run(gossipInterval / 4) {
		if w.now > end || len(w.violations) > 0 {
			return false
		}
	}
	return true
}

// those returns the nodes for which keep is true.
func (w *world) those(keep func(*node) bool) []*node {
	return slices.DeleteFunc(slices.Clone(w.nodes), func(n *node) bool { return !keep(n) })
}
