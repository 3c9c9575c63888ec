package simulator

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/wire"
)

// network behaves as TCP does: a connection keeps its order, holds its bytes while its
// path is blocked, and may deliver them after its sender has given up.
type network struct {
	blocked   map[[2]*node]bool // connections that the first makes to the second
	rejecting bool              // blocked connections are refused, and not dropped
	addresses int
	conns     []*conn

	slowness  float64 // the chance that a step takes long
	diskBound float64 // the chance that a change to the store has to wait
	hintLimit int
	logLevel  slog.Level
	// resetOn, if set, picks the next frame at which its connection resets.
	resetOn func(t wire.Type) bool
}

// conn is a connection from one process to another.
type conn struct {
	w        *world
	from, to *process
	via      *process // a relay, or nil
	stream   *replication.Stream
	session  *replication.Session
	flushing bool
	closed   bool // on the dialler's side
	frozen   bool // its requests are being held back
	out, in  pipe
}

// pipe is one direction of a connection.
type pipe struct {
	frames []frame
	busy   bool
}

type frame struct {
	wire.Header
	payload []byte
	arrival time.Duration
}

var errConnectionReset = errors.New("connection reset")

func (w *world) newAddress() string {
	w.addresses++
	return fmt.Sprint("a", w.addresses)
}

// at returns the node that has an address: the running one, if there is any.
func (w *world) at(address string) (found *node) {
	for _, n := range w.nodes {
		if n.address == address && (found == nil || !found.up()) {
			found = n
		}
	}
	return found
}

func (w *world) latency() time.Duration {
	if w.chance(w.slowness) {
		return w.upTo(failureTimeout / 10)
	}
	return 50*time.Microsecond + w.upTo(2*time.Millisecond)
}

// reach says what comes of a connection from p to an address: a process that answers, a
// refusal, or neither.
func (w *world) reach(p *process, address string) (to *process, refused bool) {
	n := w.at(address)
	switch {
	case n == nil:
		return nil, true
	case w.blocked[[2]*node{p.node, n}]:
		return nil, w.rejecting
	case n.up() && n.paused:
		return nil, false
	}
	return n.process, !n.up() && !n.silent
}

func (p *process) Dial(address, via string, done func(replication.Conn, wire.NodeID, error)) {
	w := p.node.w
	deadline := w.now + failureTimeout
	var try func()
	try = func() {
		c := &conn{w: w, from: p}
		var err error
		from := p
		if via != "" {
			var refused bool
			c.via, refused = w.reach(p, via)
			from = c.via
			if refused {
				err = errors.New("the relay refuses connections")
			}
		}
		if from != nil {
			var refused bool
			c.to, refused = w.reach(from, address)
			if refused {
				err = peer.ErrGone
			}
		}
		switch {
		case c.to != nil:
			c.open()
			w.after(w.latency(), p, func() { done(c, c.to.ID(), nil) })
		case err != nil:
			w.after(w.latency(), p, func() { done(nil, 0, err) })
		case w.now >= deadline:
			done(nil, 0, errors.New("timed out"))
		default:
			w.after(gossipInterval, p, try)
		}
	}
	w.after(w.latency(), p, try)
}

func (c *conn) open() {
	c.session = c.to.NewSession()
	done := func(c *conn) bool { return c.closed && len(c.out.frames) == 0 }
	for _, p := range []*process{c.from, c.to, c.via} {
		if p != nil {
			p.conns = append(slices.DeleteFunc(p.conns, done), c)
		}
	}
	c.w.conns = append(slices.DeleteFunc(c.w.conns, done), c)
}

func (c *conn) Start(s *replication.Stream) {
	c.stream = s
	if c.closed {
		s.Broken(errConnectionReset)
	}
}

func (c *conn) Close() { c.closed = true }

func (c *conn) Wake() {
	if !c.flushing {
		c.flushing = true
		c.w.after(c.w.upTo(100*time.Microsecond), c.from, c.flush)
	}
}

func (c *conn) flush() {
	w := c.w
	c.flushing = false
	if c.closed {
		return
	}
	arrival := w.now + w.latency()
	for b := c.stream.Take(nil); len(b) > 0; {
		f := frame{arrival: arrival}
		if err := f.Parse(b); err != nil {
			w.violate("%s sent a bad frame: %v", c.from.node.name, err)
			return
		}
		f.payload, b = b[wire.HeaderSize:][:f.Length], b[wire.HeaderSize+f.Length:]
		w.mix(uint64(f.Length))
		c.out.frames = append(c.out.frames, f)
		if w.resetOn != nil && w.resetOn(f.Type) {
			w.resetOn, c.frozen = nil, true
			w.say("the connection from %s to %s resets, and its %s is held back", c.from.node.name, c.to.node.name, frameNames[f.Type])
			c.reset()
		}
	}
	c.carry(&c.out)
}

// passable reports whether bytes can move between the ends.
func (c *conn) passable() bool {
	blocked := func(a, b *process) bool { return c.w.blocked[[2]*node{a.node, b.node}] }
	if c.via == nil {
		return !blocked(c.from, c.to)
	}
	return !blocked(c.from, c.via) && !blocked(c.via, c.to) && !c.via.paused && !c.via.ended
}

// carry delivers a pipe's frames in order, each at its time.
func (c *conn) carry(p *pipe) {
	if p.busy || len(p.frames) == 0 {
		return
	}
	p.busy = true
	receiver := c.to
	if p == &c.in {
		receiver = c.from
	}
	c.w.after(p.frames[0].arrival-c.w.now, receiver, func() {
		p.busy = false
		if len(p.frames) > 0 && (!c.passable() || (c.frozen && p == &c.out)) {
			p.frames[0].arrival = c.w.now + gossipInterval
		}
		for len(p.frames) > 0 && p.frames[0].arrival <= c.w.now {
			f := p.frames[0]
			p.frames = p.frames[1:]
			if p == &c.out {
				c.request(f)
			} else if !c.closed {
				c.stream.Receive(f.Header, f.payload, c.from.Now())
			}
		}
		if !c.closed || (p == &c.out && (c.via == nil || !c.via.ended)) {
			c.carry(p)
		}
	})
}

// request does what the ELCA server does with a peer's frame.
func (c *conn) request(f frame) {
	a := &answer{c: c, h: f.Header}
	if c.w.detailed {
		key, _ := peer.KeyOf(f.Type, f.payload)
		a.key = " " + string(key)
	}
	var result replication.Result
	switch f.Type {
	case wire.TypeGossipPush:
		if err := c.session.Push(f.payload); err != nil {
			c.w.violate("bad gossip: %v", err)
		}
		return
	case wire.TypeHello:
	default:
		if !c.session.Handle(f.Type, f.payload, c.to.Now(), a, &result) {
			a = nil
		}
		clear(f.payload) // it is the caller's
	}
	if a != nil {
		a.Done(&result)
	}
	if c.session.Superseded() {
		c.reset()
	}
}

// answer is the way back for one request.
type answer struct {
	c   *conn
	h   wire.Header
	key string // for the trace
}

func (a *answer) Park() replication.Waiter { return a }

func (a *answer) Done(r *replication.Result) {
	c, w := a.c, a.c.w
	f := frame{Header: wire.Header{Type: a.h.Type.Reply(), ID: a.h.ID}, arrival: w.now + w.latency()}
	if r.Err == nil {
		f.payload = replication.AppendReply(nil, a.h.Type, r)
	} else {
		f.Type, f.payload = wire.TypeError, peer.ErrorOf(r.Err).Append(nil)
	}
	if name := frameNames[a.h.Type]; w.showFrames && name != "" {
		w.say("%s -> %s %s%s: %s", c.from.node.name, c.to.node.name, name, a.key, outcome(a.h.Type, r))
	}
	if !c.closed {
		c.in.frames = append(c.in.frames, f)
		c.carry(&c.in)
	}
}

// frameNames has the frames that scripts show.
var frameNames = map[wire.Type]string{
	peer.TypeForward: "Forward", peer.TypeReplicate: "Replicate", peer.TypeRecall: "Recall", peer.TypeLookup: "Lookup",
	peer.TypeHints: "Hints", peer.TypeHintsApplied: "HintsApplied", peer.TypeCopy: "Copy",
}

func outcome(t wire.Type, r *replication.Result) string {
	var hints peer.Hints
	switch {
	case errors.Is(r.Err, peer.CodeViewsDiffer):
		return "refused"
	case r.Err != nil:
		return r.Err.Error()
	case t == peer.TypeHints && hints.Parse(r.Payload) == nil:
		return fmt.Sprint(len(hints.List), " kept")
	}
	return "ok"
}

// reset breaks the connection for its dialler. Requests on their way still arrive.
func (c *conn) reset() {
	if c.closed {
		return
	}
	c.closed, c.in.frames = true, nil
	if c.stream != nil {
		c.w.after(c.w.upTo(time.Millisecond), c.from, func() { c.stream.Broken(errConnectionReset) })
	}
}

// resetLate is reset, with the requests on their way held back for d.
func (c *conn) resetLate(d time.Duration) {
	c.reset()
	for i := range c.out.frames {
		c.out.frames[i].arrival += d
	}
}

func (c *conn) processEnded(p *process) {
	switch {
	case p == c.from:
		c.closed = true
	case !p.node.silent && c.passable():
		c.reset()
	}
}

// resetConnectionsTo does what a machine that is back does to those of its last run.
func (w *world) resetConnectionsTo(n *node) {
	for _, c := range w.conns {
		if c.to.node == n || (c.via != nil && c.via.node == n) {
			c.reset()
		}
	}
}

func (w *world) block(from, to []*node, blocked bool) {
	for _, a := range from {
		for _, b := range to {
			w.blocked[[2]*node{a, b}] = blocked && a != b
		}
	}
}

// withNames puts the nodes' names in place of their IDs.
func (w *world) withNames(line string) string {
	for _, c := range w.conns {
		w.names[c.to.ID().String()] = c.to.node.name
	}
	for id, name := range w.names {
		line = strings.ReplaceAll(line, id, name)
	}
	return line
}
