package httpapi

import (
	"context"
	"fmt"
	"io"
	"net"
	"time"
)

// Closing a socket with unread input resets it, and the reset can destroy an answer
// that the client has not read yet. So the node closes its sending half first, and
// discards input until the client closes too (RFC 9112, 9.6).
const (
	lingerSilence = 2 * time.Second
	lingerTime    = 30 * time.Second

	// A connection over the limit has no account, so few of them linger, briefly.
	maxRefusing  = 64
	refusingTime = time.Second
)

// discardInput returns when the client has closed, has been silent for
// lingerSilence, or has had limit in all. Any error means the same: stop waiting.
func discardInput(nc net.Conn, limit time.Duration) {
	buf := make([]byte, 8<<10)
	for end := time.Now().Add(limit); time.Now().Before(end); {
		if nc.SetReadDeadline(time.Now().Add(min(lingerSilence, time.Until(end)))) != nil {
			return
		}
		if _, err := nc.Read(buf); err != nil {
			return
		}
	}
}

// Close closes only the sending half of a connection that ends with an answer.
// net/http may call it under a lock, so the wait is left to linger.
func (c *conn) Close() error {
	c.mu.Lock()
	c.lingering = !c.between
	lingering := c.lingering
	c.mu.Unlock()
	if lingering && c.CloseWrite() == nil {
		return nil
	}
	return c.Conn.Close()
}

// linger finishes what Close began. Meanwhile the connection counts as stalled,
// so it is shed if memory is short.
func (c *conn) linger() {
	c.mu.Lock()
	lingering := c.lingering
	c.mu.Unlock()
	if lingering {
		c.account.Await()
		discardInput(c.Conn, lingerTime)
		c.account.Awaited(0)
	}
	c.abort()
}

// refuse answers a connection that is over the limit, and closes it.
func (l *listener) refuse(c *conn) {
	if l.s.TLS != nil { // an answer would cost a handshake
		c.abort()
		return
	}
	const body = "too many connections: raise limits.connections\n"
	answer := fmt.Sprintf("HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nRetry-After: 1\r\n"+
		"Content-Type: text/plain; charset=utf-8\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
	_, err := io.WriteString(c.Conn, answer) // a new socket has room for it
	if err != nil || c.CloseWrite() != nil || !l.refusing.TryAcquire(1) {
		c.abort()
		return
	}
	l.s.running.Go(func() {
		defer l.refusing.Release(1)
		defer context.AfterFunc(l.ctx, c.abort)()
		discardInput(c.Conn, refusingTime)
		c.abort()
	})
}
