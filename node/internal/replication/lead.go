package replication

import (
	"cmp"
	"errors"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// This file has a write at its key's leader. The leader makes a key's writes one at a time,
// each in these steps:
//
//  1. acquire takes the key, or queues for it.
//  2. recall finds out whether an earlier attempt has taken effect (recall.go).
//  3. prepare reads the current descriptor, if the write depends on it.
//  4. decide tests the condition, and works out the new descriptor.
//  5. replicate picks a version, sends it to the other owners, and waits for all of them.
//  6. applyHere stores it on this node (apply.go).
//
// The leader applies a write last, when every other owner has it. So if a reader has seen
// the write anywhere and the leader then dies, a replica knows of it and can tell the next
// leader.

// lead is the state of a write at its key's leader.
type lead struct {
	incarnation uint64 // this node's, when the write took the key
	inQueue     bool   // it is in the key's queue in shard.leading
	behind      *write // the next write in that queue
	serial      uint64 // for barriers, once it is being replicated

	pending   int              // answers from owners that have yet to come
	recalled  peer.Recalled    // what all owners together know of earlier attempts
	confirmed bool             // an owner that has had the key throughout has applied one
	missed    bool             // such an owner, or one that may have led since, has applied none
	next      *wire.Descriptor // what the key is to hold; nil for a delete
	version   uint64
	restamp   bool   // the version is new, and must end above every owner's
	highest   uint64 // the highest version that an owner has reported
	sent      bool   // an owner may have applied it
	recorded  bool   // it is recorded in shard.deposed
	extended  bool   // its deadline has been extended once
	existed   bool   // some owner had the key before
	decision  Decision
}

// acquire takes the key, or queues for it. The key is only marked as taken once the
// write has to wait, since until then the shard's lock keeps others out.
func (w *write) acquire(now time.Time) {
	s := w.s
	w.incarnation = s.view.self.Incarnation
	last := s.leading.Get(w.key.Point())
	if last == nil {
		w.begin(now)
		return
	}
	w.await(queued, now)
	for last.behind != nil {
		last = last.behind
	}
	last.behind, w.inQueue = w, true
}

// awaitWithKey is await for a write that has its key. It marks the key as taken, because
// the shard's lock is about to be released.
func (w *write) awaitWithKey(s stage, now time.Time) {
	w.await(s, now)
	if !w.inQueue && w.role != asReplica {
		w.s.leading.Set(w.key.Point(), w)
		w.inQueue = true
	}
}

// retryWithKey is retrySoon for a write that has its key.
func (w *write) retryWithKey(s stage, now time.Time) {
	w.awaitWithKey(s, now)
	w.wakeBy(now.Add(retryDelay))
}

// release takes the write out of its key's queue. It returns the write that gets the key
// now, or nil.
func (w *write) release(failed bool) (next *write) {
	s := w.s
	if w.serial != 0 {
		s.endWriting(w.serial)
	}
	if w.decision.Release != nil {
		w.decision.Release()
	}
	if failed && w.sent && !w.recorded {
		s.applied.abandoned = max(s.applied.abandoned, w.request.WriteID.Clock)
	}
	if !w.inQueue {
		return nil
	}
	point := w.key.Point()
	before := s.leading.Get(point)
	switch {
	case before != w:
		for before.behind != w {
			before = before.behind
		}
		before.behind = w.behind
		return nil
	case w.behind == nil:
		s.leading.Delete(point)
	default:
		s.leading.Set(point, w.behind)
	}
	return w.behind
}

// leads reports whether this node still leads the key, in the incarnation in which the
// write took it.
func (w *write) leads() bool {
	v := w.s.view
	return v.phase.serving() && v.self.Incarnation == w.incarnation && v.Leader(w.key.Point()) == nil
}

// continueLeading continues the write under a new view. If the digest has changed, it sends
// the stage's requests again, so that all owners agree on who takes part and who is owed a
// hint.
func (w *write) continueLeading(now time.Time) {
	switch {
	case !w.leads():
		w.depose(now)
	case w.stage == recalling && w.view.digest != w.s.view.digest:
		w.recall(now)
	case w.stage == replicating && w.view.digest != w.s.view.digest:
		w.replicate(now)
	}
}

// depose gives the write up because this node no longer leads its key, and has the entry
// send it to the new leader. This node must not finish replicating it: the new leader may
// have deleted the key since, and the old version would bring it back.
func (w *write) depose(now time.Time) {
	sent := w.sent
	w.recorded = sent && w.s.recordDeposed(w)
	if w.role == forwarded && sent {
		w.finish(peer.ErrDeposed, now)
		return
	}
	next := w.release(true)
	w.lead = lead{}
	w.generation++
	if sent {
		w.repeat(peer.ErrDeposed, now)
	} else {
		w.route(now)
	}
	next.takeTurn(now)
}

// begin starts a write that has got its key. It skips the recall if there can be no other
// attempt: the write has no ID, or this node has just assigned it.
func (w *write) begin(now time.Time) {
	if id := w.request.WriteID; id.Nonce == 0 || (w.ownID && !id.Retry) {
		w.prepare(now)
	} else {
		w.recall(now)
	}
}

// takeTurn continues a write that has been queued for its key. w may be nil.
func (w *write) takeTurn(now time.Time) {
	switch {
	case w == nil:
	case w.leads():
		w.begin(now)
	default:
		w.depose(now)
	}
}

// send sends an owner a request that carries the attempt's digest. If the link cannot take
// it, send arranges for the stage to be tried again, and returns false.
func (w *write) send(p *Peer, t wire.Type, now time.Time, encode func([]byte) []byte) bool {
	ok := p.link.request(t, w, w.generation, now, func(b []byte) []byte { return encode(peer.AppendNumbers(b, w.view.digest)) })
	if !ok {
		w.retrySoon(w.stage, now)
	}
	return ok
}

// prepare reads the current descriptor if the write depends on it.
func (w *write) prepare(now time.Time) {
	if r := w.request; w.recalled.Version == 0 && w.idempotent() && !r.FromOrigin() {
		w.decide(nil, now)
		return
	}
	w.awaitWithKey(reading, now)
	// The previous leader's last write may still be on its way into this node's store.
	if w.s.changes.Get(w.key.Point()) != nil {
		w.wakeBy(now.Add(retryDelay))
		return
	}
	current := &currentReader{w, w.generation}
	var result Result
	if w.s.read(&Read{Key: w.key, Options: store.LookupOptions{Whole: true}, agreed: true}, now, current, &result) {
		current.Done(&result)
	}
}

// currentReader gives a write the result of its read, which runs in the same shard.
type currentReader struct {
	w          *write
	generation uint32
}

func (c *currentReader) Park() Waiter { return c }

func (c *currentReader) Done(r *Result) {
	w, now := c.w, c.w.s.m.cfg.Clock.Now()
	switch {
	case c.generation != w.generation:
	case r.Err == nil:
		w.decide(CloneEntry(r.Entry).Descriptor, now)
	case errors.Is(r.Err, wire.CodeNotFound):
		w.decide(nil, now)
	default:
		w.fail(notApplied(r.Err.Error()), now)
	}
}

// PublicVersion returns the version by which clients know d, or 0 if d is nil.
func PublicVersion(d *wire.Descriptor) uint64 {
	if d == nil {
		return 0
	}
	return cmp.Or(d.Alias, d.Version)
}

// decide works out what the key is to hold, given its current descriptor. That is nil if
// the key is absent, or if the write does not depend on it.
func (w *write) decide(current *wire.Descriptor, now time.Time) {
	r, m := w.request, w.s.m
	holds := r.FromOrigin() || !r.Conditional() || r.Allows(PublicVersion(current))
	if holds && current != nil && current.Version < w.recalled.Version {
		// The earlier attempt never reached the owner that was read, and no write has followed
		// it. So the write is made afresh.
		w.recalled = peer.Recalled{}
	}
	switch {
	case w.recalled.Version != 0:
		w.complete(current, now)
	case !holds:
		w.fail(peer.ErrCondition, now)
	case r.FromOrigin() || (r.Extend && current != nil):
		w.awaitWithKey(deciding, now)
		w.retained = true
		generation, request := w.generation, *r
		if r.Descriptor != nil { // a later attempt may label the original meanwhile
			request.Descriptor = new(*r.Descriptor)
		}
		m.cfg.Values.Decide(*w.key, &request, current, func(d Decision) {
			w.s.resume(func(now time.Time) { w.decided(generation, d, now) })
		})
	default:
		m.cfg.Values.Label(w.key, &r.Put, r.Descriptor, now)
		w.commit(r.Descriptor, now)
	}
}

// complete ends a write of which an earlier attempt has taken effect, though perhaps not on
// every owner. It replicates what the key holds now. That brings all owners into line, and
// does not undo a write that has followed.
func (w *write) complete(current *wire.Descriptor, now time.Time) {
	w.s.m.Repeated.Add(1)
	r, itself := w.request, current != nil && current.Version == w.recalled.Version
	// A leader that lacked the attempt may have tested a condition, or appended, as if it
	// had not happened. Then the caller cannot be told that it succeeded.
	passedOver := !w.idempotent() && !itself && (w.missed || !w.confirmed)
	lost := current == nil && r.Op == peer.OpPut && !w.confirmed
	if passedOver || lost {
		w.finish(inDoubt(errors.New("the key changed owners before all of them had it")), now)
		return
	}
	// No new version is made. A key that is absent here may only have been evicted, and a
	// hint with a new version would outdate the good copy of an owner that is down.
	w.version = w.recalled.Version
	if current != nil {
		w.version = current.Version
	}
	w.commit(current, now)
}

// decided takes the result of Values.Decide, unless the write has moved on since.
func (w *write) decided(generation uint32, d Decision, now time.Time) {
	if generation != w.generation {
		if d.Release != nil {
			d.Release()
		}
		return
	}
	w.decision = d
	if w.request.FromOrigin() && !w.s.view.upgraded { // all owners are to hold the same
		d.Descriptor = peer.WithoutMetadata(d.Descriptor)
	}
	if d.Write {
		w.commit(d.Descriptor, now)
	} else {
		w.fail(d.Err, now)
	}
}

// commit gives the key the descriptor next, or none if that is nil.
func (w *write) commit(next *wire.Descriptor, now time.Time) {
	w.next, w.restamp = next, w.version == 0
	// With a failing disk the write would fail anyway, but only after it had destroyed the
	// earlier value. Refusing it now keeps that value.
	if next != nil && w.mode() == wire.WriteThrough {
		if err := w.s.m.store.Health(); err != nil {
			w.fail(notApplied("unavailable: writing to the disk: "+err.Error()), now)
			return
		}
	}
	w.replicate(now)
}

func (w *write) mode() wire.WriteMode { return w.key.Pool().Mode(w.request.Mode) }

// replicate sends the write to the other owners, present and recent, and may be called any
// number of times. It never skips an owner that is silent. The write waits until that owner
// answers or is declared failed, and in the second case continueLeading sends it again
// under the new view, in which the owner is owed a hint.
func (w *write) replicate(now time.Time) {
	s := w.s
	w.view = s.view
	if !s.leased(now) {
		w.retryWithKey(replicating, now)
		return
	}
	var buf [maxReplicas]*Peer
	owners := w.view.Owners(buf[:0], w.key.Point(), true)
	// An owner may hold a higher version, from a deposed leader's write that was never
	// acknowledged. It would win over this write, so this one takes a version above it.
	// Without other owners the store picks the version.
	if w.restamp && (w.highest > w.version || (w.version == 0 && len(owners) > 0)) {
		s.m.store.Observe(w.highest)
		w.version = s.m.store.NextVersion(*w.key)
	}
	if len(owners) == 0 {
		w.applyHere(now)
		return
	}
	w.assignID()
	w.awaitWithKey(replicating, now)
	if w.serial == 0 {
		w.serial = s.beginWriting()
	}
	r := peer.Replicate{Mode: w.mode(), Version: w.version, Key: w.request.Key, Descriptor: w.next}
	if w.carriesID() {
		r.ID = w.request.WriteID
	}
	w.pending, w.sent = len(owners), true
	for _, p := range owners {
		readable := r.For(p.Traits)
		if !w.send(p, peer.TypeReplicate, now, readable.Append) {
			return
		}
	}
}

// ownerAnswered takes an owner's reply to replicate. After the last, the leader applies the
// write.
func (w *write) ownerAnswered(from *link, payload []byte, err error, now time.Time) {
	var stored peer.Written
	if err == nil {
		err = stored.Parse(payload)
	}
	switch {
	case err == nil:
	case errors.Is(err, errReset):
		w.replicate(now)
		return
	case transient(err):
		w.retrySoon(replicating, now)
		return
	default:
		w.finish(inDoubt(Unavailable("the owner at "+from.address+" could not take the write", err)), now)
		return
	}
	w.highest, w.existed = max(w.highest, stored.Version), w.existed || stored.Existed
	w.pending--
	switch {
	case w.pending > 0:
	case w.restamp && w.highest > w.version:
		w.replicate(now)
	default:
		w.applyHere(now)
	}
}
