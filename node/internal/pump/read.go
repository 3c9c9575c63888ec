package pump

import (
	"errors"
	"io"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// Readv is like Read on a socket that Go's poller watches, for several buffers.
func Readv(s syscall.Conn, bufs [][]byte) (n int, err error) {
	raw, err := s.SyscallConn()
	if err != nil {
		return 0, err
	}
	waitErr := raw.Read(func(fd uintptr) bool {
		for n, err = readv(int(fd), bufs); errors.Is(err, unix.EINTR); {
			n, err = readv(int(fd), bufs)
		}
		return !errors.Is(err, unix.EAGAIN)
	})
	switch {
	case waitErr != nil:
		return 0, waitErr
	case err != nil:
		return 0, os.NewSyscallError("readv", err)
	case n == 0:
		return 0, io.EOF
	}
	return n, nil
}
