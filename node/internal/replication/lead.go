package replication

import (
	"cmp"
	"errors"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// lead is the state of a write at its key's leader.
//
// The leader applies a write last, when every other owner has it. So if a write has
// been seen anywhere, a replica knows of it, and can tell the next leader.
type lead struct {
	incarnation uint64 // this node's, in which it took the key
	inQueue     bool   // of shard.leading
	behind      *write
	serial      uint64 // for barriers, once it is being replicated

	due      int           // answers
	recalled peer.Recalled // by all owners together
	kept     bool          // by an owner that has had the key since
	missed   bool          // by such an owner, or by one that may have led since
	next     *wire.Descriptor
	version  uint64
	restamp  bool   // the version is this write's own, and must end above all others
	highest  uint64 // that an owner holds
	sent     bool   // an owner may have applied it
	recorded bool   // in shard.deposed
	extended bool   // its deadline
	existed  bool
	decision Decision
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

// hold is await for a write that has the key.
func (w *write) hold(s stage, now time.Time) {
	w.await(s, now)
	if !w.inQueue && w.role != asReplica {
		w.s.leading.Set(w.key.Point(), w)
		w.inQueue = true
	}
}

// release lets go of the key, and returns the write that is to have it next.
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

// leads reports whether this node still has the right that it took the key under.
func (w *write) leads() bool {
	v := w.s.view
	return v.phase.serving() && v.self.Incarnation == w.incarnation && v.Leader(w.key.Point()) == nil
}

// leadUnder goes on under a new view. Whatever was agreed with other nodes is asked
// again, so that all agree on who takes part and who is owed a hint.
func (w *write) leadUnder(now time.Time) {
	switch {
	case !w.leads():
		w.depose(now)
	case w.stage == recalling && w.view.digest != w.s.view.digest:
		w.recall(now)
	case w.stage == replicating && w.view.digest != w.s.view.digest:
		w.replicate(now)
	}
}

// depose hands the write back. Only a leader may send a version again: another node
// could bring it back after a later delete.
func (w *write) depose(now time.Time) {
	sent := w.sent
	w.recorded = sent && w.s.recordDeposed(w)
	if w.role == forwarded && sent {
		w.finish(peer.ErrDeposed, now)
		return
	}
	next := w.release(true)
	w.lead = lead{}
	w.try++
	if sent {
		w.repeat(peer.ErrDeposed, now)
	} else {
		w.route(now)
	}
	next.takeTurn(now)
}

// begin carries out a write that has its key.
func (w *write) begin(now time.Time) {
	if id := w.request.WriteID; id.Nonce == 0 || (w.ownID && !id.Retry) {
		w.prepare(now)
	} else {
		w.recall(now)
	}
}

// takeTurn goes on with a write, which may be nil, that has been waiting for its key.
func (w *write) takeTurn(now time.Time) {
	switch {
	case w == nil:
	case w.leads():
		w.begin(now)
	default:
		w.depose(now)
	}
}

// recall finds out whether another attempt at the write has taken effect.
func (w *write) recall(now time.Time) {
	s, id := w.s, w.request.WriteID
	own, led := s.recall(w.key.Point(), id, false)
	w.view, w.due, w.recalled, w.kept, w.missed = s.view, 0, peer.Recalled{}, false, false
	if s.stillApplying(w.key.Point(), own) {
		w.hold(recalling, now)
		w.wakeBy(now.Add(retryDelay))
		return
	}
	w.note(s.m.id, own)
	if !own.Certain || !led || (id.Retry && !w.kept) {
		var buf [maxReplicas]*Peer
		for _, p := range w.view.Owners(buf[:0], w.key.Point(), true) {
			if p.Traits.Protocol == 0 {
				continue
			}
			if w.due == 0 {
				w.hold(recalling, now)
			}
			w.due++
			if !w.send(p, peer.TypeRecall, now, peer.Recall{Point: w.key.Point(), ID: id}.Append) {
				return
			}
		}
	}
	if w.due == 0 {
		w.recalledAll(now)
	}
}

// send makes an agreed request of an owner, or else arranges for another try.
func (w *write) send(p *Peer, t wire.Type, now time.Time, encode func([]byte) []byte) bool {
	ok := p.link.request(t, w, w.try, now, func(b []byte) []byte { return encode(peer.AppendNumbers(b, w.view.digest)) })
	if !ok {
		w.retrySoon(w.stage, now)
	}
	return ok
}

func (w *write) ownerRecalled(from *link, payload []byte, err error, now time.Time) {
	var r peer.Recalled
	if err == nil {
		err = r.Parse(payload)
	}
	if err != nil {
		w.retrySoon(recalling, now)
		return
	}
	w.note(from.id, r)
	w.due--
	if w.due == 0 {
		w.recalledAll(now)
	}
}

// note adds what one owner knows of the write.
func (w *write) note(owner wire.NodeID, r peer.Recalled) {
	if r.Certain {
		w.recalled.Certain = true
		w.kept = w.kept || r.Version != 0
	}
	w.recalled.Unfollowed = w.recalled.Unfollowed || r.Unfollowed
	if r.Version == 0 && (r.Certain || w.view.mayHaveLed(owner, w.key.Point(), w.request.WriteID.Clock)) {
		w.missed = true
	}
	if r.Version > w.recalled.Version {
		w.recalled.Written = r.Written
	}
}

func (w *write) recalledAll(now time.Time) {
	// A member of protocol 0 may have led an earlier attempt, and passed no ID on.
	id, v := w.request.WriteID, w.s.view
	unrecorded := id.Retry && !w.plain() && (!v.upgraded || id.Clock <= v.upgradedAt)
	switch {
	case w.recalled.Unfollowed && w.plain(): // to make it again undoes nothing, whomever it has reached
		w.recalled = peer.Recalled{}
		w.prepare(now)
	case (w.recalled.Certain && !unrecorded) || w.recalled.Version != 0:
		w.prepare(now)
	default:
		w.fail(errStaleWriteID, now)
	}
}

// prepare reads the current descriptor if the write depends on it.
func (w *write) prepare(now time.Time) {
	if r := w.request; w.recalled.Version == 0 && w.plain() && !r.FromOrigin() {
		w.decide(nil, now)
		return
	}
	w.hold(reading, now)
	// The last leader's write may still be on its way to this node's store.
	if w.s.changes.Get(w.key.Point()) != nil {
		w.wakeBy(now.Add(retryDelay))
		return
	}
	current := &currentReader{w, w.try}
	var result Result
	if w.s.read(&Read{Key: w.key, Options: store.LookupOptions{Whole: true}, agreed: true}, now, current, &result) {
		current.Done(&result)
	}
}

// currentReader gives a write the result of its read, which runs in the same shard.
type currentReader struct {
	w   *write
	try uint32
}

func (c *currentReader) Park() Waiter { return c }

func (c *currentReader) Done(r *Result) {
	w, now := c.w, c.w.s.m.cfg.Clock.Now()
	switch {
	case c.try != w.try:
	case r.Err == nil:
		w.decide(CloneEntry(r.Entry).Descriptor, now)
	case errors.Is(r.Err, wire.CodeNotFound):
		w.decide(nil, now)
	default:
		w.fail(notApplied(r.Err.Error()), now)
	}
}

// PublicVersion returns the version that clients know d by, or 0 for nil.
func PublicVersion(d *wire.Descriptor) uint64 {
	if d == nil {
		return 0
	}
	return cmp.Or(d.Alias, d.Version)
}

// decide works out what the key is to hold.
func (w *write) decide(current *wire.Descriptor, now time.Time) {
	r, m := w.request, w.s.m
	holds := r.FromOrigin() || !r.Conditional() || r.Allows(PublicVersion(current))
	if holds && current != nil && current.Version < w.recalled.Version {
		w.recalled = peer.Recalled{} // the attempt has not reached this owner, and no write has followed it
	}
	switch {
	case w.recalled.Version != 0:
		w.complete(current, now)
	case !holds:
		w.fail(peer.ErrCondition, now)
	case r.FromOrigin() || (r.Extend && current != nil):
		w.hold(deciding, now)
		w.shared = true
		try, request := w.try, *r
		if r.Descriptor != nil { // a later attempt may label the original meanwhile
			request.Descriptor = new(*r.Descriptor)
		}
		m.cfg.Values.Decide(*w.key, &request, current, func(d Decision) {
			w.s.resume(func(now time.Time) { w.decided(try, d, now) })
		})
	default:
		m.cfg.Values.Label(w.key, &r.Put, r.Descriptor, now)
		w.commit(r.Descriptor, now)
	}
}

// complete ends a write that has taken effect, though perhaps not on every owner.
// Writing what the key holds now once more does that without undoing a later write.
func (w *write) complete(current *wire.Descriptor, now time.Time) {
	w.s.m.Repeated.Add(1)
	r, itself := w.request, current != nil && current.Version == w.recalled.Version
	// A leader that lacked it may have tested a condition, or appended, as if it had not happened.
	passedOver := !w.plain() && !itself && (w.missed || !w.kept)
	lost := current == nil && r.Op == peer.OpPut && !w.kept
	if passedOver || lost {
		w.finish(inDoubt(errors.New("the key changed owners before all of them had it")), now)
		return
	}
	// The key may only have been evicted, so its absence must not outdate the copy of an absent owner.
	w.version = w.recalled.Version
	if current != nil {
		w.version = current.Version
	}
	w.commit(current, now)
}

func (w *write) decided(try uint32, d Decision, now time.Time) {
	if try != w.try {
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
	// It would fail, but only after it had voided the earlier value.
	if next != nil && w.mode() == wire.WriteThrough {
		if err := w.s.m.store.Health(); err != nil {
			w.fail(notApplied("unavailable: writing to the disk: "+err.Error()), now)
			return
		}
	}
	w.replicate(now)
}

func (w *write) mode() wire.WriteMode { return w.key.Pool().Mode(w.request.Mode) }

// replicate sends the write to the other owners. One that is silent is waited for
// until it has failed.
func (w *write) replicate(now time.Time) {
	s := w.s
	w.view = s.view
	if !s.leased(now) {
		w.hold(replicating, now)
		w.wakeBy(now.Add(retryDelay))
		return
	}
	var buf [maxReplicas]*Peer
	owners := w.view.Owners(buf[:0], w.key.Point(), true)
	// An owner may hold a higher version that a deposed leader never got acknowledged.
	// It must not outlive this one.
	if w.restamp && (w.highest > w.version || (w.version == 0 && len(owners) > 0)) {
		s.m.store.Observe(w.highest)
		w.version = s.m.store.NextVersion(*w.key)
	}
	if len(owners) == 0 {
		w.applyHere(now)
		return
	}
	w.name()
	w.hold(replicating, now)
	if w.serial == 0 {
		w.serial = s.beginWriting()
	}
	r := peer.Replicate{Mode: w.mode(), Version: w.version, Key: w.request.Key, Descriptor: w.next}
	if w.carriesID() {
		r.ID = w.request.WriteID
	}
	w.due, w.sent = len(owners), true
	for _, p := range owners {
		readable := r.For(p.Traits)
		if !w.send(p, peer.TypeReplicate, now, readable.Append) {
			return
		}
	}
}

func (w *write) ownerAnswered(from *link, payload []byte, err error, now time.Time) {
	var held peer.Written
	if err == nil {
		err = held.Parse(payload)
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
	w.highest, w.existed = max(w.highest, held.Version), w.existed || held.Existed
	w.due--
	switch {
	case w.due > 0:
	case w.restamp && w.highest > w.version:
		w.replicate(now)
	default:
		w.applyHere(now)
	}
}
