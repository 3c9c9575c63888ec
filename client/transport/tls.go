package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"
)

// ErrNoTLS is wrapped by the error of a handshake that a node has answered in plain ELCA.
var ErrNoTLS = errors.New("the node does not take TLS on this port, since its node.elca_tls is off")

// Secure makes a TLS handshake on socket, which it closes if that fails. The result is fit
// for Options.Dial, which a tls.Conn is not: it outlasts a write that has timed out, as long
// as the next write goes on where that one stopped.
func Secure(ctx context.Context, socket net.Conn, config *tls.Config) (net.Conn, error) {
	records := &spool{Conn: socket}
	session := tls.Client(records, config)
	if err := session.HandshakeContext(ctx); err != nil {
		_ = socket.Close() // err says more than a failure to close could
		if plain, ok := errors.AsType[tls.RecordHeaderError](err); ok && string(plain.RecordHeader[:4]) == "ELCA" {
			err = ErrNoTLS
		}
		return nil, fmt.Errorf("TLS with %v: %w", socket.RemoteAddr(), err)
	}
	records.buffering = true
	return &secureConn{Conn: socket, session: session, records: records}, nil
}

// spool is the socket as crypto/tls sees it. After the handshake, writes to it go into a
// buffer and cannot fail, because crypto/tls gives up a session for good after a failed write.
type spool struct {
	net.Conn
	buffering bool

	mu      sync.Mutex // a read can write too, such as an alert
	pending []byte
}

func (s *spool) Write(p []byte) (int, error) {
	if !s.buffering {
		return s.Conn.Write(p)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pending = append(s.pending, p...)
	return len(p), nil
}

// flush keeps what the socket has not taken.
func (s *spool) flush() error {
	s.mu.Lock()
	out := s.pending
	s.mu.Unlock()
	if len(out) == 0 {
		return nil
	}
	n, err := s.Conn.Write(out)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pending = s.pending[:copy(s.pending, s.pending[n:])]
	return err
}

// secureConn closes without TLS's alert, since frames show by themselves when they are cut short.
type secureConn struct {
	net.Conn
	session *tls.Conn
	records *spool
	// lastByteUnreported says that the last byte encrypted has not been reported as written. The caller
	// therefore writes again, which sends the records that are still pending.
	lastByteUnreported bool
}

// maxSpooled is how much is encrypted for one write to the socket.
const maxSpooled = 48 << 10

func (c *secureConn) Read(p []byte) (int, error) { return c.session.Read(p) }

func (c *secureConn) Write(p []byte) (n int, _ error) {
	for n < len(p) {
		if !c.lastByteUnreported {
			sealed, err := c.session.Write(p[n:min(n+maxSpooled, len(p))])
			if err != nil {
				return n, err
			}
			n, c.lastByteUnreported = n+sealed-1, true
		}
		if err := c.records.flush(); err != nil {
			return n, err
		}
		n, c.lastByteUnreported = n+1, false
	}
	return n, nil
}
