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

	// halfClosePoll is how often a half-closed connection is looked at. An answer
	// that is ready sooner goes out in one piece.
	halfClosePoll = 100 * time.Millisecond
)

var (
	errClientGone     = errors.New("the client has closed its connection")
	errWrongEarlyByte = errors.New("the answer does not start with the byte that was sent ahead")
)

// earlyByte sends the first byte of the next answer ahead of the rest, at times when that byte is
// known.
type earlyByte struct {
	first byte

	mu      sync.Mutex
	allowed bool // the next byte to be written is first
	sent    bool // and the client has it already
}

func (p *earlyByte) allow() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.allowed = true
}

// beforeWrite returns how many bytes at the start of b have been sent already.
func (p *earlyByte) beforeWrite(b []byte) (skip int, _ error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.allowed = false
	if !p.sent {
		return 0, nil
	}
	if len(b) == 0 || b[0] != p.first {
		return 0, errWrongEarlyByte
	}
	p.sent = false
	return 1, nil
}

// afterWrite follows a complete write of b. TLS writes whole records, and the
// final status line is still to come after a 100 Continue.
func (p *earlyByte) afterWrite(b []byte) {
	if p.first == firstTLSByte || bytes.Equal(b, []byte("HTTP/1.1 100 Continue\r\n\r\n")) {
		p.allow()
	}
}

func (p *earlyByte) send(fd int) error {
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
	c.earlyByte.allow()
	answered := make(chan struct{})
	unwatch := context.AfterFunc(reading, func() { c.pollUntil(answered) })
	return func() {
		unwatch()
		close(answered)
	}
}

// pollUntil checks on a client that has stopped sending, until it has been answered. If the client
// has gone, it cancels the request.
func (c *conn) pollUntil(answered <-chan struct{}) {
	ticker := time.NewTicker(halfClosePoll)
	defer ticker.Stop()
	for sendEarly := false; c.connected(sendEarly); sendEarly = true {
		select {
		case <-answered:
			return
		case <-ticker.C:
		}
	}
	c.cancel(errClientGone)
}

// connected reports whether the socket is open and has not been reset. With sendEarly, it also
// sends the early byte.
func (c *conn) connected(sendEarly bool) bool {
	raw, err := c.Conn.(*net.TCPConn).SyscallConn()
	if err != nil {
		return false
	}
	var broken error
	err = raw.Control(func(fd uintptr) {
		_, broken = unix.Getpeername(int(fd))
		if broken == nil && sendEarly {
			broken = c.earlyByte.send(int(fd))
		}
	})
	return err == nil && broken == nil
}
