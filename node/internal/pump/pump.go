// Package pump moves a value's bytes between the store's blocks and a socket, with
// no copy of its own and where it can none by the kernel, and without letting a slow client keep those blocks pinned.
package pump

import (
	"context"
	"errors"
	"os"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Socket is a non-blocking socket that Go's poller watches.
type Socket interface {
	syscall.Conn
	SetWriteDeadline(time.Time) error
}

const (
	// Window is the most that is pinned for one write.
	Window = 1 << 20
	// quickWrite is about the most that can be written before others should run.
	quickWrite = 128 << 10
	// grace is how long a window stays pinned while the socket is full.
	grace = 50 * time.Millisecond
	// turn is how often a wait for the client looks for progress.
	turn = 250 * time.Millisecond
)

// Pump writes to one socket. Its calls must not overlap.
type Pump struct {
	socket  Socket
	raw     syscall.RawConn
	sender  *sender
	account *governor.Account
	stall   time.Duration
	window  int // shrinks while the client is slow
	parts   [][]byte

	// The write under way. As a closure's variables, these would be allocated for each.
	rest     [][]byte
	written  int
	err      error
	tryOnce  func(fd uintptr)
	tryAgain func(fd uintptr) bool
}

// New returns a pump that gives up when no byte has moved for stall.
func New(s Socket, a *governor.Account, splicer *Splicer, stall time.Duration) (*Pump, error) {
	raw, err := s.SyscallConn()
	p := &Pump{socket: s, raw: raw, sender: newSender(splicer, raw), account: a, stall: stall, window: Window}
	p.tryOnce, p.tryAgain = func(fd uintptr) { p.try(fd) }, p.try
	return p, err
}

// Settle is to be called just before the socket is closed. It may overlap other calls, and p may be nil.
func (p *Pump) Settle() {
	if p != nil {
		p.sender.settle()
	}
}

// Writev makes one attempt to write parts to a non-blocking descriptor, and
// returns the parts that are left. It changes the list.
func Writev(fd int, parts [][]byte) (rest [][]byte, n int, err error) {
	n, err = writeOnce(fd, parts)
	return skip(parts, n), n, err
}

// writeOnce copies what the socket has room for.
func writeOnce(fd int, parts [][]byte) (int, error) {
	for {
		n, err := writev(fd, parts)
		switch {
		case err == nil:
			return n, nil
		case errors.Is(err, unix.EAGAIN):
			return 0, nil
		case !errors.Is(err, unix.EINTR):
			return 0, err
		}
	}
}

// write sends parts for at most d, and returns how many bytes went.
func (p *Pump) write(parts [][]byte, d time.Duration) (written int, err error) {
	p.rest, p.written, p.err = parts, 0, nil
	if length(parts) <= quickWrite { // which mostly fits, and then needs no deadline
		err = p.raw.Control(p.tryOnce)
	}
	if err == nil && !p.done() {
		err = p.socket.SetWriteDeadline(time.Now().Add(d))
	}
	p.account.Await()
	if err == nil && !p.done() {
		err = p.raw.Write(p.tryAgain)
	}
	p.account.Awaited(p.written)
	return p.written, errors.Join(p.err, err)
}

// try sends what the socket has room for, and reports whether the write has ended.
func (p *Pump) try(fd uintptr) bool {
	var n int
	p.rest, n, p.err = p.sender.send(int(fd), p.rest)
	p.written += n
	return p.done()
}

func (p *Pump) done() bool { return p.err != nil || len(p.rest) == 0 }

// Write sends all of b.
func (p *Pump) Write(b []byte) (sent int, _ error) {
	defer func() { clear(p.parts[:cap(p.parts)]) }()
	for sent < len(b) {
		p.parts = append(p.parts[:0], b[sent:])
		n, err := p.write(p.parts, grace)
		if sent += n; errors.Is(err, os.ErrDeadlineExceeded) {
			err = p.awaitRoom()
		}
		if err != nil {
			return sent, err
		}
	}
	return sent, nil
}

// Copy sends head and then the next n bytes of r. It returns how many of those went.
func (p *Pump) Copy(ctx context.Context, head []byte, r *store.Reader, n int64) (sent int64, err error) {
	p.account.Moved() // until now it was the node's turn
	defer func() { clear(p.parts[:cap(p.parts)]) }()
	for sent < n {
		parts, err := r.Next(ctx, int(min(n-sent, int64(p.window))))
		if err != nil {
			return sent, err
		}
		p.parts = append(append(p.parts[:0], head), parts...)
		written, err := p.write(p.parts, grace)
		ofHead := min(written, len(head))
		head, sent = head[ofHead:], sent+int64(written-ofHead)
		r.Advance(written - ofHead)
		if err == nil {
			if p.window = min(2*p.window, Window); written > quickWrite {
				runtime.Gosched() // an event loop may be waiting for this processor
			}
			continue
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return sent, err
		}
		p.window = wire.BlockSize
		if err := p.awaitRoom(); err != nil {
			return sent, err
		}
	}
	_, err = p.Write(head)
	return sent, err
}

// awaitRoom waits until the socket is writable. That takes much of its queue, which
// a slow reader may need minutes for, so any drop in it counts as progress.
func (p *Pump) awaitRoom() error {
	queued, last := -1, time.Now()
	for {
		if err := p.socket.SetWriteDeadline(time.Now().Add(min(p.stall, turn))); err != nil {
			return err
		}
		drained := 0
		p.account.Await()
		err := p.raw.Write(func(fd uintptr) bool {
			now := unacknowledged(int(fd))
			drained, queued = drained+max(queued-now, 0), now
			// On an error the write that follows reports it.
			n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLOUT}}, 0)
			return n > 0 || err != nil
		})
		if p.account.Awaited(drained); drained > 0 {
			last = time.Now()
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) || time.Since(last) >= p.stall {
			return err
		}
	}
}
