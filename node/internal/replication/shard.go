package replication

import (
	"slices"
	"sync"
	"time"

	"github.com/elcache/elcache/node/internal/hashmap"
	"github.com/elcache/elcache/store"
)

// This file has what reads and writes share: the shard whose lock guards them, parking, and
// the barriers and watches by which the control plane orders its work against writes.

// shard runs the reads and writes of the keys whose points (their hashes on the ring) fall
// to it. Its lock guards its fields and all state of those operations.
type shard struct {
	m *Machine

	mu        sync.Mutex
	view      *View // replaced under mu, so it is constant while an operation runs
	parked    []operation
	leading   hashmap.Map[write]  // by point: the write being led, which heads a queue of later ones
	changes   hashmap.Map[change] // by point: the change in the store, which heads a queue too
	watches   hashmap.Map[watch]
	applied   writeIDs
	deposed   deposedWrites
	lastNonce uint64 // the nonce of the last write ID that this shard assigned

	// For barriers.
	writing  int    // writes and changes under way
	serial   uint64 // of the last write or change to begin
	barriers []barrier

	spareWrites []*write
	spareReads  []*read
	_           [64]byte // no two shards' locks share a cache line
}

// maxSpare is how many ended operations a shard keeps for reuse.
const maxSpare = 64

func newShard(m *Machine) *shard {
	return &shard{m: m, applied: writeIDs{limit: m.cfg.WriteIDLimit / m.cfg.Shards}, lastNonce: m.cfg.Rand.Uint64()}
}

func (m *Machine) shardOf(point uint64) *shard { return m.shards[point&uint64(len(m.shards)-1)] }

// operation is a read or a write that has parked.
type operation interface {
	base() *parking
	// viewChanged is called for each new view, and wake when wakeAt has come. Either may
	// end this operation, and others of the shard.
	viewChanged(now time.Time)
	wake(now time.Time)
	// abandon ends the operation with err, unless that would leave something half done.
	abandon(err error, now time.Time)
}

// parking is what every operation needs in order to wait.
type parking struct {
	s      *shard
	caller Caller // until it has parked
	waiter Waiter // from then on
	index  int    // in shard.parked
	// generation is sent along with each request to a peer or a port. It rises whenever the
	// answers that are still due become useless, so a late answer is recognised and
	// ignored. It is not reset when the struct is reused for another operation.
	generation uint32
	done       bool
	deadline   time.Time
	wakeAt     time.Time
	result     Result
}

func (p *parking) base() *parking { return p }

// addParked parks op: it asks the caller for a Waiter, and lists op for views and timeouts.
func (s *shard) addParked(op operation, deadline time.Time) {
	p := op.base()
	p.waiter, p.caller = p.caller.Park(), nil
	p.index, p.deadline, p.wakeAt = len(s.parked), deadline, deadline
	s.parked = append(s.parked, op)
	s.m.stepBy(deadline)
}

// end ends an operation. If it was parked, end passes the result to the waiter and returns
// true, and the struct may be reused. Otherwise the call that started the operation is
// still on the stack, and takes the result from it.
func (p *parking) end() bool {
	p.generation++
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

// wakeBy arranges for wake to be called at t, or at the deadline if that is earlier.
func (p *parking) wakeBy(t time.Time) {
	p.wakeAt = p.deadline
	if t.Before(p.deadline) {
		p.wakeAt = t
		p.s.m.stepBy(t)
	}
}

// eachParked calls do for each parked operation that due selects. A call may end or advance
// other operations, so it works from a copy of the list, and skips those whose generation
// has changed.
func (s *shard) eachParked(due func(*parking) bool, do func(operation)) {
	type entry struct {
		op         operation
		generation uint32
	}
	var list []entry
	for _, op := range s.parked {
		if p := op.base(); due(p) {
			list = append(list, entry{op, p.generation})
		}
	}
	for _, e := range list {
		if e.op.base().generation == e.generation {
			do(e.op)
		}
	}
}

// setView installs a new view, and lets every parked operation react to it.
func (s *shard) setView(v *View, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.deposed != nil && (v.digest != s.view.digest || len(v.past) == 0) {
		s.forgetDeposed()
	}
	s.view = v
	s.eachParked(func(*parking) bool { return true }, func(op operation) { op.viewChanged(now) })
}

// poll wakes the operations whose time has come.
func (s *shard) poll(now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.eachParked(func(p *parking) bool { return !now.Before(p.wakeAt) }, func(op operation) { op.wake(now) })
	for _, op := range s.parked {
		s.m.lowerNextStep(op.base().wakeAt)
	}
}

// Abandon ends the parked operation on k that has the given waiter, because its client has
// gone. An operation that is at work in the store or on other nodes runs to its end. Either
// way the waiter gets a result.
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

// resume runs do under the shard's lock. A port's callback uses it to continue an
// operation.
func (s *shard) resume(do func(now time.Time)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	do(s.m.cfg.Clock.Now())
}

// barrier waits for the writes that were under way when it was created. Later writes do not
// delay it, so it is reached even under constant load.
type barrier struct {
	last    uint64 // the serial of the last write that it waits for
	left    int
	reached func()
}

// beginWriting counts a write as under way, and returns the serial to pass to endWriting.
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

// afterWrites calls then on the control plane once the writes that are now under way on
// this node have ended. The wait is bounded, because each of them has a deadline.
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

// watch counts the writes to a key while a handoff is copying it. copy.go explains why.
type watch struct{ watchers, writes int }

// watchHandle is one copy's reference to a watch.
type watchHandle struct {
	*watch
	point uint64
	began int // the count of writes when the copy began to watch
}

func (w watchHandle) sawWrite() bool { return w.writes != w.began }

func (m *Machine) watch(point uint64) watchHandle {
	s := m.shardOf(point)
	s.mu.Lock()
	defer s.mu.Unlock()
	w := s.watches.Get(point)
	if w == nil {
		w = new(watch)
		s.watches.Set(point, w)
	}
	w.watchers++
	return watchHandle{w, point, w.writes}
}

func (m *Machine) unwatch(w watchHandle) {
	s := m.shardOf(w.point)
	s.mu.Lock()
	defer s.mu.Unlock()
	w.watchers--
	if w.watchers == 0 {
		s.watches.Delete(w.point)
	}
}
