package driver

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/elcache/elcache/tools/elcache-load/internal/protocol"
)

const (
	// A connection's turn is one read and one write of about these sizes: small
	// enough for the core's cache, and for other connections not to wait long.
	readSize   = 256 << 10
	maxVectors = 32

	// tick is how often a loop looks for silent connections and for its own end.
	tick = 50 * time.Millisecond
)

// stream is a worker with the connections that carry it.
type stream struct {
	*worker
	conns []*conn
	ready []*conn // those with something to send as soon as it is due, longest idle first
	live  int
}

// event says what a socket is ready for. One that has failed is readable.
type event struct {
	fd       int
	readable bool
}

// loop runs streams on one goroutine.
type loop struct {
	streams []*stream
	poller  *poller
	byFD    []*conn
	input   []byte

	start       time.Time
	now, waited time.Duration
}

func (l *loop) busy() float64 { return 1 - float64(l.waited)/float64(max(l.now, 1)) }

// clock is read once for each batch of replies, not once for each.
func (l *loop) clock() {
	l.now = time.Since(l.start)
	for _, s := range l.streams {
		s.now = l.now
	}
}

func (l *loop) run(ctx context.Context) (err error) {
	l.poller, err = newPoller()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, l.poller.close()) }()
	l.input = make([]byte, protocol.MaxHead+readSize)
	for _, s := range l.streams {
		for _, c := range s.conns {
			c.stream, c.queued, c.progress = s, false, 0
			if err := c.Attach(s.plan, s.worker); err != nil {
				return err
			}
			if err := l.enroll(c); err != nil {
				return err
			}
		}
	}
	l.start = time.Now()
	for nextTick := tick; !l.finished(); {
		if err := l.turn(ctx); err != nil {
			return err
		}
		if l.now >= nextTick {
			if err := errors.Join(ctx.Err(), l.checkSilence()); err != nil {
				return err
			}
			nextTick = l.now + tick
		}
	}
	return nil
}

func (l *loop) enroll(c *conn) error {
	if c.fd < 0 {
		return nil
	}
	for c.fd >= len(l.byFD) {
		l.byFD = append(l.byFD, nil)
	}
	l.byFD[c.fd], c.blocked = c, false
	c.stream.live++
	c.enqueue()
	return l.poller.add(c.fd)
}

func (c *conn) enqueue() {
	if !c.queued {
		c.queued, c.stream.ready = true, append(c.stream.ready, c)
	}
}

func (l *loop) finished() bool {
	for _, s := range l.streams {
		if !s.schedule.Over(l.now) {
			return false
		}
		for _, c := range s.conns {
			if c.InFlight() > 0 {
				return false
			}
		}
	}
	return true
}

// turn starts what is due, waits for the sockets, and serves each that is ready.
func (l *loop) turn(ctx context.Context) error {
	timeout := tick
	for _, s := range l.streams {
		served := 0
		for n := len(s.ready); served < n && s.due(); served++ {
			c := s.ready[served]
			c.queued = false
			if err := l.recoverFrom(ctx, c, l.send(c)); err != nil {
				return err
			}
		}
		s.ready = slices.Delete(s.ready, 0, served)
		if len(s.ready) > 0 && !s.schedule.Over(l.now) {
			timeout = min(timeout, s.schedule.Wait(l.now))
		}
	}
	events, err := l.wait(timeout)
	for _, e := range events {
		c := l.byFD[e.fd]
		if e.readable {
			err = l.receive(c)
		}
		if err == nil {
			err = l.send(c)
		}
		err = l.recoverFrom(ctx, c, err)
		if err != nil {
			break
		}
	}
	return err
}

func (s *stream) due() bool { return !s.schedule.Over(s.now) && s.schedule.Wait(s.now) == 0 }

func (l *loop) wait(timeout time.Duration) ([]event, error) {
	events, err := l.poller.wait(0)
	l.clock()
	if len(events) > 0 || err != nil || timeout == 0 || l.finished() {
		return events, err
	}
	before := l.now
	events, err = l.poller.wait(timeout)
	l.clock()
	l.waited += l.now - before
	return events, err
}

// broken is the loss of a connection, which a run outlives.
type broken struct{ error }

func (l *loop) receive(c *conn) error {
	n, err := read(c.fd, l.input[protocol.MaxHead:])
	switch {
	case again(err):
		return nil
	case err != nil:
		return broken{err}
	case n == 0:
		return broken{io.ErrUnexpectedEOF}
	}
	l.clock()
	c.progress = l.now
	in := l.input[protocol.MaxHead-len(c.carry) : protocol.MaxHead+n]
	copy(in, c.carry)
	used, err := c.Receive(in)
	c.carry = append(c.carry[:0], in[used:]...)
	if errors.Is(err, protocol.ErrClosing) {
		return broken{err}
	}
	return err
}

func (l *loop) send(c *conn) error {
	if c.fd < 0 {
		return nil
	}
	if c.InFlight() == 0 {
		c.progress = l.now
	}
	c.Fill()
	if out := c.Output(); len(out) > 0 {
		vectors := maxVectors
		if len(l.streams) > 1 { // the other's latency would include this write
			vectors /= 4
		}
		n, err := write(c.fd, out[:min(len(out), vectors)])
		if err == nil {
			c.Wrote(n)
			c.progress = l.now
		} else if !again(err) {
			return broken{err}
		}
	}
	if c.HasRoom() {
		c.enqueue()
	}
	if blocked := len(c.Output()) > 0 || c.Resuming(); blocked != c.blocked {
		c.blocked = blocked
		return l.poller.watchWrites(c.fd, blocked)
	}
	return nil
}

func again(err error) bool {
	return err != nil && (errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR))
}

// recoverFrom deals with an error on c. A broken connection fails its calls and is
// dialled once more; the run goes on as long as any connection is left.
func (l *loop) recoverFrom(ctx context.Context, c *conn, cause error) error {
	if cause == nil {
		return nil
	}
	lost, ok := errors.AsType[broken](cause)
	if !ok {
		c.Abort(cause)
		return fmt.Errorf("%s: %w", c.addr, cause)
	}
	c.Abort(fmt.Errorf("the connection to %s broke: %w", c.addr, lost.error))
	c.stream.live--
	if err := errors.Join(l.poller.remove(c.fd), c.close()); err != nil {
		return err
	}
	if err := c.dial(ctx); err != nil && c.stream.live == 0 {
		return fmt.Errorf("no connection is left: %w", err)
	}
	l.clock()
	return l.enroll(c)
}

func (l *loop) checkSilence() error {
	for _, s := range l.streams {
		for _, c := range s.conns {
			if c.InFlight() > 0 && l.now-c.progress > c.target.Timeout {
				err := fmt.Errorf("%s has been silent for %v with %d requests in flight", c.addr, c.target.Timeout, c.InFlight())
				c.Abort(err)
				return err
			}
		}
	}
	return nil
}
