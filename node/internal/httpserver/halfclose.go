package httpserver

import (
	"bytes"
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/elcache/elcache/node/internal/pump"
)

// A client that has closed only its sending half still waits for its answer
// (RFC 9112, 9.6). One that has given up looks the same, until it is sent a byte
// and answers with a reset. So if an answer is slow to come, its first byte is sent
// ahead: that byte is always the same.
const (
	firstPlainByte = 'H'  // of "HTTP/1.1"
	firstTLSByte   = 0x17 // of a record of application data

	// probeInterval is how often a half-closed connection is looked at. An answer
	// that is ready sooner goes out in one piece.
	probeInterval = 100 * time.Millisecond
)

var (
	errClientGone = errors.New("the client has closed its connection")
	errWrongProbe = errors.New("the answer does not start with the byte that was sent ahead")
)

// probe sends a connection's next byte ahead of time, while that byte is known.
type probe struct {
	first byte

	mu      sync.Mutex
	allowed bool // the next byte to be written is first
	sent    bool // and the client has it already
}

func (p *probe) allow() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.allowed = true
}

// beforeWrite returns how many bytes at the start of b have been sent already.
func (p *probe) beforeWrite(b []byte) (skip int, _ error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.allowed = false
	if !p.sent {
		return 0, nil
	}
	if len(b) == 0 || b[0] != p.first {
		return 0, errWrongProbe
	}
	p.sent = false
	return 1, nil
}

// afterWrite follows a complete write of b. TLS writes whole records, and the
// final status line is still to come after a 100 Continue.
func (p *probe) afterWrite(b []byte) {
	if p.first == firstTLSByte || bytes.Equal(b, []byte("HTTP/1.1 100 Continue\r\n\r\n")) {
		p.allow()
	}
}

func (p *probe) send(fd int) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.allowed || p.sent {
		return nil
	}
	_, n, err := pump.Writev(fd, [][]byte{{p.first}})
	p.sent = n == 1
	return err
}

// watchClient ends the connection's requests if the client resets it before the
// returned function is called. reading is net/http's context for the request,
// which ends as soon as the client stops sending.
func (c *conn) watchClient(reading context.Context) (stop func()) {
	c.probe.allow()
	answered := make(chan struct{})
	unwatch := context.AfterFunc(reading, func() { c.probeUntil(answered) })
	return func() {
		unwatch()
		close(answered)
	}
}

// probeUntil looks at a client that has stopped sending, until it is answered or has gone.
func (c *conn) probeUntil(answered <-chan struct{}) {
	ticker := time.NewTicker(probeInterval)
	defer ticker.Stop()
	for probing := false; c.connected(probing); probing = true {
		select {
		case <-answered:
			return
		case <-ticker.C:
		}
	}
	c.cancel(errClientGone)
}

// connected reports whether the socket is open and has not been reset.
func (c *conn) connected(probing bool) bool {
	raw, err := c.Conn.(*net.TCPConn).SyscallConn()
	if err != nil {
		return false
	}
	var broken error
	err = raw.Control(func(fd uintptr) {
		_, broken = unix.Getpeername(int(fd))
		if broken == nil && probing {
			broken = c.probe.send(int(fd))
		}
	})
	return err == nil && broken == nil
}
