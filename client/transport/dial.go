package transport

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"github.com/elcache/elcache/wire"
)

// Options configures a connection. The zero value is an anonymous client.
type Options struct {
	// Token is a read or write token. ClusterSecret proves a node to a peer,
	// and wins if both are set. Neither is ever sent.
	Token, ClusterSecret string
	// Dial opens the socket, which must honour deadlines. The default is a
	// net.Dialer.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	// StallTimeout bounds Dial, and breaks the connection, with an error that
	// wraps os.ErrDeadlineExceeded, when a frame that is under way in either
	// direction makes no progress for this long. The wait for a reply to begin
	// is bounded by the call's context alone. The default is 30 seconds.
	StallTimeout time.Duration
}

const defaultStallTimeout = 30 * time.Second

// helloID reads as two line ends, so that an HTTP server answers a Hello at
// once instead of waiting for the rest of a request line.
const helloID = 0x0d0a0d0a

// Dial connects to a node and greets it. An address that has a slash or starts
// with "unix:" is a Unix socket, and any other is a TCP host:port. A secret
// that either side fails to prove gives wire.CodeUnauthorized.
func Dial(ctx context.Context, address string, o Options) (*Conn, error) {
	socket, hello, err := DialSocket(ctx, address, o)
	if err != nil {
		return nil, err
	}
	return newConn(socket, address, hello, o.stallTimeout()), nil
}

func (o *Options) stallTimeout() time.Duration {
	if o.StallTimeout <= 0 {
		return defaultStallTimeout
	}
	return o.StallTimeout
}

// DialSocket is Dial for a caller that reads and writes the frames itself.
func DialSocket(ctx context.Context, address string, o Options) (net.Conn, wire.HelloReply, error) {
	if o.Dial == nil {
		o.Dial = new(net.Dialer).DialContext
	}
	ctx, cancel := context.WithTimeout(ctx, o.stallTimeout())
	defer cancel()

	network := "tcp"
	target, unix := strings.CutPrefix(address, "unix:")
	if unix || strings.Contains(address, "/") {
		network = "unix"
	}
	socket, err := o.Dial(ctx, network, target)
	if err != nil {
		return nil, wire.HelloReply{}, err
	}
	stop := context.AfterFunc(ctx, func() { _ = socket.SetDeadline(longAgo()) })
	hello, err := greet(socket, o)
	if !stop() {
		err = fmt.Errorf("no answer: %w", ctx.Err())
	}
	if err != nil {
		_ = socket.Close() // err says more than a failure to close could
		return nil, wire.HelloReply{}, fmt.Errorf("greeting %s: %w", address, err)
	}
	return socket, hello, nil
}

// greet fetches the node's challenge with an anonymous Hello. If there is a secret, a second
// Hello proves it, and the node proves it in return.
func greet(socket net.Conn, o Options) (wire.HelloReply, error) {
	anonymous, err := exchangeHello(socket, nil)
	secret := cmp.Or(o.ClusterSecret, o.Token)
	if err != nil || secret == "" {
		return anonymous, err
	}
	hello := wire.Hello{Peer: o.ClusterSecret != ""}
	rand.Read(hello.Nonce[:])
	var expected wire.Proof
	hello.Proof, expected = hello.Prove(secret, anonymous.Challenge)
	reply, err := exchangeHello(socket, hello.Append(nil))
	if err != nil {
		return reply, err
	}
	needsNoToken := !hello.Peer && reply.Proof == wire.Proof{}
	if !needsNoToken && !reply.Proof.Equal(expected) {
		return reply, wire.Errorf(wire.CodeUnauthorized, "the node did not prove that it knows the secret")
	}
	return reply, nil
}

func exchangeHello(socket net.Conn, payload []byte) (reply wire.HelloReply, err error) {
	h := wire.Header{Type: wire.TypeHello, Length: uint32(len(payload)), ID: helloID}
	if _, err := socket.Write(append(h.Append(nil), payload...)); err != nil {
		return reply, err
	}
	head := make([]byte, wire.HeaderSize)
	_, err = io.ReadFull(socket, head)
	switch {
	case string(head[:5]) == "HTTP/":
		return reply, errors.New("an HTTP server answered: use the node's ELCA port (7890 by default), not its HTTP port")
	case errors.Is(err, io.EOF):
		return reply, errHungUp
	case err != nil:
		return reply, err
	case h.Parse(head) != nil, h.Type != wire.TypeError && h.Type != wire.TypeHello.Reply():
		return reply, fmt.Errorf("the server does not speak this version of ELCA: it answered %q", head[:8])
	}
	body := make([]byte, h.Length)
	if _, err := io.ReadFull(socket, body); err != nil {
		return reply, err
	}
	if h.Type == wire.TypeError {
		return reply, wire.ParseError(body)
	}
	err = reply.Parse(body)
	return reply, err
}
