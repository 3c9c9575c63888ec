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

// This file has a write's life cycle, and its way from the node that takes it from a client
// (the entry) to its key's leader. lead.go continues at the leader, and apply.go has the
// last steps on every owner.
//
// A write has no goroutine. Each method runs under the shard's lock, and either calls the
// next step or parks the write at a stage. A reply, a new view (viewChanged) or a timer
// (wake) continues it from there.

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
	role          role
	stage         stage
	request       *peer.Write
	key           *store.Key
	arrived       time.Time
	session       *Session    // the peer's connection that it came on, or nil
	ownID         bool        // this node has assigned its ID
	maybeApplied  bool        // an attempt through this node may have taken effect
	earlierLeader wire.NodeID // the leader of that attempt, if it was another node
	retained      bool        // a port may still use the struct, so it is not reused

	lead
	view   *View // the view of the current attempt
	change change
	copies *requestCopy
}

// requestCopy is a parked write's own copy of its request, whose original belongs to the
// caller.
type requestCopy struct {
	request    peer.Write
	descriptor wire.Descriptor
	key        store.Key
	bytes      []byte
}

// Write carries out a client's write. It fills in result and returns true, or parks and
// returns false. It may change w and its descriptor.
func (m *Machine) Write(k *store.Key, w *peer.Write, now time.Time, caller Caller, result *Result) bool {
	return m.write(k, w, forClient, nil, 0, now, caller, result)
}

// WriteOwn is Write for a write that the node makes itself. No client can have given up on
// it and written again, so it is not refused after a stall.
func (m *Machine) WriteOwn(k *store.Key, w *peer.Write, now time.Time, caller Caller, result *Result) bool {
	return m.write(k, w, forNode, nil, 0, now, caller, result)
}

// write starts a write in any role. If it comes from a peer, it is refused unless digest is
// this node's too and the peer has not replaced the stream that it came on.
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

// park copies the request, so that the caller can reuse its buffers, and starts the write's
// timeout. It does nothing if the write has parked before.
func (w *write) park(now time.Time) {
	if w.caller == nil {
		return
	}
	if w.copies == nil {
		w.copies = new(requestCopy)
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
	w.s.addParked(w, now.Add(w.s.m.cfg.Values.WriteTimeout(w.request)))
}

// await parks the write at a stage until its deadline, or until what the stage waits for
// has happened. Answers to the requests of earlier stages are ignored from now on.
func (w *write) await(s stage, now time.Time) {
	w.park(now)
	w.generation++
	w.stage, w.wakeAt = s, w.deadline
}

// retrySoon parks the write at a stage, for the delay or until the view changes.
func (w *write) retrySoon(s stage, now time.Time) {
	w.await(s, now)
	w.wakeBy(now.Add(retryDelay))
}

// maxClockLead is how far a write ID's clock may be ahead of this node's: some minutes.
const maxClockLead = 1 << 42

// route takes the write to its key's leader, which may be this node. A write that has to
// start again comes back here. A forwarded write is never forwarded again, so nodes whose
// views differ cannot pass it round in a loop.
func (w *write) route(now time.Time) {
	s, v := w.s, w.s.view
	switch leader := v.Leader(w.key.Point()); {
	case w.role == forwarded && (leader != nil || !v.phase.live()):
		w.fail(ErrRetry, now)
	case v.phase.Ended():
		w.fail(ErrStopped, now)
	case !s.leased(now):
		w.retrySoon(routing, now)
	case w.role == forClient && w.predatesStall():
		w.fail(errStaleIncarnation, now)
	case w.role == forClient && w.request.WriteID.Clock > s.m.clock.Load()+maxClockLead:
		w.fail(errStaleWriteID, now) // a full table drops the oldest IDs, so this one would stay for good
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

// predatesStall reports whether a client's write may have lain in a socket while this node
// was stalled. The client may have given up and written a newer value through another node.
// Giving the old write a new version now would undo that.
//
// A client that names the incarnation it wrote to is checked exactly. For others, every
// write that arrives just after a stall is suspect.
func (w *write) predatesStall() bool {
	if incarnation := w.request.Incarnation; incarnation != 0 {
		return incarnation != w.s.view.self.Incarnation
	}
	return w.s.m.Admit(w.arrived) != nil
}

// Admit returns an error for a client's write that may have lain in a socket during a
// stall. Write checks that too. Admit is for a caller that has other work to do before it
// calls Write.
func (m *Machine) Admit(arrived time.Time) error {
	if end := m.backlogEnd.Load(); end != 0 && m.since(arrived) < end {
		return errStaleIncarnation
	}
	return nil
}

// assignID gives the write an ID if it has none, so that this node can safely send it
// again.
func (w *write) assignID() {
	if w.request.WriteID.Nonce != 0 || w.request.FromOrigin() {
		return
	}
	s := w.s
	s.lastNonce++
	w.request.WriteID, w.ownID = wire.WriteID{Nonce: s.lastNonce | 1<<63, Clock: s.m.clock.Load()}, true
}

// forward sends the write to its leader. leaderAnswered takes the reply.
func (w *write) forward(leader *Peer, now time.Time) {
	w.assignID()
	w.await(forwarding, now)
	sent := leader.link.request(peer.TypeForward, w, w.generation, now, func(b []byte) []byte {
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

func (w *write) reply(generation uint32, from *link, payload []byte, err error, now time.Time) {
	w.s.mu.Lock()
	defer w.s.mu.Unlock()
	if generation != w.generation {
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
	// The leader may have made the write before the connection broke or it lost the key.
	case errors.Is(err, errReset), errors.Is(err, peer.ReasonDeposed):
		w.earlierLeader = cmp.Or(w.earlierLeader, from.id)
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

// renewID gives the write's ID a later clock, and reports whether it could. That is safe
// only if this node assigned the ID and no attempt can have taken effect.
func (w *write) renewID() bool {
	if !w.ownID || w.maybeApplied {
		return false
	}
	w.request.WriteID.Clock = w.s.m.store.Clock()
	return true
}

// idempotent reports whether the write leaves the same value however often it is made in a
// row. That is so for puts and deletes without a condition, and not for appends.
func (w *write) idempotent() bool { return !w.request.Extend && !w.request.Conditional() }

// repeat sends the write again after an attempt that may have taken effect. It marks the ID
// as a retry, so that the leader first finds out whether it did (recall.go).
func (w *write) repeat(why error, now time.Time) {
	r := w.request
	w.maybeApplied, r.WriteID.Retry = !r.FromOrigin(), r.WriteID.Nonce != 0
	// Members of protocol 0 keep no IDs, so beside them only an idempotent write is
	// repeated.
	if w.maybeApplied && !w.s.view.upgraded && !w.idempotent() {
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
		// If the leader has failed, its link is closed, and that ends the request.
	case w.role != asReplica && w.stage < applying:
		w.continueLeading(now)
	}
}

func (w *write) wake(now time.Time) {
	switch {
	case w.stage >= applying:
		w.wakeAt = now.Add(time.Hour) // the port has a deadline of its own
	case !now.Before(w.deadline) && w.sent && !w.extended:
		// Some owners may have the write, so giving up would leave them with different
		// versions. A silent owner is declared failed soon, so the write gets one extension
		// to outlast that.
		w.extended, w.deadline = true, now.Add(3*w.s.m.cfg.FailureTimeout)
		w.replicate(now)
	case !now.Before(w.deadline):
		w.maybeApplied = w.maybeApplied || w.stage == forwarding || w.sent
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

// fail ends a write with an error of its current attempt. If an earlier attempt may have
// taken effect and the error does not rule that out, the caller is told that the write is
// in doubt.
func (w *write) fail(err error, now time.Time) {
	code := wire.CodeOf(err)
	// An isolated node may have asked the other side of a partition, which knows of no earlier attempt.
	inconclusive := code == wire.CodeUnavailable || code == peer.CodeViewsDiffer || w.s.view.phase == Isolated
	// A leader that has failed may be on that other side, and have made the write there.
	inconclusive = inconclusive || (w.earlierLeader != 0 && slices.Contains(w.s.view.absent, w.earlierLeader))
	if w.maybeApplied && inconclusive && !errors.Is(err, wire.ReasonInDoubt) {
		err = inDoubt(err)
	}
	w.finish(err, now)
}

// finish ends the write, and starts the next one that waits for its key.
func (w *write) finish(err error, now time.Time) {
	w.result.Err = err
	next := w.release(err != nil)
	if w.end() {
		w.recycle()
	}
	next.takeTurn(now)
}

// maxKept is the largest copy of a request that a spare write keeps.
const maxKept = 1 << 10

// recycle keeps the struct for a later write, so that writes do not allocate.
func (w *write) recycle() {
	s := w.s
	if w.retained || len(s.spareWrites) == maxSpare {
		return
	}
	if c := w.copies; c != nil && cap(c.bytes) > maxKept {
		w.copies = nil
	}
	w.caller, w.request, w.key, w.session, w.view, w.ownID, w.maybeApplied = nil, nil, nil, nil, nil, false, false
	w.change.Descriptor, w.result.Err, w.earlierLeader = nil, nil, 0
	w.lead = lead{}
	w.result.Written = peer.Written{}
	w.result.Receipt = store.Receipt{}
	s.spareWrites = append(s.spareWrites, w)
}
