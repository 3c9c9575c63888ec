package pump

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// reopenAfter is how long a pipe that could not be opened is left alone.
const reopenAfter = time.Second

// pipe carries references to memory, which Linux passes to a socket only from a pipe. It is
// empty between sends, or one client would get another's bytes. The zero pipe is closed.
type pipe struct {
	fds      []int // to read, to write, and /dev/null
	failure  error
	failedAt time.Time
}

func (p *pipe) open() error {
	switch {
	case p.fds != nil:
		return nil
	case p.failure != nil && time.Since(p.failedAt) < reopenAfter:
		return p.failure
	}
	p.failure, p.failedAt = p.create(), time.Now()
	if p.failure != nil {
		p.close()
	}
	return p.failure
}

func (p *pipe) create() error {
	ends := make([]int, 2)
	if err := unix.Pipe2(ends, unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		return os.NewSyscallError("pipe2", err)
	}
	p.fds = ends
	if _, err := unix.FcntlInt(uintptr(ends[1]), unix.F_SETPIPE_SZ, Window); err != nil {
		return fmt.Errorf("enlarge a pipe: %w", err)
	}
	null, err := unix.Open(os.DevNull, unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("open %s: %w", os.DevNull, err)
	}
	p.fds = append(p.fds, null)
	return nil
}

func (p *pipe) close() {
	for _, fd := range p.fds {
		_ = unix.Close(fd) // nothing in it is wanted
	}
	p.fds = nil
}

// send splices some of parts to a socket, and reports whether that is full.
// None of its calls sleeps: see writev.
func (p *pipe) send(socket int, parts [][]byte) (sent int, full bool, err error) {
	var buf [maxRun]unix.Iovec
	vectors, _ := appendVectors(buf[:0], parts)
	n, _, errno := unix.RawSyscall6(unix.SYS_VMSPLICE, uintptr(p.fds[1]), uintptr(unsafe.Pointer(&vectors[0])), uintptr(len(vectors)), unix.SPLICE_F_NONBLOCK, 0, 0)
	switch {
	case errno == unix.EINTR:
		return 0, false, nil
	case errno != 0:
		return 0, false, fmt.Errorf("%w: vmsplice: %w", errNoSplice, errno)
	}
	queued := int(n)
	sent, err = p.moveTo(socket, queued)
	if sent < queued {
		// Discard what the socket did not take, and splice it again later. Keeping it would need a
		// pipe for every slow client, which is too many descriptors.
		if _, dropErr := p.moveTo(p.fds[2], queued-sent); dropErr != nil {
			p.close()
			return sent, false, fmt.Errorf("%w: empty a pipe: %w", errNoSplice, dropErr)
		}
	}
	switch {
	case err == nil:
		return sent, false, nil
	case errors.Is(err, unix.EAGAIN):
		return sent, true, nil
	case errors.Is(err, unix.EINVAL):
		return sent, false, fmt.Errorf("%w: splice: %w", errNoSplice, err)
	}
	return sent, false, err
}

// moveTo moves count bytes from the pipe to fd, or fails.
func (p *pipe) moveTo(fd, count int) (moved int, _ error) {
	for moved < count {
		n, _, errno := unix.RawSyscall6(unix.SYS_SPLICE, uintptr(p.fds[0]), 0, uintptr(fd), 0, uintptr(count-moved), unix.SPLICE_F_NONBLOCK)
		switch {
		case errno == unix.EINTR:
		case errno != 0:
			return moved, errno
		case n == 0:
			return moved, unix.EPIPE
		default:
			moved += int(n)
		}
	}
	return moved, nil
}

// cork holds back packets that are not full, until it is turned off. The kernel splices 64 KiB
// at a time, and any acknowledgement in between would send the remainder by itself.
func cork(fd int, on bool) error {
	var value int32
	if on {
		value = 1
	}
	_, _, errno := unix.RawSyscall6(unix.SYS_SETSOCKOPT, uintptr(fd), unix.IPPROTO_TCP, unix.TCP_CORK, uintptr(unsafe.Pointer(&value)), unsafe.Sizeof(value), 0)
	if errno != 0 {
		return os.NewSyscallError("setsockopt", errno)
	}
	return nil
}

// limitStall has the kernel drop a socket's queue once none of it has been taken for d.
func limitStall(fd int, d time.Duration) error {
	millis := int(min(max(d.Milliseconds(), 1), math.MaxInt32))
	return os.NewSyscallError("setsockopt", unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, millis))
}

// spliceIsFaster reports whether fd is a TCP socket, and not one that BBR paces over loopback,
// where a copy is faster.
func spliceIsFaster(fd int) bool {
	congestion, err := unix.GetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION)
	if err != nil {
		return false
	}
	return !strings.HasPrefix(congestion, "bbr") || !overLoopback(fd)
}

func overLoopback(fd int) bool {
	local, peer := hostOf(unix.Getsockname(fd)), hostOf(unix.Getpeername(fd))
	return peer.IsLoopback() || peer == local
}

func hostOf(address unix.Sockaddr, _ error) netip.Addr {
	switch a := address.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrFrom4(a.Addr)
	case *unix.SockaddrInet6:
		return netip.AddrFrom16(a.Addr).Unmap()
	}
	return netip.Addr{}
}
