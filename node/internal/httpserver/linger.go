package httpserver

import (
	"net"
	"time"
)

// Closing a socket with unread input resets it, and the reset can destroy an answer
// that the client has not read yet. So the node closes its sending half first, and
// discards input until the client closes too (RFC 9112, 9.6).
const (
	lingerSilence = 2 * time.Second
	lingerTime    = 30 * time.Second
)

// discardInput returns when the client has closed, has been silent for
// lingerSilence, or has had lingerTime in all. Any error means the same: stop waiting.
func discardInput(nc net.Conn) {
	buf := make([]byte, 8<<10)
	for end := time.Now().Add(lingerTime); time.Now().Before(end); {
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
	c.lingering = !c.betweenRequests
	lingering := c.lingering
	c.mu.Unlock()
	if lingering && c.CloseWrite() == nil {
		return nil
	}
	return c.closeSocket()
}

// linger finishes what Close began. Meanwhile the connection counts as idle,
// so it is shed if memory is short.
func (c *conn) linger() {
	c.mu.Lock()
	lingering := c.lingering
	c.mu.Unlock()
	if lingering {
		c.account.SetIdle(true)
		c.account.Await()
		discardInput(c.Conn)
		c.account.Awaited(0)
	}
	c.abort()
}
