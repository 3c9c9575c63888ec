package server

import (
	"errors"
	"net"
	"syscall"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/replication"
)

// stream is a connection that this node has made to a peer. Its replies are read on the
// event loops, as requests are: waking a thread for Go's own poller would cost more than
// the hop itself.
type stream struct {
	*conn
	socket net.Conn // until a loop has it
	wake   chan struct{}
}

// Adopt takes over a socket that has been dialled to a peer and has finished its Hello. Once the
// server is closing, it closes the socket and returns nil.
func (s *Server) Adopt(socket net.Conn) replication.Conn {
	s.enrolling.RLock()
	defer s.enrolling.RUnlock()
	if s.ctx.Err() != nil {
		_ = socket.Close() // it has carried nothing
		return nil
	}
	st := &stream{conn: s.newConn(s.Governor.OpenPeer), socket: socket, wake: make(chan struct{}, 1)}
	st.grant = auth.Peer()
	started := make(chan *replication.Stream, 1)
	s.workerPool.Run(func() { st.run(started) })
	return adopted{st, started}
}

// adopted is a stream as package replication sees it.
type adopted struct {
	*stream
	started chan<- *replication.Stream
}

func (a adopted) Start(s *replication.Stream) { a.started <- s }
func (a adopted) Close()                      { a.abort() }

func (a adopted) Wake() {
	select {
	case a.wake <- struct{}{}:
	default:
	}
}

// run enrols the socket with a loop, which reads the replies, and then writes requests until the
// stream ends. It owns the connection's first reference.
func (st *stream) run(started <-chan *replication.Stream) {
	defer st.unref()
	defer st.abort()
	select {
	case st.replies = <-started:
	case <-st.ctx.Done():
		_ = st.socket.Close() // it has carried nothing
		return
	}
	err := st.unwrap()
	if err == nil {
		err = st.dupSocket(st.socket)
	}
	if err == nil {
		st.refs.Add(1)
		err = st.s.enroll(st.conn, st.socket)
	}
	if err == nil {
		err = st.writeRequests()
	}
	st.replies.Broken(err)
}

// unwrap replaces a TLS socket by a tunnel. If that fails, it closes the socket.
func (st *stream) unwrap() error {
	if _, plain := st.socket.(syscall.Conn); plain {
		return nil
	}
	near, err := st.openTunnel(st.socket, st.socket)
	if err != nil {
		return errors.Join(err, st.socket.Close())
	}
	st.socket = near
	return nil
}

var errStreamEnded = errors.New("the connection was closed")

// writeRequests takes all that has piled up at once, so the more requests there are,
// the fewer writes each costs.
func (st *stream) writeRequests() error {
	var buf []byte
	for st.ctx.Err() == nil {
		buf = st.replies.Take(buf)
		if len(buf) == 0 {
			select {
			case <-st.wake:
			case <-st.ctx.Done():
			}
			continue
		}
		if err := st.writeAll(buf); err != nil {
			return err
		}
		if cap(buf) > 2*flushAt {
			buf = nil
		}
	}
	return errStreamEnded
}
