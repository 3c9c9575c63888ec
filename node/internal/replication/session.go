package replication

import (
	"bytes"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// This file has the receiving side of the traffic between nodes. Reads, writes and recalls
// run in their key's shard, on the caller's goroutine. All other requests go to the control
// plane.

// Session is the receiving end of a connection from another node. It is for one
// goroutine at a time.
type Session struct {
	m    *Machine
	from wire.NodeID // the other node, once it has sent Open
	// superseded says that the other node has opened a later stream. It has sent again, or
	// given up on, all that was unanswered on this one, and may have made newer writes
	// since. So a write that still arrives here is refused.
	superseded atomic.Bool

	// Scratch space for the request in hand.
	key        store.Key
	write      peer.Write
	replicate  peer.Replicate
	descriptor wire.Descriptor
	lookup     peer.Lookup
	read       Read
	found      wire.Descriptor
}

// sessions has each node's latest stream.
type sessions struct {
	mu     sync.Mutex
	latest map[wire.NodeID]*Session
}

// NewSession returns a session, which must be closed.
func (m *Machine) NewSession() *Session { return &Session{m: m} }

// Close says that no more requests follow.
func (s *Session) Close() {
	all := &s.m.sessions
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.latest[s.from] == s {
		s.superseded.Store(true) // nobody is left to take the answers
		delete(all.latest, s.from)
	}
}

// Superseded reports whether the connection is of no more use, and is to be closed.
func (s *Session) Superseded() bool { return s.superseded.Load() }

// protocol0 reports whether the other node speaks protocol 0. Nodes of later protocols send
// Open before anything else.
func (s *Session) protocol0() bool { return s.from == 0 }

func (s *Session) open(payload []byte) error {
	var id uint64
	if _, err := peer.ParseNumbers(payload, &id); err != nil {
		return err
	}
	if s.from != 0 || id == 0 {
		return wire.Errorf(wire.CodeBadRequest, "a stream is opened once, by a node with an ID")
	}
	all := &s.m.sessions
	all.mu.Lock()
	defer all.mu.Unlock()
	s.from = wire.NodeID(id)
	if old := all.latest[s.from]; old != nil {
		old.superseded.Store(true)
	}
	all.latest[s.from] = s
	return nil
}

// Handles reports whether Session.Handle takes requests of type t. The other requests
// between nodes concern chunks, pools, origins and listings.
func Handles(t wire.Type) bool {
	switch t {
	case peer.TypeChunks, peer.TypeFill, peer.TypeFollow, peer.TypeLearn, peer.TypeRelay, peer.TypePools, peer.TypeHits, peer.TypeKeys,
		peer.TypeStream, peer.TypeAdmit, peer.TypeHintPrefix:
		return false
	}
	return peer.Owns(t)
}

// Push takes the payload of a GossipPush, which has no reply.
func (s *Session) Push(payload []byte) error { return s.m.receivePush(payload) }

// Handle carries out a peer's request, and does not keep payload. It fills in result and
// returns true, or parks and returns false. AppendReply encodes the result in both cases.
func (s *Session) Handle(t wire.Type, payload []byte, now time.Time, caller Caller, result *Result) bool {
	var digest uint64
	var err error
	switch t {
	case peer.TypeLookup:
		return s.handleLookup(payload, now, caller, result)
	case peer.TypeReplicate, peer.TypeForward:
		payload, err = peer.ParseNumbers(payload, &digest)
		if err == nil {
			return s.handleWrite(t, digest, payload, now, caller, result)
		}
		*result = Result{Err: err}
	case peer.TypeRecall:
		*result = Result{}
		result.Payload, result.Err = s.handleRecall(payload, now)
	case peer.TypeOpen:
		*result = Result{Err: s.open(payload)}
	default:
		waiter, payload, protocol0 := caller.Park(), bytes.Clone(payload), s.protocol0()
		s.m.post(func() {
			s.m.answer(t, payload, protocol0, func(reply []byte, err error) { waiter.Done(&Result{Payload: reply, Err: err}) })
		})
		return false
	}
	return true
}

// Appends reports whether the last write that Handle was given is an append.
func (s *Session) Appends() bool { return s.write.Extend }

// AppendReply adds the payload that answers a request of type t, which has succeeded.
func AppendReply(b []byte, t wire.Type, r *Result) []byte {
	switch t {
	case peer.TypeLookup:
		return r.Entry.Append(append(b, peer.Flag(r.Entry.Dirty)))
	case peer.TypeReplicate, peer.TypeForward:
		return r.Written.Append(b)
	}
	return append(b, r.Payload...)
}

func (s *Session) handleLookup(payload []byte, now time.Time, caller Caller, result *Result) bool {
	l := &s.lookup
	*result = Result{Err: l.Parse(payload)}
	if result.Err != nil {
		return true
	}
	s.key = s.m.store.Key(l.Key)
	if cap(s.found.Tail) > maxKept {
		s.found.Tail = nil
	}
	r := &s.read
	r.Key, r.local, r.protocol0 = &s.key, true, s.protocol0()
	r.Options.Range, r.Options.Whole, r.Options.NoPromote, r.Options.Into = l.Range, l.Whole, l.NoPromote, &s.found
	if l.Digest == 0 {
		return s.m.Read(&s.read, now, caller, result)
	}
	sh := s.m.shardOf(s.key.Point())
	sh.mu.Lock()
	defer sh.mu.Unlock()
	// A write that this node led under an earlier view may still be on its way to the store.
	if !sh.agrees(l.Digest, now) || sh.changes.Get(s.key.Point()) != nil {
		result.Err = ErrRetry
		return true
	}
	return sh.read(&s.read, now, caller, result)
}

func (s *Session) handleWrite(t wire.Type, digest uint64, payload []byte, now time.Time, caller Caller, result *Result) bool {
	var err error
	role, w := forwarded, &s.write
	if t == peer.TypeForward {
		err = w.Parse(payload, &s.descriptor)
	} else {
		r := &s.replicate
		err = r.Parse(payload, &s.descriptor)
		role, *w = asReplica, peer.Write{}
		w.Key, w.Mode, w.WriteID, w.Descriptor = r.Key, r.Mode, r.ID, r.Descriptor
	}
	if err != nil {
		*result = Result{Err: err}
		return true
	}
	s.key = s.m.store.Key(w.Key)
	return s.m.write(&s.key, w, role, s, digest, now, caller, result)
}

func (s *Session) handleRecall(payload []byte, now time.Time) ([]byte, error) {
	var digest uint64
	var r peer.Recall
	rest, err := peer.ParseNumbers(payload, &digest)
	if err == nil {
		err = r.Parse(rest)
	}
	if err != nil {
		return nil, err
	}
	sh := s.m.shardOf(r.Point)
	sh.mu.Lock()
	defer sh.mu.Unlock()
	if !sh.agrees(digest, now) {
		return nil, ErrRetry
	}
	recalled, _ := sh.recall(r.Point, r.ID, true)
	if sh.stillApplying(r.Point, recalled) {
		return nil, ErrRetry
	}
	recalled.Certain = recalled.Certain && sh.view.Owns(r.Point)
	return recalled.Append(nil), nil
}

// answer carries out a request on the control plane.
func (m *Machine) answer(t wire.Type, payload []byte, protocol0 bool, reply func([]byte, error)) {
	switch t {
	case peer.TypeExchange:
		m.answerExchange(payload, reply)
	case peer.TypeBarrier:
		m.answerBarrier(payload, reply, func([]byte) { reply(nil, nil) })
	case peer.TypeHints:
		m.answerBarrier(payload, reply, func(rest []byte) { reply(m.answerHints(rest)) })
	case peer.TypeHintsApplied:
		m.answerHintsApplied(payload, reply)
	case peer.TypeOffer:
		m.answerOffer(payload, func(err error) { reply(nil, err) })
	case peer.TypeCopy:
		m.answerCopy(payload, protocol0, reply)
	case peer.TypeOffered:
		m.answerOffered(payload, reply)
	default:
		reply(nil, wire.Errorf(wire.CodeUnsupported, "unknown frame type %#04x", uint16(t)))
	}
}

// checkDigest checks that the digest at the start of payload is this node's, and returns
// the rest.
func (m *Machine) checkDigest(payload []byte) ([]byte, error) {
	var digest uint64
	rest, err := peer.ParseNumbers(payload, &digest)
	if v := m.View(); err == nil && (v.digest != digest || !v.phase.live()) {
		err = ErrRetry
	}
	return rest, err
}

// answerBarrier checks the sender's digest, and calls then once the writes under way on
// this node have ended. Every later write is made under a view that has the sender in it,
// and so reaches the sender or leaves a hint for it.
func (m *Machine) answerBarrier(payload []byte, reply func([]byte, error), then func(rest []byte)) {
	rest, err := m.checkDigest(payload)
	if err != nil {
		reply(nil, err)
		return
	}
	m.afterWrites(func() { then(rest) })
}
