package httpserver

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
)

// net/http answers a request that it cannot parse by itself, in one write and without a
// length. The client then cannot tell the answer's end from a broken connection. These
// types lie right under net/http, and so above TLS, and add the length.

// forNetHTTP returns the connection as net/http is to see it.
func (c *conn) forNetHTTP() net.Conn {
	if c.s.TLS != nil {
		return &secureConn{Conn: tls.Server(c, c.s.TLS)}
	}
	return plainConn{c}
}

func unwrap(nc net.Conn) *conn {
	if secure, ok := nc.(*secureConn); ok {
		return secure.NetConn().(*conn)
	}
	return nc.(plainConn).conn
}

type plainConn struct{ *conn }

func (p plainConn) Write(b []byte) (int, error) {
	if p.handled {
		return p.conn.Write(b)
	}
	return len(b), p.answerUnhandled(p.conn, b)
}

// secureConn shakes hands at its first read. If that fails, net/http tries to answer
// with a 400.
type secureConn struct {
	*tls.Conn
	unread []byte // read while it was screened
}

func (s *secureConn) Read(p []byte) (int, error) {
	if len(s.unread) == 0 {
		return s.Conn.Read(p)
	}
	n := copy(p, s.unread)
	s.unread = s.unread[n:]
	return n, nil
}

const notHTTPS = "HTTP/1.1 400 Bad Request\r\nContent-Type: text/plain; charset=utf-8\r\nConnection: close\r\n\r\nthis port takes HTTPS, not HTTP\n"

func (s *secureConn) Write(b []byte) (int, error) {
	c := unwrap(s)
	if c.handled {
		return s.Conn.Write(b)
	}
	err := s.HandshakeContext(c.ctx) // the handshake has been tried already, so this only returns its result
	if err == nil {
		return len(b), c.answerUnhandled(s.Conn, b)
	}
	c.s.Logger.Debug("a TLS handshake failed", "client", c.RemoteAddr(), "error", err)
	if other, ok := errors.AsType[tls.RecordHeaderError](err); ok && other.Conn != nil {
		return len(b), c.answerUnhandled(c, []byte(notHTTPS))
	}
	return 0, err
}

// answerUnhandled writes an answer that no handler has made.
func (c *conn) answerUnhandled(w io.Writer, answer []byte) error {
	head, body, whole := bytes.Cut(answer, []byte("\r\n\r\n"))
	if whole && !bytes.Contains(head, []byte("\r\nContent-Length:")) {
		answer = fmt.Appendf(nil, "%s\r\nContent-Length: %d\r\n\r\n%s", head, len(body), body)
	}
	// net/http leaves this out if the request was in its buffer, and Close would not linger.
	c.setState(http.StateActive)
	_, err := w.Write(answer)
	return err
}
