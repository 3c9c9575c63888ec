//go:build !linux

package driver

import (
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

func read(fd int, b []byte) (int, error) { return unix.Read(fd, b) }

func write(fd int, vectors [][]byte) (int, error) { return unix.Writev(fd, vectors) }

// poller is a set of sockets for poll(2).
type poller struct {
	fds    []unix.PollFd
	events []event
}

func newPoller() (*poller, error) { return new(poller), nil }

func (*poller) close() error { return nil }

func (p *poller) add(fd int) error {
	p.fds = append(p.fds, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
	return nil
}

func (p *poller) remove(fd int) error {
	p.fds = slices.DeleteFunc(p.fds, func(f unix.PollFd) bool { return int(f.Fd) == fd })
	return nil
}

func (p *poller) watchWrites(fd int, on bool) error {
	f := &p.fds[slices.IndexFunc(p.fds, func(f unix.PollFd) bool { return int(f.Fd) == fd })]
	f.Events = unix.POLLIN
	if on {
		f.Events |= unix.POLLOUT
	}
	return nil
}

// wait returns events that are valid until the next call. It rounds the timeout
// down to milliseconds, so the loop spins rather than start an operation late.
func (p *poller) wait(timeout time.Duration) ([]event, error) {
	if _, err := unix.Poll(p.fds, int(timeout.Milliseconds())); again(err) {
		return nil, nil
	} else if err != nil {
		return nil, os.NewSyscallError("poll", err)
	}
	p.events = p.events[:0]
	for _, f := range p.fds {
		if f.Revents != 0 {
			p.events = append(p.events, event{fd: int(f.Fd), readable: f.Revents != unix.POLLOUT})
		}
	}
	return p.events, nil
}
