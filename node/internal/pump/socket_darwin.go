package pump

import "golang.org/x/sys/unix"

func writev(fd int, parts [][]byte) (int, error) { return unix.Writev(fd, parts) }

// unacknowledged returns the bytes in the socket's send buffer, or 0 if it fails.
func unacknowledged(fd int) int {
	n, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_NWRITE)
	return n
}

func readv(fd int, bufs [][]byte) (int, error) { return unix.Readv(fd, bufs) }
