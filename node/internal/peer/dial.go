package peer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/wire"
)

// ErrGone says that the node is not at its address any more: nothing listens
// there, or another node does.
var ErrGone = errors.New("the node is gone")

// ErrRefused says that the two nodes do not share a cluster secret.
var ErrRefused = errors.New("the node is not a peer")

// ErrFull says that the node takes no more connections.
var ErrFull = errors.New("the node is full")

// DialSocket connects to a peer, through the member at via unless that is empty, and
// returns the socket after the greeting. No error of its is a *wire.Error.
func DialSocket(ctx context.Context, address, via string, o transport.Options) (net.Conn, wire.NodeID, error) {
	socket, hello, err := transport.DialSocket(ctx, address, through(via, o))
	if err != nil {
		return nil, 0, dialError(err)
	}
	if err := checkAccess(address, hello); err != nil {
		return nil, 0, errors.Join(err, socket.Close())
	}
	return socket, hello.Node, nil
}

// dialError flattens err, so that it wraps no wire.Error. Such an error is about the greeting, and
// callers would mistake it for the peer's answer to their request.
func dialError(err error) error {
	switch {
	case errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, CodeGone):
		return fmt.Errorf("%w: %s", ErrGone, err.Error())
	case errors.Is(err, wire.CodeUnauthorized):
		return fmt.Errorf("%w: %s", ErrRefused, err.Error())
	case errors.Is(err, wire.CodeUnavailable):
		return fmt.Errorf("%w: %s", ErrFull, err.Error())
	}
	return errors.New(err.Error())
}

func checkAccess(address string, hello wire.HelloReply) error {
	if hello.Access < wire.AccessPeer {
		return fmt.Errorf("%w: %s takes none without its auth.cluster_secret", ErrRefused, address)
	}
	return nil
}

// through returns options whose sockets lead through the member at via. The two ends
// greet each other over it, so the relay need not be trusted to name them.
func through(via string, o transport.Options) transport.Options {
	if via == "" {
		return o
	}
	direct := o
	o.Dial = func(ctx context.Context, _, address string) (net.Conn, error) {
		socket, _, err := DialSocket(ctx, via, "", direct)
		if err != nil {
			return nil, errors.New("the relay: " + err.Error()) // its being gone says nothing of the node behind it
		}
		stop := context.AfterFunc(ctx, func() { _ = socket.SetDeadline(time.Unix(1, 0)) }) // a closed socket needs none
		err = askRelay(socket, address)
		if !stop() {
			err = fmt.Errorf("the relay at %s does not answer: %w", via, ctx.Err())
		}
		if err != nil {
			return nil, errors.Join(err, socket.Close())
		}
		return socket, nil
	}
	return o
}

func askRelay(socket net.Conn, address string) error {
	h := wire.Header{Type: TypeRelay, Length: uint32(len(address))}
	frame := append(h.Append(nil), address...)
	if _, err := socket.Write(frame); err != nil {
		return err
	}
	if _, err := io.ReadFull(socket, frame[:wire.HeaderSize]); err != nil {
		return err
	}
	if err := h.Parse(frame); err != nil {
		return err
	}
	payload := make([]byte, h.Length)
	if _, err := io.ReadFull(socket, payload); err != nil || h.Type == TypeRelay.Reply() {
		return err
	}
	return wire.ParseError(payload)
}

// DialForRelay opens the far half of a relayed connection. It greets the far end first, so that a
// relay can lead only to nodes. It does so without the secret, so that the relay's client gains no
// access from it.
func DialForRelay(ctx context.Context, address string, o transport.Options) (net.Conn, error) {
	o.ClusterSecret, o.Token = "", ""
	socket, _, err := transport.DialSocket(ctx, address, o)
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return nil, wire.Errorf(CodeGone, "the node refuses connections")
	case err != nil:
		return nil, wire.Errorf(wire.CodeUnavailable, "no node answers there") // and what did is not passed on
	}
	return socket, nil
}
