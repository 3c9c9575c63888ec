// Package protocol speaks the client's side of ELCA, memcached's meta commands,
// RESP, HTTP/1.1 and S3 behind one Session. Apart from a greeting it does no I/O:
// requests come out as byte slices, and replies go in, cut anywhere.
package protocol

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/elcache/elcache/tools/elcache-load/internal/content"
	"github.com/elcache/elcache/tools/elcache-load/internal/workload"
)

// Name names a protocol.
type Name string

// The protocols.
const (
	ELCA      Name = "elca"
	Memcached Name = "memcached"
	Redis     Name = "redis"
	HTTP      Name = "http"
	S3        Name = "s3"
)

const (
	// MaxDepth is the most requests in flight on a connection.
	MaxDepth = 1024
	// MaxHead is the longest part of a reply that is parsed rather than streamed.
	MaxHead = 66 << 10
	// batchSize ends a batch, so that large requests start one at a time.
	batchSize = 256 << 10
)

// ErrClosing says that the server will close the connection.
var ErrClosing = errors.New("the server closed the connection after a reply")

// Outcome is how an operation ended.
type Outcome uint8

// The outcomes.
const (
	Hit Outcome = iota
	Miss
	Stored
	Failed // the server said so, or the connection broke
	Wrong  // the reply claimed success, and was not the value
)

// Call is an operation in flight.
type Call struct {
	workload.Op
	Start   time.Duration
	Outcome Outcome
	Err     error // why it is Failed or Wrong

	checker content.Checker
	id      uint32 // its slot, plus a multiple of MaxDepth that tells each use from the last
	active  bool
	elcaCall
}

func (c *Call) fail(outcome Outcome, err error) {
	if c.Outcome != Wrong {
		c.Outcome, c.Err = outcome, err
	}
}

// Feed supplies a Session's operations, and hears how they ended.
type Feed interface {
	// Next sets c.Op and c.Start, or reports that nothing is due.
	Next(c *Call) bool
	// Done must not keep c.
	Done(c *Call)
}

// dialect is what differs between protocols.
type dialect interface {
	greet(rw io.ReadWriter, token string) error
	// request adds c's next request to s's outbox.
	request(s *Session, c *Call)
	// head parses what precedes a reply's body into s.reply, and returns its
	// length, or 0 if in does not hold all of it.
	head(s *Session, in []byte) (int, error)
}

// reply is the frame or message that is being read.
type reply struct {
	call    *Call
	body    uint64 // bytes still to come
	trailer string // what must follow them
	more    bool   // another frame of the same reply follows
	resume  bool   // the call has another request to send
	closing bool
}

// Session is the state of one connection.
type Session struct {
	outbox
	dialect dialect
	plan    *workload.Plan
	feed    Feed

	calls []Call
	// slots is a ring of all calls. From oldest on, it holds those in flight, in
	// the order sent if replies come in order, and then those that are free.
	slots            []*Call
	oldest, inFlight int
	resumed          []*Call
	reply            reply
}

// New returns a session with room for depth calls. host is for HTTP's header.
func New(name Name, host string, depth int) (*Session, error) {
	s := &Session{calls: make([]Call, depth), slots: make([]*Call, depth)}
	switch name {
	case ELCA:
		s.dialect = new(elca)
	case Memcached:
		s.dialect = memcached{}
	case Redis:
		s.dialect = new(redis)
	case HTTP:
		s.dialect = &http{host: host}
	case S3:
		s.dialect = &s3{http: http{host: host}}
	default:
		return nil, fmt.Errorf("unknown protocol %q", name)
	}
	for i := range s.calls {
		s.calls[i].id, s.slots[i] = uint32(i), &s.calls[i]
	}
	return s, nil
}

// Greet opens the conversation on a new connection.
func (s *Session) Greet(rw io.ReadWriter, token string) error { return s.dialect.greet(rw, token) }

// Attach readies an idle session for a run.
func (s *Session) Attach(plan *workload.Plan, feed Feed) error {
	if _, ok := s.dialect.(memcached); ok && plan.Range > 0 {
		return errors.New("memcached cannot read a range")
	}
	s.plan, s.feed = plan, feed
	return nil
}

// InFlight returns the number of calls that have started and not ended.
func (s *Session) InFlight() int { return s.inFlight }

// HasRoom reports whether Fill would start a call if one were due.
func (s *Session) HasRoom() bool { return s.inFlight < len(s.slots) && len(s.Output()) == 0 }

// slot returns the place that is i after the oldest in the ring.
func (s *Session) slot(i int) **Call {
	i += s.oldest
	if i >= len(s.slots) {
		i -= len(s.slots)
	}
	return &s.slots[i]
}

// Fill makes the next batch of Output, once the last one is gone.
func (s *Session) Fill() {
	if len(s.Output()) > 0 {
		return
	}
	for len(s.resumed) > 0 && s.size() < batchSize {
		s.dialect.request(s, s.resumed[0])
		s.resumed = s.resumed[:copy(s.resumed, s.resumed[1:])]
	}
	for s.inFlight < len(s.slots) && s.size() < batchSize {
		c := *s.slot(s.inFlight)
		if !s.feed.Next(c) {
			break
		}
		s.inFlight++
		c.id += MaxDepth
		c.active, c.Outcome, c.Err = true, Stored, nil
		if !c.Put {
			c.Outcome = Hit
			c.checker.Expect(s.plan.Pattern, c.Value.Key, c.Offset, c.Length)
		}
		c.elcaCall = elcaCall{ids: c.ids[:0]}
		s.dialect.request(s, c)
	}
	s.seal()
}

// Resuming reports whether calls in flight have further requests for Fill.
func (s *Session) Resuming() bool { return len(s.resumed) > 0 }

// Receive takes in replies and returns how many bytes it used. The rest, at
// most MaxHead, must start the next call's input. After an error the stream
// cannot be read any further.
func (s *Session) Receive(in []byte) (int, error) {
	r, rest := &s.reply, in
	for len(rest) > 0 {
		if r.call == nil {
			n, err := s.dialect.head(s, rest)
			if err == nil && n == 0 && len(rest) > MaxHead {
				err = unexpected(rest)
			}
			if err != nil || n == 0 {
				return len(in) - len(rest), err
			}
			rest = rest[n:]
		}
		n := min(r.body, uint64(len(rest)))
		if r.call.Outcome == Hit {
			r.call.checker.Feed(rest[:n])
		}
		r.body, rest = r.body-n, rest[n:]
		if r.body > 0 || len(rest) < len(r.trailer) {
			break
		}
		if string(rest[:len(r.trailer)]) != r.trailer {
			return 0, unexpected(rest)
		}
		rest = rest[len(r.trailer):]
		if err := s.endReply(); err != nil {
			return len(in) - len(rest), err
		}
	}
	return len(in) - len(rest), nil
}

func (s *Session) endReply() error {
	c := s.reply.call
	s.reply.call = nil
	switch {
	case s.reply.resume:
		s.resumed = append(s.resumed, c)
	case !s.reply.more:
		s.finish(c)
	}
	if s.reply.closing {
		return ErrClosing
	}
	return nil
}

func (s *Session) finish(c *Call) {
	if !c.Put {
		// Wrong bytes stay wrong even if the reply failed after them.
		err := c.checker.Partial()
		if c.Outcome == Hit {
			err = c.checker.Finish()
		}
		if err != nil {
			c.fail(Wrong, err)
		}
	}
	// The oldest place in flight becomes the last of the free ones.
	s.slots[s.oldest] = c
	s.oldest++
	if s.oldest == len(s.slots) {
		s.oldest = 0
	}
	s.inFlight--
	c.active = false
	s.feed.Done(c)
}

// Abort fails every call in flight, and readies s for a new connection.
func (s *Session) Abort(cause error) {
	for i := range s.calls {
		if c := &s.calls[i]; c.active {
			c.fail(Failed, cause)
			s.finish(c)
		}
	}
	s.reply, s.resumed, s.sent = reply{}, s.resumed[:0], len(s.vectors)
}

// inOrder starts the reply to the oldest call, and returns that call.
func (s *Session) inOrder(head []byte) (*Call, error) {
	if s.inFlight == 0 {
		return nil, unexpected(head)
	}
	s.reply = reply{call: s.slots[s.oldest]}
	return s.reply.call, nil
}
