package transport

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/elcache/elcache/wire"
)

const (
	idleBuffer = 1 << 10
	busyBuffer = 64 << 10
	minDirect  = 16 << 10 // a read of this much skips the buffer
	idleAfter  = time.Second
)

// errCancelled is what a receive function reads once its call is cancelled.
var errCancelled = errors.New("the call was cancelled")

// reader is the state of a connection's reading goroutine. As an io.Reader it
// is the body of the current frame.
type reader struct {
	*Conn
	buf    []byte
	unread []byte // within buf
	busy   bool   // something came since the last trim
	bulky  bool   // the last frame was large, so the next is not worth buffering

	left   int   // bytes of the current frame's body
	call   *call // the call that is receiving it
	broken error
}

func (r *reader) loop() error {
	r.buf = make([]byte, idleBuffer)
	var unmatchedError error // the last frame, if it was an Error that answered no call: it may say why the node hangs up
	for {
		h, err := r.header()
		if err != nil && unmatchedError != nil {
			return fmt.Errorf("%w, after saying: %s", err, unmatchedError.Error())
		}
		if err != nil {
			return err
		}
		r.left, r.bulky = int(h.Length), h.Length >= busyBuffer
		matched, err := r.deliver(h)
		if err != nil {
			return err
		}
		unmatchedError = nil
		if !matched && h.Type == wire.TypeError {
			unmatchedError = r.refusal()
		}
		if err := r.skip(); err != nil {
			return err
		}
	}
}

func (r *reader) header() (h wire.Header, err error) {
	for len(r.unread) < wire.HeaderSize {
		if err := r.fill(); err != nil {
			return h, err
		}
	}
	if err := h.Parse(r.unread); err != nil {
		// Not wrapped: a *wire.Error would pass for the node's answer.
		return h, errors.New("bad frame from the node: " + err.Error())
	}
	r.unread = r.unread[wire.HeaderSize:]
	return h, nil
}

// deliver hands the current frame to its call, if that is still waiting.
func (r *reader) deliver(h wire.Header) (matched bool, err error) {
	more, err := r.hasMoreFrames(h)
	if err != nil {
		return false, err
	}
	k, matched, err := r.match(h, more)
	if k == nil {
		return matched, err
	}
	r.call = k
	var wanted bool
	switch {
	case h.Type == wire.TypeError:
		err = r.refusal()
	case k.receive == nil:
		k.reply, err = r.body()
	default:
		wanted, err = k.receive(r, r.left)
	}
	r.call = nil

	r.mu.Lock()
	defer r.mu.Unlock()
	k.state = sent
	if r.broken != nil {
		return true, r.broken
	}
	wanted = wanted && err == nil
	if k.callerWaiting.Load() {
		err = k.err
	} else if wanted {
		return true, nil
	}
	r.detachCall(r.inFlight.find(h.ID), more)
	k.finish(err)
	return true, nil
}

// hasMoreFrames reports whether the current frame says that others follow it.
// That keeps the slot of an abandoned request taken until its reply ends.
func (r *reader) hasMoreFrames(h wire.Header) (bool, error) {
	if r.left == 0 || (h.Type != wire.TypeGet.Reply() && h.Type != wire.TypeList.Reply() && h.Type != wire.TypeDeletePrefix.Reply()) {
		return false, nil
	}
	if len(r.unread) == 0 {
		if err := r.fill(); err != nil {
			return false, err
		}
	}
	return r.unread[0]&1 != 0, nil
}

// match finds the request that h answers, and its call unless that was cancelled.
func (r *reader) match(h wire.Header, more bool) (k *call, found bool, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.inFlight.find(h.ID)
	switch {
	case s == nil || s.oneWay:
		return nil, false, nil
	case h.Type != wire.TypeError && h.Type != s.typ.Reply():
		return nil, true, fmt.Errorf("a frame of type %#04x answered a request of type %#04x", h.Type, s.typ)
	case s.call == nil:
		r.detachCall(s, more)
		return nil, true, nil
	}
	s.call.state = receiving
	return s.call, true, nil
}

// detachCall separates a slot from its call, and frees it unless more frames follow.
func (r *reader) detachCall(s *slot, more bool) {
	s.call = nil
	if more {
		return
	}
	if r.inFlight.full() {
		r.wakeWriter()
	}
	r.inFlight.remove(s)
}

func (r *reader) body() ([]byte, error) {
	b := make([]byte, r.left)
	_, err := io.ReadFull(r, b)
	return b, err
}

func (r *reader) refusal() error {
	b, err := r.body()
	if err != nil {
		return err
	}
	return wire.ParseError(b)
}

// Read reads from the body of the current frame.
func (r *reader) Read(p []byte) (n int, err error) {
	if r.left == 0 {
		return 0, io.EOF
	}
	p = p[:min(len(p), r.left)]
	switch {
	case len(r.unread) > 0 || len(p) == 0:
	case len(p) >= minDirect:
		n, err = r.receive(p)
		r.left -= n
		return n, err
	default:
		if err := r.fill(); err != nil {
			return 0, err
		}
	}
	n = copy(p, r.unread)
	r.unread, r.left = r.unread[n:], r.left-n
	return n, nil
}

// skip discards the rest of the current frame.
func (r *reader) skip() error {
	for {
		n := min(r.left, len(r.unread))
		r.unread, r.left = r.unread[n:], r.left-n
		if r.left == 0 {
			return r.broken
		}
		if err := r.fill(); err != nil {
			return err
		}
	}
}

// fill adds at least one byte to unread, which must be shorter than a header.
func (r *reader) fill() error {
	if r.left == 0 && len(r.unread) == 0 {
		return r.await()
	}
	kept := copy(r.buf, r.unread)
	n, err := r.receive(r.room()[kept:])
	r.filled(kept + n)
	return err
}

// room returns the part of the buffer that the next read may fill.
func (r *reader) room() []byte {
	if r.bulky && r.left == 0 {
		return r.buf[:idleBuffer]
	}
	return r.buf
}

func (r *reader) filled(n int) {
	r.unread, r.busy = r.buf[:n], true
	if n == len(r.buf) && n < busyBuffer {
		r.buf = make([]byte, busyBuffer)
	}
}

// await waits, for as long as it takes, for a frame to begin.
func (r *reader) await() error {
	for {
		var deadline time.Time
		if r.busy {
			deadline = time.Now().Add(idleAfter)
		}
		_ = r.socket.SetReadDeadline(deadline)
		n, err := r.socket.Read(r.room())
		r.received.Add(uint64(n))
		switch {
		case n > 0:
			r.filled(n)
			return nil
		case err != nil && !errors.Is(err, os.ErrDeadlineExceeded):
			return r.breakWith(err)
		case r.busy && !time.Now().Before(deadline):
			r.buf, r.unread, r.busy = make([]byte, idleBuffer), nil, false
			r.trim()
		}
	}
}

// receive reads at least one byte of a frame that has begun.
func (r *reader) receive(p []byte) (int, error) {
	for deadline := time.Now().Add(r.stall); r.broken == nil; {
		// The deadline is set before callerWaiting is read, so that it cannot undo
		// a caller's interruption.
		_ = r.socket.SetReadDeadline(deadline)
		if r.call != nil && r.call.callerWaiting.Load() {
			return 0, errCancelled
		}
		n, err := r.socket.Read(p)
		r.received.Add(uint64(n))
		switch {
		case n > 0:
			return n, nil
		case err != nil && !errors.Is(err, os.ErrDeadlineExceeded):
			return 0, r.breakWith(err)
		case !time.Now().Before(deadline):
			return 0, r.breakWith(fmt.Errorf("a reply stood still for %v: %w", r.stall, os.ErrDeadlineExceeded))
		}
	}
	return 0, r.broken
}

func (r *reader) breakWith(err error) error {
	if errors.Is(err, io.EOF) {
		err = errHungUp // io.EOF would pass for the end of a body
	}
	r.broken = err
	return err
}
