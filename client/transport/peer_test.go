package transport_test

import (
	"context"
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// peer is the far end of a real socket, which a test plays frame by frame.
type peer struct {
	t *testing.T
	net.Conn
}

type frame struct {
	wire.Header
	payload []byte
}

func (p peer) tryRead() (f frame, err error) {
	head := make([]byte, wire.HeaderSize)
	if _, err := io.ReadFull(p, head); err != nil {
		return f, err
	}
	if err := f.Parse(head); err != nil {
		return f, err
	}
	f.payload = make([]byte, f.Length)
	_, err = io.ReadFull(p, f.payload)
	return f, err
}

func (p peer) read() frame {
	p.t.Helper()
	f, err := p.tryRead()
	must(p.t, err)
	return f
}

func (p peer) write(b []byte) {
	p.t.Helper()
	_, err := p.Write(b)
	must(p.t, err)
}

func (f frame) reply(payload []byte) []byte {
	return append(wire.Header{Type: f.Type.Reply(), Length: uint32(len(payload)), ID: f.ID}.Append(nil), payload...)
}

func (f frame) refusal(code wire.Code, message string) []byte {
	f.Type = wire.TypeError - 1
	return f.reply((&wire.Error{Code: code, Message: message}).Append(nil))
}

// echo answers every request with its payload, until the connection ends.
func (p peer) echo() {
	for {
		f, err := p.tryRead()
		if err != nil {
			return
		}
		if _, err := p.Write(f.reply(f.payload)); err != nil {
			return
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, want error, notSent bool) {
	t.Helper()
	if !errors.Is(err, want) || errors.Is(err, transport.ErrNotSent) != notSent {
		t.Fatalf("got %v, want %v with ErrNotSent %v", err, want, notSent)
	}
}

func listen(t *testing.T, network, address string) net.Listener {
	t.Helper()
	l, err := net.Listen(network, address)
	must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

// dialWith dials address while greet plays the node that l accepts for.
func dialWith(t *testing.T, l net.Listener, address string, o transport.Options, greet func(peer)) (*transport.Conn, peer, error) {
	t.Helper()
	var conn *transport.Conn
	dialed := start(func() (err error) {
		conn, err = transport.Dial(t.Context(), address, o)
		return err
	})
	socket, err := l.Accept()
	must(t, err)
	t.Cleanup(func() { _ = socket.Close() })
	must(t, socket.SetDeadline(time.Now().Add(30*time.Second)))
	p := peer{t, socket}
	greet(p)
	err = <-dialed
	if err == nil {
		t.Cleanup(func() { _ = conn.Close() })
	}
	return conn, p, err
}

func welcome(p peer) {
	p.write(p.read().reply((&wire.HelloReply{Node: 7, Challenge: wire.Nonce{1}}).Append(nil)))
}

// connect returns both ends of a connection that cannot buffer a whole chunk.
func connect(t *testing.T, stall time.Duration) (*transport.Conn, peer) {
	t.Helper()
	l := listen(t, "tcp", "127.0.0.1:0")
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		socket, err := new(net.Dialer).DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return socket, socket.(*net.TCPConn).SetWriteBuffer(128 << 10)
	}
	conn, p, err := dialWith(t, l, l.Addr().String(), transport.Options{Dial: dial, StallTimeout: stall}, welcome)
	must(t, err)
	must(t, p.Conn.(*net.TCPConn).SetReadBuffer(256<<10))
	return conn, p
}

func start(f func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	return done
}

func startCall(ctx context.Context, conn *transport.Conn, payload []byte) <-chan error {
	return start(func() error {
		_, err := conn.Call(ctx, wire.TypePut, payload)
		return err
	})
}

// stillWorks checks that the next request is the one that it makes itself.
func stillWorks(conn *transport.Conn, p peer) {
	p.t.Helper()
	done := start(func() error {
		reply, err := conn.Call(p.t.Context(), wire.TypeStats, []byte("pi"), nil, []byte("ng"))
		if err == nil && string(reply) != "ping" {
			return errors.New("the reply is " + string(reply))
		}
		return err
	})
	f := p.read()
	p.write(f.reply(f.payload))
	must(p.t, <-done)
}
