package server

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// The loops and the pump work on descriptors. So an encrypted connection is served through
// a tunnel: a pair of Unix sockets, with a goroutine for each direction that carries bytes
// between the pair's far end and TLS. Plain connections pay nothing for that.

const (
	// inwardBuffer is the longest TLS record, which is the most that one read gives.
	inwardBuffer  = 16 << 10
	outwardBuffer = 32 << 10
	tunnelCost    = inwardBuffer + outwardBuffer + 2*stackCost
	// tunnelLinger is how long an aborted connection's tunnel may pass on what it holds.
	tunnelLinger = time.Second
)

// openTunnel returns a plain socket whose bytes are carried over secure. outer is the socket
// beneath secure: closing it must interrupt every read and write. If openTunnel succeeds, the
// tunnel closes both in the end.
func (c *conn) openTunnel(secure net.Conn, outer io.Closer) (net.Conn, error) {
	if err := c.chargeOrShed(tunnelCost); err != nil {
		return nil, err
	}
	near, far, err := socketPair()
	if err != nil {
		return nil, err
	}
	// An error in either direction reaches the server as the end of its socket.
	cut := func() { _, _ = outer.Close(), far.Close() }
	c.mu.Lock()
	c.closeTunnel = sync.OnceFunc(func() { time.AfterFunc(tunnelLinger, cut) })
	c.mu.Unlock()
	c.accountRefs.Add(2)
	go func() {
		defer c.unrefAccount()
		_, _ = io.CopyBuffer(struct{ io.Writer }{far}, struct{ io.Reader }{secure}, make([]byte, inwardBuffer))
		_ = far.CloseWrite()
	}()
	go func() {
		defer c.unrefAccount()
		defer cut()
		_, err := io.CopyBuffer(timeoutWriter{secure, c.s.StallTimeout}, struct{ io.Reader }{far}, make([]byte, outwardBuffer))
		if err == nil {
			_ = secure.Close()
		}
	}()
	return near, nil
}

// timeoutWriter gives each write a deadline of its own.
type timeoutWriter struct {
	to      net.Conn
	timeout time.Duration
}

func (w timeoutWriter) Write(p []byte) (int, error) {
	if err := w.to.SetWriteDeadline(time.Now().Add(w.timeout)); err != nil {
		return 0, err
	}
	return w.to.Write(p)
}

// socketPair returns two connected sockets.
func socketPair() (a, b *net.UnixConn, _ error) {
	syscall.ForkLock.RLock() // macOS cannot make them close on exec at once
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	if err == nil {
		unix.CloseOnExec(fds[0])
		unix.CloseOnExec(fds[1])
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	var ends []*net.UnixConn
	for _, fd := range fds {
		file := os.NewFile(uintptr(fd), "tunnel")
		end, failure := net.FileConn(file)
		if failure == nil {
			ends = append(ends, end.(*net.UnixConn))
		}
		err = errors.Join(err, failure, file.Close())
	}
	if err != nil {
		for _, end := range ends {
			err = errors.Join(err, end.Close())
		}
		return nil, nil, err
	}
	return ends[0], ends[1], nil
}
