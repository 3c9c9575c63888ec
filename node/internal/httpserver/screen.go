package httpserver

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"time"
)

// A connection that is over the limit, or that there is no memory for, is screened: the
// node reads just enough of it to recognise a health check, which it answers at once.
const (
	// screenTime bounds the handshake and the first bytes, and then again the answer.
	screenTime = time.Second
	// screenBytes holds a handshake and the longest TLS record.
	screenBytes = 32 << 10
	// sessionCost is what TLS keeps after a handshake, beside buffers for what it has read.
	sessionCost = 8 << 10

	probeLength = len("HEAD /health ")
)

var errLongHandshake = errors.New("the handshake is too long for a node that is short of memory")

// screen answers a health check, puts any other connection in the queue for memory, or refuses it.
func (l *listener) screen(c *conn) {
	c.screening = true
	stream, start, err := l.readStart(c)
	method, rest, _ := strings.Cut(string(start), " ")
	end := strings.IndexAny(rest, " ?")
	var a Answer
	if end >= 0 && (method == http.MethodGet || method == http.MethodHead) {
		a = l.s.front.Probe(rest[:end])
	}
	switch {
	case err != nil:
		l.s.Logger.Debug("closing a connection that was never served", "reason", err)
		stream = nil
	case a.Status != 0:
	case c.account == nil:
		l.s.Governor.Refused.Add(1)
		a = l.s.front.Overloaded("too many connections: raise limits.connections")
	case l.enqueue(c, stream, start):
		return
	default:
		l.s.Governor.Refused.Add(1)
		a = l.s.front.Overloaded("too many connections wait for memory: raise memory.size")
	}
	if stream != nil {
		l.answer(c, stream, method, a)
	}
	c.release()
}

// readStart returns the stream that carries c's requests, and up to probeLength bytes of it.
// The stream is nil for a TLS client that has not begun its handshake.
func (l *listener) readStart(c *conn) (stream net.Conn, start []byte, err error) {
	start = make([]byte, probeLength)
	c.allowRead(screenTime)
	n, err := io.ReadFull(c, start)
	silent := errors.Is(err, os.ErrDeadlineExceeded)
	if silent {
		err = nil
	}
	if l.s.TLS == nil {
		return c, start[:n], err
	}
	c.unread = start[:n]
	if silent || err != nil {
		return nil, nil, err
	}
	secure := tls.Server(c, l.s.TLS)
	if err := errors.Join(c.SetDeadline(time.Now().Add(2*screenTime)), secure.Handshake()); err != nil {
		return nil, nil, err
	}
	start = make([]byte, probeLength)
	n, err = io.ReadFull(secure, start)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = nil
	}
	return secure, start[:n], err
}

// enqueue has c wait for memory, and reports false if there is none even for that.
func (l *listener) enqueue(c *conn, stream net.Conn, start []byte) bool {
	var e queued
	switch stream := stream.(type) {
	case nil:
		e.conn = c.forNetHTTP()
	case *tls.Conn:
		e.conn, e.reserved = &secureConn{stream, start}, sessionCost+2*c.screened
	default:
		e.conn, c.unread = c.forNetHTTP(), start
	}
	ctx, cancel := context.WithTimeout(c.ctx, screenTime)
	defer cancel()
	reserve := func() error { return c.account.Reserve(ctx, e.reserved) }
	if e.reserved > 0 && c.screenSlot.wait(cancel, reserve) != nil {
		return false
	}
	if c.SetDeadline(time.Time{}) != nil {
		return false
	}
	c.screening = false
	if l.queue.add(e, int(l.s.Governor.Budget.Requests.Size()/2)) {
		return true
	}
	c.screening = true
	return false
}

// answer writes a whole response, and lets the client read it before the socket is closed.
// Any error means that the client is gone.
func (l *listener) answer(c *conn, stream net.Conn, method string, a Answer) {
	response := fmt.Sprintf("HTTP/1.1 %d %s\r\nConnection: close\r\nCache-Control: no-store\r\n", a.Status, http.StatusText(a.Status))
	if a.Status == http.StatusServiceUnavailable {
		response += "Retry-After: 1\r\n"
	}
	response += fmt.Sprintf("Content-Type: %s\r\nContent-Length: %d\r\n\r\n", a.ContentType, len(a.Body))
	if method != http.MethodHead {
		response += a.Body
	}
	err := c.SetWriteDeadline(time.Now().Add(screenTime))
	if err == nil {
		_, err = io.WriteString(stream, response)
	}
	if secure, ok := stream.(*tls.Conn); ok && err == nil {
		err = secure.CloseWrite()
	}
	if err != nil || c.CloseWrite() != nil {
		return
	}
	c.allowRead(screenTime)
	_ = c.screenSlot.wait(c.endRead, func() error {
		_, err := io.Copy(io.Discard, struct{ io.Reader }{c.Conn})
		return err
	})
}

// readScreened is Read while the connection has no memory of its own.
func (c *conn) readScreened(p []byte) (n int, err error) {
	if c.screened >= screenBytes {
		return 0, errLongHandshake
	}
	err = c.screenSlot.wait(c.endRead, func() error {
		n, err = c.Conn.Read(p)
		return err
	})
	c.screened += n
	return n, err
}

func (c *conn) endRead() { c.allowRead(0) }
