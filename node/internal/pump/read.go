package pump

import (
	"errors"
	"io"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// Readv is like Read on a socket that Go's poller watches, for several buffers.
func Readv(s syscall.Conn, bufs [][]byte) (int, error) {
	r, err := NewReceiver(s)
	if err != nil {
		return 0, err
	}
	return r.Readv(bufs)
}

// Receiver reads a socket that Go's poller watches. Unlike the socket's own Read, it does not
// wake the scheduler's monitor, which costs more than a short read. Its calls must not overlap.
type Receiver struct {
	raw     syscall.RawConn
	attempt func(fd uintptr) bool // try, bound once

	bufs [][]byte
	n    int
	err  error
}

// NewReceiver returns a receiver for s.
func NewReceiver(s syscall.Conn) (*Receiver, error) {
	raw, err := s.SyscallConn()
	r := &Receiver{raw: raw}
	r.attempt = r.try
	return r, err
}

func (r *Receiver) try(fd uintptr) (done bool) {
	for {
		r.n, r.err = readv(int(fd), r.bufs)
		if !errors.Is(r.err, unix.EINTR) {
			return !errors.Is(r.err, unix.EAGAIN)
		}
	}
}

// Readv is like Read, for several buffers.
func (r *Receiver) Readv(bufs [][]byte) (int, error) {
	r.bufs = bufs
	waitErr := r.raw.Read(r.attempt)
	r.bufs = nil
	switch {
	case waitErr != nil:
		return 0, waitErr
	case r.err != nil:
		return 0, os.NewSyscallError("readv", r.err)
	case r.n == 0:
		return 0, io.EOF
	}
	return r.n, nil
}
