package replication

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// role is a node's part in a write.
type role uint8

const (
	forClient role = iota // it has come from a client, who may have given up on it
	forNode               // it is this node's own
	forwarded             // another node has sent it to its leader
	asReplica             // its leader has sent it to an owner
)

// stage is what a write is waiting for.
//
//	routing -> forwarding                                          (at the entry)
//	routing -> queued -> recalling -> reading -> deciding -> replicating
//	        -> applying -> hinting -> cooling                      (at the leader)
//	applying -> hinting                                            (at a replica)
//
// Most writes skip most stages: a lone node's small put waits for nothing.
type stage uint8

const (
	routing     stage = iota // a view, a lease, or the time to try again
	forwarding               // the leader
	queued                   // earlier writes to the key
	recalling                // the owners, on whether they have applied it before
	reading                  // the current descriptor
	deciding                 // Values.Decide
	replicating              // the other owners, or the time to send it again
	applying                 // this node's store
	hinting                  // the hints' file
	cooling                  // Values.Cool
)

// write is a put, an append or a delete, in any role.
type write struct {
	parking
	role    role
	stage   stage
	request *peer.Write
	key     *store.Key
	arrived time.Time
	session *Session    // that it came on, from a peer
	ownID   bool        // this node has named it
	doubt   bool        // an attempt through this node may have taken effect
	doubted wire.NodeID // the leader of that attempt, if it was another node
	shared  bool        // a port may still use it, so it is not reused

	lead
	view   *View // that it is being applied under
	change change
	copies *copies
}

// copies holds a request once its caller has gone on.
type copies struct {
	request    peer.Write
	descriptor wire.Descriptor
	key        store.Key
	bytes      []byte
}

// Write has a client's write carried out. It returns the result, or false once the
// write has parked. It may change w and its descriptor.
func (m *Machine) Write(k *store.Key, w *peer.Write, now time.Time, caller Caller, result *Result) bool {
	return m.write(k, w, forClient, nil, 0, now, caller, result)
}

// WriteOwn is Write for the node's own writes, which nobody has given up on.
func (m *Machine) WriteOwn(k *store.Key, w *peer.Write, now time.Time, caller Caller, result *Result) bool {
	return m.write(k, w, forNode, nil, 0, now, caller, result)
}

// write starts a write. One from a peer needs the view to have the given digest.
func (m *Machine) write(k *store.Key, request *peer.Write, r role, from *Session, digest uint64, now time.Time, caller Caller, result *Result) bool {
	s := m.shardOf(k.Point())
	s.mu.Lock()
	defer s.mu.Unlock()
	if from != nil && (from.superseded.Load() || !s.agrees(digest, now)) {
		*result = Result{Err: ErrRetry}
		return true
	}
	var w *write
	if n := len(s.spareWrites); n > 0 {
		w, s.spareWrites = s.spareWrites[n-1], s.spareWrites[:n-1]
	} else {
		w = &write{parking: parking{s: s}}
	}
	w.caller, w.done, w.role, w.request, w.key, w.arrived, w.session = caller, false, r, request, k, now, from
	if r == asReplica {
		w.view, w.next, w.version = s.view, request.Descriptor, from.replicate.Version
		w.applyHere(now)
	} else {
		w.route(now)
	}
	if !w.done {
		return false
	}
	if w.caller != nil { // it has never parked
		result.Err, result.Written, result.Receipt = w.result.Err, w.result.Written, w.result.Receipt
		w.recycle()
		return true
	}
	return false
}

// agrees reports whether this node may take part in a write under a view with digest.
func (s *shard) agrees(digest uint64, now time.Time) bool {
	return s.view.digest == digest && s.view.phase.live() && s.leased(now)
}

// leased reports whether the lease holds for the shard's view. A lease is renewed only
// after every shard has the view that follows a stall.
func (s *shard) leased(now time.Time) bool { return s.m.leased(s.view, now) }

// park makes the write independent of its caller.
func (w *write) park(now time.Time) {
	if w.caller == nil {
		return
	}
	if w.copies == nil {
		w.copies = new(copies)
	}
	c, d := w.copies, w.request.Descriptor
	size := len(w.request.Key) + len(w.request.ContentType) + len(w.request.Metadata)
	if d != nil {
		size += d.HeadBytes() + len(d.IDs) + len(d.Tail)
	}
	if cap(c.bytes) < size {
		c.bytes = make([]byte, 0, size)
	}
	c.bytes = c.bytes[:0]
	keep := func(b []byte) []byte {
		if len(b) == 0 {
			return nil
		}
		c.bytes = append(c.bytes, b...)
		return c.bytes[len(c.bytes)-len(b) : len(c.bytes) : len(c.bytes)]
	}
	c.request = *w.request
	c.request.Key, c.request.ContentType = keep(c.request.Key), keep(c.request.ContentType)
	c.request.Metadata, c.request.Data, c.request.Pool = keep(c.request.Metadata), nil, nil
	if d != nil {
		c.descriptor = *d
		own := &c.descriptor
		own.ContentType, own.Validator, own.Metadata = keep(d.ContentType), keep(d.Validator), keep(d.Metadata)
		own.IDs, own.Tail = keep(d.IDs), keep(d.Tail)
		c.request.Descriptor = own
		if w.next == d {
			w.next = own
		}
		if w.change.Descriptor == d {
			w.change.Descriptor = own
		}
	}
	c.key = w.s.m.store.Key(c.request.Key)
	w.request, w.key, w.change.key = &c.request, &c.key, &c.key
	w.s.enlist(w, now.Add(w.s.m.cfg.Values.WriteTimeout(w.request)))
}

// await parks the write at a stage, until its deadline or whatever the stage waits for.
func (w *write) await(s stage, now time.Time) {
	w.park(now)
	w.try++
	w.stage, w.wakeAt = s, w.deadline
}

// retrySoon parks the write at a stage, for the delay or until the view changes.
func (w *write) retrySoon(s stage, now time.Time) {
	w.await(s, now)
	w.wakeBy(now.Add(retryDelay))
}

// maxClockLead is how far a write ID's clock may be ahead of this node's: some minutes.
const maxClockLead = 1 << 42

// route takes the write to its key's leader.
func (w *write) route(now time.Time) {
	s, v := w.s, w.s.view
	switch leader := v.Leader(w.key.Point()); {
	case w.role == forwarded && (leader != nil || !v.phase.live()):
		w.fail(ErrRetry, now)
	case v.phase.Retired():
		w.fail(ErrRetired, now)
	case !s.leased(now):
		w.retrySoon(routing, now)
	case w.role == forClient && w.lapsed():
		w.fail(errStaleIncarnation, now)
	case w.role == forClient && w.request.WriteID.Clock > s.m.clock.Load()+maxClockLead:
		w.fail(errStaleWriteID, now) // its record would never make way for another
	case w.role == forClient && len(w.request.Metadata) > 0 && !v.upgraded && !w.request.WriteID.Retry:
		w.fail(peer.ErrNoMetadata, now)
	case leader != nil:
		w.forward(leader, now)
	case !v.phase.serving():
		w.await(routing, now)
	default:
		w.acquire(now)
	}
}

// lapsed reports whether a client's write may have lain in a socket through a stall.
// Its sender may have given up and written again elsewhere, so it must not be stamped
// as new.
func (w *write) lapsed() bool {
	if named := w.request.Incarnation; named != 0 {
		return named != w.s.view.self.Incarnation
	}
	return w.s.m.Admit(w.arrived) != nil
}

// Admit refuses a client's write that arrived before the end of a stall. Write does that
// too, so it is for a caller that has work to do in between.
func (m *Machine) Admit(arrived time.Time) error {
	if end := m.backlogEnd.Load(); end != 0 && m.since(arrived) < end {
		return errStaleIncarnation
	}
	return nil
}

// name gives the write an ID if it has none, so that this node can repeat it.
func (w *write) name() {
	if w.request.WriteID.Nonce != 0 || w.request.FromOrigin() {
		return
	}
	s := w.s
	s.named++
	w.request.WriteID, w.ownID = wire.WriteID{Nonce: s.named | 1<<63, Clock: s.m.clock.Load()}, true
}

func (w *write) forward(leader *Peer, now time.Time) {
	w.name()
	w.await(forwarding, now)
	sent := leader.link.request(peer.TypeForward, w, w.try, now, func(b []byte) []byte {
		readable := w.request.For(leader.Traits)
		return readable.Append(peer.AppendNumbers(b, w.s.view.digest))
	})
	if !sent {
		w.retrySoon(routing, now)
		return
	}
	w.view = w.s.view
	w.s.m.Forwarded.Add(1)
}

func (w *write) reply(try uint32, from *link, payload []byte, err error, now time.Time) {
	w.s.mu.Lock()
	defer w.s.mu.Unlock()
	if try != w.try {
		return
	}
	if err != nil && errors.Is(err, peer.CodeViewsDiffer) && w.view.digest == w.s.view.digest {
		w.s.m.resync(from)
	}
	switch w.stage {
	case forwarding:
		w.leaderAnswered(from, payload, err, now)
	case recalling:
		w.ownerRecalled(from, payload, err, now)
	default:
		w.ownerAnswered(from, payload, err, now)
	}
}

func (w *write) leaderAnswered(from *link, payload []byte, err error, now time.Time) {
	switch {
	case err == nil:
		w.finish(w.result.Written.Parse(payload), now)
	case errors.Is(err, errReset), errors.Is(err, peer.ReasonDeposed):
		w.doubted = cmp.Or(w.doubted, from.id)
		w.repeat(err, now)
	case errors.Is(err, wire.ReasonStaleWriteID) && w.renewID():
		w.s.m.resync(from) // which brings the leader's clock
		w.retrySoon(routing, now)
	case !transient(err):
		w.fail(err, now)
	case w.view.digest != w.s.view.digest:
		w.route(now)
	default:
		w.retrySoon(routing, now)
	}
}

// renewID gives a later clock to an ID that nobody can have applied.
func (w *write) renewID() bool {
	if !w.ownID || w.doubt {
		return false
	}
	w.request.WriteID.Clock = w.s.m.store.Clock()
	return true
}

// plain reports whether the write leaves the same value however often it is made.
func (w *write) plain() bool { return !w.request.Extend && !w.request.Conditional() }

// repeat goes on after an attempt that may have taken effect.
func (w *write) repeat(why error, now time.Time) {
	r := w.request
	w.doubt, r.WriteID.Retry = !r.FromOrigin(), r.WriteID.Nonce != 0
	// Protocol 0 knows no IDs, and repeats a write only if that leaves the same value.
	if w.doubt && !w.s.view.upgraded && !w.plain() {
		w.finish(inDoubt(why), now)
		return
	}
	w.route(now)
}

func (w *write) viewChanged(now time.Time) {
	switch {
	case w.stage == routing:
		w.route(now)
	case w.stage == forwarding:
		// A leader that has failed is noticed by its link's end.
	case w.role != asReplica && w.stage < applying:
		w.leadUnder(now)
	}
}

func (w *write) wake(now time.Time) {
	switch {
	case w.stage >= applying:
		w.wakeAt = now.Add(time.Hour) // the port has a deadline of its own
	case !now.Before(w.deadline) && w.sent && !w.extended:
		// Ending now would leave the owners with different versions, and a silent one fails soon.
		w.extended, w.deadline = true, now.Add(3*w.s.m.cfg.FailureTimeout)
		w.replicate(now)
	case !now.Before(w.deadline):
		w.doubt = w.doubt || w.stage == forwarding || w.sent
		w.fail(notApplied("unavailable: timed out waiting for "+w.stage.waitsFor()), now)
	case w.stage == routing:
		w.route(now)
	case w.stage == recalling:
		w.recall(now)
	case w.stage == reading:
		w.prepare(now)
	default:
		w.replicate(now)
	}
}

func (w *write) abandon(err error, now time.Time) {
	if w.stage < replicating && (w.stage != forwarding || w.request.FromOrigin()) {
		w.fail(err, now)
	}
}

func (s stage) waitsFor() string {
	return [...]string{"the cluster", "the key's leader", "earlier writes to the key", "the key's owners", "the key's owners", "the new value", "the key's owners"}[s]
}

// fail ends a write with an error of this attempt, which says less if an earlier one
// is in doubt.
func (w *write) fail(err error, now time.Time) {
	code := wire.CodeOf(err)
	// An isolated node may have asked the other side of a partition, which knows of no earlier attempt.
	inconclusive := code == wire.CodeUnavailable || code == peer.CodeViewsDiffer || w.s.view.phase == Isolated
	// A leader that has failed may be on that other side, and have made the write there.
	inconclusive = inconclusive || (w.doubted != 0 && slices.Contains(w.s.view.absent, w.doubted))
	if w.doubt && inconclusive && !errors.Is(err, wire.ReasonInDoubt) {
		err = inDoubt(err)
	}
	w.finish(err, now)
}

func (w *write) finish(err error, now time.Time) {
	w.result.Err = err
	next := w.release(err != nil)
	if w.conclude() {
		w.recycle()
	}
	next.takeTurn(now)
}

// maxKept is the largest copy of a request that a spare write keeps.
const maxKept = 1 << 10

func (w *write) recycle() {
	s := w.s
	if w.shared || len(s.spareWrites) == maxSpare {
		return
	}
	if c := w.copies; c != nil && cap(c.bytes) > maxKept {
		w.copies = nil
	}
	w.caller, w.request, w.key, w.session, w.view, w.ownID, w.doubt = nil, nil, nil, nil, nil, false, false
	w.change.Descriptor, w.result.Err, w.doubted = nil, nil, 0
	w.lead = lead{}
	w.result.Written = peer.Written{}
	w.result.Receipt = store.Receipt{}
	s.spareWrites = append(s.spareWrites, w)
}
