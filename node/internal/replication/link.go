package replication

import (
	"bytes"
	"encoding/binary"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// This file has the sending side of the traffic between nodes. session.go has the receiving
// side, and dial.go makes the connections.
//
// A frame on a broken connection can still arrive, even after newer frames on the next one.
// So each connection to a member starts with an Open frame, and nothing else is sent until
// the peer has answered that. From then on the peer refuses writes from all earlier
// connections.

// link carries this node's requests to one other node, in order, over one stream at a time.
// When a stream ends, its calls fail. The link never sends them again, since only the
// caller knows whether that is safe.
type link struct {
	m       *Machine
	address string
	id      wire.NodeID // 0 for a seed or a failed member, which only get gossip

	latency   latency
	via       atomic.Pointer[string] // the relay's address; nil while the way is direct
	resyncing atomic.Bool
	batching  atomic.Bool // frames are waiting for the next write to an open stream
	dialState             // belongs to the control plane

	mu           sync.Mutex
	stream       *Stream // nil while there is no connection
	closed       bool
	out          []byte // frames that the stream has yet to take
	calls        []call // by request ID
	free         []uint32
	used         time.Time
	heard        time.Time // when the last reply came
	waitingSince time.Time // since when a reply has been due and none has come, or zero
	gotAnswer    bool      // a request has been answered since the control plane last looked
}

// call is a request that has not been answered.
type call struct {
	to         replyTo
	generation uint32
	t          wire.Type
	sent       time.Time
}

// replyTo takes the outcome of a call. The payload is valid only until reply returns. The
// link's lock is not held, so reply may take a shard's.
type replyTo interface {
	reply(generation uint32, from *link, payload []byte, err error, now time.Time)
}

// The request IDs that are not calls.
const (
	pushID = math.MaxUint32 - iota
	openID
)

// maxQueued bounds the bytes that wait for a stream. The frames of waiting operations are
// charged to the memory budget already. This bound is for the frames that operations leave
// behind when they time out.
const maxQueued = 2 * wire.MaxPayload

// request queues a frame, whose payload encode appends, and reports whether the link took
// it. If it did, to gets exactly one reply, with the given generation.
func (l *link) request(t wire.Type, to replyTo, generation uint32, now time.Time, encode func([]byte) []byte) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed || len(l.out) > maxQueued {
		return false
	}
	id := uint32(len(l.calls))
	if n := len(l.free); n > 0 {
		id, l.free = l.free[n-1], l.free[:n-1]
	} else {
		l.calls = append(l.calls, call{})
	}
	l.calls[id] = call{to, generation, t, now}
	if l.waitingSince.IsZero() {
		l.waitingSince = now
	}
	l.queue(t, id, now, encode)
	return true
}

// push queues gossip, unless the link is so far behind that it would arrive out of date.
func (l *link) push(payload []byte, now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.closed && len(l.out) < maxQueued/2 {
		l.queue(wire.TypeGossipPush, pushID, now, func(b []byte) []byte { return append(b, payload...) })
	}
}

func (l *link) queue(t wire.Type, id uint32, now time.Time, encode func([]byte) []byte) {
	start := len(l.out)
	l.out = encode(wire.Header{Type: t, ID: id}.Append(l.out))
	binary.BigEndian.PutUint32(l.out[start+8:], uint32(len(l.out)-start-wire.HeaderSize))
	l.used = now
	switch {
	case start > 0: // the first frame in the buffer has asked for a write already
	case l.stream == nil:
		l.m.post(func() { l.m.maintainLink(l) })
	case l.stream.open:
		l.batching.Store(true)
		l.stream.conn.Wake()
	}
}

// Stream is one connection of a link.
type Stream struct {
	link *link
	conn Conn
	// The link's lock guards these. Nothing but the greeting is sent until the peer has
	// answered it, and so has closed its side of all earlier streams.
	greeting []byte
	open     bool
}

// Take returns the bytes to send next, which then belong to the caller. The link may keep
// spare as its next buffer.
func (s *Stream) Take(spare []byte) []byte {
	l := s.link
	l.mu.Lock()
	defer l.mu.Unlock()
	taken := spare[:0]
	switch {
	case l.stream != s:
	case s.open:
		taken, l.out = l.out, taken
		l.batching.Store(false)
	default:
		taken, s.greeting = s.greeting, nil
	}
	return taken
}

// Receive passes a reply to the call that it answers. It does not keep payload.
func (s *Stream) Receive(h wire.Header, payload []byte, now time.Time) {
	c := s.takeCall(h.ID, now)
	if c.to == nil {
		return
	}
	if c.t == peer.TypeLookup || c.t == wire.TypeHello {
		s.link.latency.observe(now.Sub(c.sent), s.link.m.since(now))
	}
	var err error
	switch h.Type {
	case c.t.Reply():
	case wire.TypeError:
		err = parseError(payload)
	default:
		err = wire.Errorf(wire.CodeInternal, "a frame of type %#04x answered a request of type %#04x", h.Type, c.t)
	}
	c.to.reply(c.generation, s.link, payload, err, now)
}

func parseError(payload []byte) error {
	if len(payload) >= 2 && wire.Code(binary.BigEndian.Uint16(payload)) == wire.CodeNotFound && len(payload) <= 16 {
		return errNotFound // a plain miss is too common to allocate for
	}
	e := new(wire.Error)
	if err := e.Parse(payload); err != nil {
		return err
	}
	peer.AddReason(e)
	return e
}

var errNotFound = &wire.Error{Code: wire.CodeNotFound}

// takeCall removes and returns the call that a reply answers. It returns the zero call if
// there is none, or if the stream has been replaced.
func (s *Stream) takeCall(id uint32, now time.Time) (c call) {
	l := s.link
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.stream != s {
		return c
	}
	switch {
	case id == openID: // a member of protocol 0 answers with an error, but takes the other frames
		s.open = true
		s.conn.Wake()
	case int64(id) < int64(len(l.calls)) && l.calls[id].to != nil:
		c, l.calls[id] = l.calls[id], call{}
		l.free, l.gotAnswer = append(l.free, id), true
	}
	l.heard, l.waitingSince = now, now
	if len(l.free) == len(l.calls) {
		l.waitingSince = time.Time{}
	}
	return c
}

// Broken says that the connection has ended.
func (s *Stream) Broken(err error) { s.link.m.post(func() { s.link.m.streamBroke(s, err) }) }

// replace makes conn, which may be nil, the link's connection. Calls that the old one
// may have sent fail.
func (l *link) replace(conn Conn) {
	var next *Stream
	if conn != nil {
		next = &Stream{link: l, conn: conn, open: l.id == 0}
		if !next.open {
			next.greeting = append(wire.Header{Type: peer.TypeOpen, Length: 8, ID: openID}.Append(nil), peer.Numbers(uint64(l.m.id))...)
		}
	}
	l.mu.Lock()
	old, cause := l.stream, errNotSent
	l.stream = next
	l.batching.Store(false)
	if old != nil && old.open {
		cause = errReset
	}
	// What was never sent waits for the next stream, unless it is only gossip.
	var failed []call
	if l.closed || (old != nil && old.open) || (l.id == 0 && next == nil) {
		failed, l.calls, l.free, l.out = l.calls, nil, nil, nil
		if l.id == 0 {
			l.waitingSince = time.Time{}
		}
	}
	l.mu.Unlock()
	if old != nil {
		old.conn.Close()
	}
	if next != nil {
		conn.Start(next)
		conn.Wake()
	}
	for _, c := range failed {
		if c.to != nil {
			l.m.PeerErrors.Add(1)
			c.to.reply(c.generation, l, nil, cause, l.m.now)
		}
	}
}

// close fails every call, present and future.
func (l *link) close() {
	l.mu.Lock()
	l.closed = true
	l.mu.Unlock()
	l.replace(nil)
}

// resetSilence restarts the measure of the peer's silence. It is called after a stall,
// during which this node could not have heard an answer.
func (l *link) resetSilence(now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.waitingSince.IsZero() {
		l.waitingSince = now
	}
}

// controlCall is a call of the control plane.
type controlCall struct {
	m        *Machine
	answered bool
	payload  []byte
	err      error
}

func (c *controlCall) reply(_ uint32, _ *link, payload []byte, err error, _ time.Time) {
	payload = bytes.Clone(payload)
	c.m.post(func() { c.answered, c.payload, c.err = true, payload, err })
}

// call sends a request for the control plane, and calls then there with the reply, or with
// an error after the timeout.
func (m *Machine) call(l *link, t wire.Type, payload []byte, timeout time.Duration, then func([]byte, error)) {
	c := &controlCall{m: m, err: errTimeout}
	if !l.request(t, c, 0, m.now, func(b []byte) []byte { return append(b, payload...) }) {
		c.err, timeout = errNotSent, retryDelay
	}
	m.when(func() bool { return c.answered }, timeout, func(bool) { then(c.payload, c.err) })
}

// callAgreed is call for a request that the peer carries out only if its digest is v's. If
// it is not, the error wraps peer.CodeViewsDiffer, and the two nodes exchange their member
// lists.
func (m *Machine) callAgreed(v *View, p *Peer, t wire.Type, payload []byte, timeout time.Duration, then func([]byte, error)) {
	m.call(p.link, t, append(peer.Numbers(v.digest), payload...), timeout, func(reply []byte, err error) {
		if wire.CodeOf(err) == peer.CodeViewsDiffer && m.View().digest == v.digest {
			m.resync(p.link)
		}
		then(reply, err)
	})
}
