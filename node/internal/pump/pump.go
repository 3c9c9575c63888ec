package pump

import (
	"context"
	"errors"
	"os"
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
	// quickWrite is about the most that a socket takes at once. A write of up to this size is
	// tried without a deadline, and after a larger one the goroutine yields.
	quickWrite = 128 << 10
	// pinTimeout is how long a window stays pinned while the socket is full.
	pinTimeout = 50 * time.Millisecond
	// progressInterval is how often a wait for the client checks whether it has read anything.
	progressInterval = 250 * time.Millisecond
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

	// These describe the write under way. They are fields, and the callbacks are bound once,
	// because a closure and its variables would be allocated for every write.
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

// BeforeClose must be called just before the socket is closed, to account for spliced pages that
// are still queued. It may overlap other calls, and p may be nil.
func (p *Pump) BeforeClose() {
	if p != nil {
		p.sender.beforeClose()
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
	if Length(parts) <= quickWrite {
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
		n, err := p.write(p.parts, pinTimeout)
		sent += n
		if errors.Is(err, os.ErrDeadlineExceeded) {
			err = p.awaitRoom()
		}
		if err != nil {
			return sent, err
		}
	}
	return sent, nil
}

// Copy sends head and then the next n bytes of r, and returns how many of r's bytes it sent. While
// it waits for a slow client, nothing of r is pinned.
func (p *Pump) Copy(ctx context.Context, head []byte, r *store.Reader, n int64) (sent int64, err error) {
	p.account.Moved() // the client is not to blame for the time until now
	defer func() { clear(p.parts[:cap(p.parts)]) }()
	for sent < n {
		parts, err := r.Next(ctx, int(min(n-sent, int64(p.window))))
		if err != nil {
			return sent, err
		}
		p.parts = append(append(p.parts[:0], head), parts...)
		written, err := p.write(p.parts, pinTimeout)
		ofHead := min(written, len(head))
		head, sent = head[ofHead:], sent+int64(written-ofHead)
		r.Advance(written - ofHead)
		if err == nil {
			p.window = min(2*p.window, Window)
			if written > quickWrite {
				r.Yield()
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

// awaitRoom waits until the socket is writable, and fails if the client reads nothing for p.stall.
// The kernel calls a socket writable only once much of its queue has gone, which can take a slow
// reader minutes. So any shrinking of the queue counts as progress.
func (p *Pump) awaitRoom() error {
	queued, last := -1, time.Now()
	for {
		if err := p.socket.SetWriteDeadline(time.Now().Add(min(p.stall, progressInterval))); err != nil {
			return err
		}
		delivered := 0
		p.account.Await()
		err := p.raw.Write(func(fd uintptr) bool {
			now := unacknowledged(int(fd))
			delivered, queued = delivered+max(queued-now, 0), now
			// On an error the write that follows reports it.
			n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLOUT}}, 0)
			return n > 0 || err != nil
		})
		p.account.Awaited(delivered)
		if delivered > 0 {
			last = time.Now()
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) || time.Since(last) >= p.stall {
			return err
		}
	}
}
