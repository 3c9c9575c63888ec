package pump

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// writev uses sendmsg, which skips the file layer's checks. A write to a
// non-blocking socket never sleeps, so the scheduler is not told of it: it would
// hand the processor to another thread, which costs more than the wait.
func writev(fd int, parts [][]byte) (int, error) {
	var buf [20]unix.Iovec
	vectors, total := appendVectors(buf[:0], parts)
	if total == 0 {
		return 0, nil
	}
	const flags = unix.MSG_NOSIGNAL | unix.MSG_DONTWAIT
	var n uintptr
	var errno unix.Errno
	if len(vectors) == 1 {
		n, _, errno = unix.RawSyscall6(unix.SYS_SENDTO, uintptr(fd), uintptr(unsafe.Pointer(vectors[0].Base)), uintptr(total), flags, 0, 0)
	} else {
		msg := unix.Msghdr{Iov: &vectors[0]}
		msg.SetIovlen(len(vectors))
		n, _, errno = unix.RawSyscall(unix.SYS_SENDMSG, uintptr(fd), uintptr(unsafe.Pointer(&msg)), flags)
	}
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// readv bypasses the scheduler for the same reason as writev.
func readv(fd int, bufs [][]byte) (int, error) {
	var buf [maxRun]unix.Iovec
	vectors, total := appendVectors(buf[:0], bufs)
	if total == 0 {
		return 0, nil
	}
	msg := unix.Msghdr{Iov: &vectors[0]}
	msg.SetIovlen(len(vectors))
	n, _, errno := unix.RawSyscall(unix.SYS_RECVMSG, uintptr(fd), uintptr(unsafe.Pointer(&msg)), unix.MSG_DONTWAIT)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// appendVectors adds as many parts as vectors has room for, and returns their length.
func appendVectors(vectors []unix.Iovec, parts [][]byte) (_ []unix.Iovec, total int) {
	for _, part := range parts[:min(len(parts), cap(vectors))] {
		if len(part) > 0 {
			v := unix.Iovec{Base: &part[0]}
			v.SetLen(len(part))
			vectors, total = append(vectors, v), total+len(part)
		}
	}
	return vectors, total
}

// unacknowledged returns the bytes in the socket's send buffer, or 0 if it fails.
func unacknowledged(fd int) int {
	n, _ := unix.IoctlGetInt(fd, unix.SIOCOUTQ)
	return n
}
