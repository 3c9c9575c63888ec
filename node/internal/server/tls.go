package server

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"github.com/elcache/elcache/wire"
)

// TLS says how a server's TCP connections are encrypted.
type TLS struct {
	Config *tls.Config
	// CheckPeer returns why a connection may not be a peer's, or nil.
	CheckPeer func(tls.ConnectionState) error
	// Required refuses plain ELCA. Otherwise a connection's first byte decides.
	Required bool
}

// handshakeRecord starts TLS, as the "E" of the magic starts ELCA.
const handshakeRecord = 0x16

// sessionCost is for crypto/tls's buffers.
const sessionCost = 40 << 10

// acceptSecure is enroll for a connection that may begin with a handshake.
func (s *Server) acceptSecure(c *conn, socket *net.TCPConn) error {
	plain, err := c.negotiate(socket)
	if err != nil {
		s.Logger.Debug("closing a connection that was never served", "reason", err)
		_ = socket.Close() // err says more than a failure to close could
		c.unref()
		return nil
	}
	return s.enroll(c, plain)
}

// negotiate does the TLS handshake, if the client begins one, and returns the socket that carries
// the unencrypted frames.
func (c *conn) negotiate(socket *net.TCPConn) (net.Conn, error) {
	defer context.AfterFunc(c.ctx, func() { _ = socket.Close() })() // its users get the error
	if err := c.chargeOrShed(stackCost); err != nil {
		return nil, err
	}
	defer c.account.ChargeBuffers(-stackCost)
	c.account.Await()
	first, err := peekByte(socket, c.s.IdleTimeout)
	c.account.Awaited(1)
	switch {
	case err != nil:
		return nil, err
	case first != handshakeRecord && c.s.TLS.Required:
		return nil, c.refuse(socket, errTLSRequired)
	case first != handshakeRecord:
		return socket, socket.SetDeadline(time.Time{})
	}
	if err := c.chargeOrShed(sessionCost); err != nil {
		return nil, err
	}
	secure := tls.Server(socket, c.s.TLS.Config)
	c.account.Await()
	err = errors.Join(socket.SetDeadline(time.Now().Add(c.s.StallTimeout)), secure.Handshake(), socket.SetDeadline(time.Time{}))
	c.account.Awaited(1)
	if err != nil {
		return nil, err
	}
	// A TLS connection is costly and clients keep theirs open. So when memory is low, only peers
	// are admitted.
	c.notPeer = c.s.TLS.CheckPeer(secure.ConnectionState())
	if c.notPeer != nil && c.s.Governor.LowOnMemory() {
		c.s.Governor.Refused.Add(1)
		return nil, c.refuse(secure, wire.Errorf(wire.CodeUnavailable, "too many connections with TLS: raise memory.size"))
	}
	return c.openTunnel(secure, socket)
}

// checkPeerCertificate returns an error if the connection's certificate bars it from acting as a
// peer, whatever secret it has proved.
func (c *conn) checkPeerCertificate() error {
	if c.notPeer == nil {
		return nil
	}
	return wire.Errorf(wire.CodeUnauthorized, "unauthorized: %v", c.notPeer)
}

var errTLSRequired = &wire.Error{
	Code: wire.CodeUnauthorized, Reason: wire.ReasonNeedsTLS, Message: "unauthorized: this node takes only TLS, since its node.elca_tls is required",
}

// peekByte waits for a socket's first byte, and leaves it there.
func peekByte(socket *net.TCPConn, timeout time.Duration) (byte, error) {
	raw, err := socket.SyscallConn()
	if err := errors.Join(err, socket.SetDeadline(time.Now().Add(timeout))); err != nil {
		return 0, err
	}
	var first [1]byte
	var n int
	waitErr := raw.Read(func(fd uintptr) bool {
		n, _, err = unix.Recvfrom(int(fd), first[:], unix.MSG_PEEK)
		return !errors.Is(err, unix.EAGAIN)
	})
	if err == nil && n == 0 {
		err = io.EOF
	}
	return first[0], errors.Join(waitErr, err)
}

// refuse sends why, and lets the client read it: closing with unread input would send a
// reset, which could overtake it. Any failure means that the client is gone.
func (c *conn) refuse(stream net.Conn, why error) error {
	c.s.requests.Failed(wire.CodeOf(why))
	_ = stream.SetDeadline(time.Now().Add(time.Second))
	_, _ = stream.Write(appendError(nil, 0, why))
	_, _ = io.CopyN(io.Discard, stream, wire.MaxPayload)
	return why
}
