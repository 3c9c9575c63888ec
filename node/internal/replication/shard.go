package replication

import (
	"slices"
	"sync"
	"time"

	"github.com/elcache/elcache/node/internal/hashmap"
	"github.com/elcache/elcache/store"
)

// shard runs the reads and writes of some keys. Its lock guards it and all of their state.
type shard struct {
	m *Machine

	mu      sync.Mutex
	view    *View
	parked  []operation
	leading hashmap.Map[write]  // by point: the write that is being led, with the next behind it
	changes hashmap.Map[change] // likewise for the store
	watches hashmap.Map[watch]
	applied writeIDs
	deposed deposedWrites
	named   uint64 // the nonce of the last write that this shard named

	// For barriers.
	writing  int    // writes and changes under way
	serial   uint64 // of the last to begin
	barriers []barrier

	spareWrites []*write
	spareReads  []*read
	_           [64]byte // no two shards' locks share a cache line
}

// maxSpare is how many ended operations a shard keeps for reuse.
const maxSpare = 64

func newShard(m *Machine) *shard {
	return &shard{m: m, applied: writeIDs{limit: m.cfg.WriteIDLimit / m.cfg.Shards}, named: m.cfg.Rand.Uint64()}
}

func (m *Machine) shardOf(point uint64) *shard { return m.shards[point&uint64(len(m.shards)-1)] }

// operation is a read or a write that has parked.
type operation interface {
	base() *parking
	// viewChanged and wake may end this operation, and others.
	viewChanged(now time.Time)
	wake(now time.Time)
	// abandon ends it with err if that leaves nothing half done.
	abandon(err error, now time.Time)
}

// parking is what every operation needs in order to wait.
type parking struct {
	s      *shard
	caller Caller // until it has parked
	waiter Waiter // from then on
	index  int    // in shard.parked
	// try rises whenever the answers that are still due become useless. It keeps rising
	// when the operation is reused.
	try      uint32
	done     bool
	deadline time.Time
	wakeAt   time.Time
	result   Result
}

func (p *parking) base() *parking { return p }

// enlist parks op.
func (s *shard) enlist(op operation, deadline time.Time) {
	p := op.base()
	p.waiter, p.caller = p.caller.Park(), nil
	p.index, p.deadline, p.wakeAt = len(s.parked), deadline, deadline
	s.parked = append(s.parked, op)
	s.m.stepBy(deadline)
}

// conclude ends an operation, and reports whether it was parked and may be reused.
// Otherwise the call that started it has yet to take the result.
func (p *parking) conclude() bool {
	p.try++
	p.done = true
	if p.waiter == nil {
		return false
	}
	s, waiter := p.s, p.waiter
	last := len(s.parked) - 1
	s.parked[p.index] = s.parked[last]
	s.parked[p.index].base().index = p.index
	s.parked[last], s.parked, p.waiter = nil, s.parked[:last], nil
	waiter.Done(&p.result)
	return true
}

// wakeBy has wake called by t, or by the deadline if that is earlier.
func (p *parking) wakeBy(t time.Time) {
	p.wakeAt = p.deadline
	if t.Before(p.deadline) {
		p.wakeAt = t
		p.s.m.stepBy(t)
	}
}

// eachParked calls do for the parked operations that are due, unless an earlier call
// has moved them on.
func (s *shard) eachParked(due func(*parking) bool, do func(operation)) {
	type entry struct {
		op  operation
		try uint32
	}
	var list []entry
	for _, op := range s.parked {
		if p := op.base(); due(p) {
			list = append(list, entry{op, p.try})
		}
	}
	for _, e := range list {
		if e.op.base().try == e.try {
			do(e.op)
		}
	}
}

func (s *shard) setView(v *View, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.deposed != nil && (v.digest != s.view.digest || len(v.past) == 0) {
		s.forgetDeposed()
	}
	s.view = v
	s.eachParked(func(*parking) bool { return true }, func(op operation) { op.viewChanged(now) })
}

func (s *shard) poll(now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.eachParked(func(p *parking) bool { return !now.Before(p.wakeAt) }, func(op operation) { op.wake(now) })
	for _, op := range s.parked {
		s.m.lowerNextStep(op.base().wakeAt)
	}
}

// Abandon ends the parked operation on k that has the given waiter, unless it is at work
// in the store or on other nodes. Either way the waiter gets a result.
func (m *Machine) Abandon(k *store.Key, waiter Waiter, why error) {
	s := m.shardOf(k.Point())
	s.resume(func(now time.Time) {
		if i := slices.IndexFunc(s.parked, func(op operation) bool { return op.base().waiter == waiter }); i >= 0 {
			s.parked[i].abandon(notApplied("unavailable: waiting for the cluster: "+why.Error()), now)
		}
	})
}

// expire brings every deadline forward to now.
func (s *shard) expire(now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, op := range s.parked {
		op.base().deadline, op.base().wakeAt = now, now
	}
}

// resume runs do under the lock, for a port that has finished.
func (s *shard) resume(do func(now time.Time)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	do(s.m.cfg.Clock.Now())
}

// barrier waits for the writes that were under way when it was raised.
type barrier struct {
	last    uint64 // serial
	left    int
	reached func()
}

// beginWriting returns what endWriting needs.
func (s *shard) beginWriting() uint64 {
	s.writing++
	s.serial++
	return s.serial
}

func (s *shard) endWriting(serial uint64) {
	s.writing--
	if len(s.barriers) == 0 {
		return
	}
	for i := range s.barriers {
		if b := &s.barriers[i]; serial <= b.last {
			b.left--
			if b.left == 0 {
				s.m.post(b.reached)
			}
		}
	}
	s.barriers = slices.DeleteFunc(s.barriers, func(b barrier) bool { return b.left == 0 })
}

// afterWrites calls then on the control plane once the writes under way on this node
// have ended. Each of those has a deadline.
func (m *Machine) afterWrites(then func()) {
	left := 1
	reached := func() {
		left--
		if left == 0 {
			then()
		}
	}
	for _, s := range m.shards {
		s.mu.Lock()
		if s.writing > 0 {
			left++
			s.barriers = append(s.barriers, barrier{s.serial, s.writing, reached})
		}
		s.mu.Unlock()
	}
	reached()
}

// watch counts the writes to a key while repair is copying it.
type watch struct{ watchers, writes int }

// watching is one copy's hold on a watch.
type watching struct {
	*watch
	point uint64
	began int
}

func (w watching) tripped() bool { return w.writes != w.began }

func (m *Machine) watch(point uint64) watching {
	s := m.shardOf(point)
	s.mu.Lock()
	defer s.mu.Unlock()
	w := s.watches.Get(point)
	if w == nil {
		w = new(watch)
		s.watches.Set(point, w)
	}
	w.watchers++
	return watching{w, point, w.writes}
}

func (m *Machine) unwatch(w watching) {
	s := m.shardOf(w.point)
	s.mu.Lock()
	defer s.mu.Unlock()
	w.watchers--
	if w.watchers == 0 {
		s.watches.Delete(w.point)
	}
}
