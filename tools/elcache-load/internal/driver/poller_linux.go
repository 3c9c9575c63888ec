package driver

import (
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Calls that cannot block are made raw. Told of a system call, Go's scheduler
// wakes another thread to take the processor over, on the core that we need.

func read(fd int, b []byte) (int, error) {
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)), 0, 0, 0)
	return outcome(n, errno)
}

func write(fd int, vectors [][]byte) (int, error) {
	if b := vectors[0]; len(vectors) == 1 {
		n, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)), unix.MSG_NOSIGNAL, 0, 0)
		return outcome(n, errno)
	}
	var iovecs [maxVectors]unix.Iovec
	for i, b := range vectors {
		iovecs[i].Base = &b[0]
		iovecs[i].SetLen(len(b))
	}
	n, _, errno := unix.RawSyscall(unix.SYS_WRITEV, uintptr(fd), uintptr(unsafe.Pointer(&iovecs[0])), uintptr(len(vectors)))
	return outcome(n, errno)
}

func outcome(n uintptr, errno unix.Errno) (int, error) {
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// poller is a level-triggered epoll instance.
type poller struct {
	fd     int
	kernel [256]unix.EpollEvent
	events []event
}

func newPoller() (*poller, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	return &poller{fd: fd}, os.NewSyscallError("epoll_create1", err)
}

func (p *poller) close() error { return unix.Close(p.fd) }

func (p *poller) control(op, fd int, events uint32) error {
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(p.fd, op, fd, &unix.EpollEvent{Events: events, Fd: int32(fd)}))
}

func (p *poller) add(fd int) error    { return p.control(unix.EPOLL_CTL_ADD, fd, unix.EPOLLIN) }
func (p *poller) remove(fd int) error { return p.control(unix.EPOLL_CTL_DEL, fd, 0) }

func (p *poller) watchWrites(fd int, on bool) error {
	if on {
		return p.control(unix.EPOLL_CTL_MOD, fd, unix.EPOLLIN|unix.EPOLLOUT)
	}
	return p.control(unix.EPOLL_CTL_MOD, fd, unix.EPOLLIN)
}

// wait returns events that are valid until the next call.
func (p *poller) wait(timeout time.Duration) ([]event, error) {
	if timeout >= time.Millisecond {
		// Under load the wait is short, and not worth telling the scheduler of.
		if events, err := p.collect(1); len(events) > 0 || err != nil {
			return events, err
		}
		timeout -= time.Millisecond
	}
	if timeout > 0 {
		// epoll's own timeout is in milliseconds, too coarse for a fixed rate.
		fds, limit := [1]unix.PollFd{{Fd: int32(p.fd), Events: unix.POLLIN}}, unix.NsecToTimespec(int64(timeout))
		if _, err := unix.Ppoll(fds[:], &limit, nil); err != nil && !again(err) {
			return nil, os.NewSyscallError("ppoll", err)
		}
	}
	return p.collect(0)
}

func (p *poller) collect(milliseconds uintptr) ([]event, error) {
	r, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(p.fd), uintptr(unsafe.Pointer(&p.kernel[0])), uintptr(len(p.kernel)), milliseconds, 0, 0)
	n, err := outcome(r, errno)
	if err != nil && !again(err) {
		return nil, os.NewSyscallError("epoll_pwait", err)
	}
	p.events = p.events[:0]
	for _, e := range p.kernel[:n] {
		p.events = append(p.events, event{fd: int(e.Fd), readable: e.Events != unix.EPOLLOUT})
	}
	return p.events, nil
}
