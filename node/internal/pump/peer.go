package pump

import (
	"context"
	"errors"
	"net"
)

// Dial opens a socket.
type Dial = func(ctx context.Context, network, address string) (net.Conn, error)

// Dialer returns a Dial whose TCP sockets splice the chunks that package transport sends.
// They come from dial, or from a net.Dialer if that is nil.
func (s *Splicer) Dialer(dial Dial) Dial {
	if dial == nil {
		dial = new(net.Dialer).DialContext
	}
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		socket, err := dial(ctx, network, address)
		tcp, ok := socket.(*net.TCPConn)
		if err != nil || !ok {
			return socket, err
		}
		raw, err := tcp.SyscallConn()
		if err != nil {
			return nil, errors.Join(err, tcp.Close())
		}
		return peerSocket{tcp, newSender(s, raw)}, nil
	}
}

type peerSocket struct {
	*net.TCPConn
	sender *sender
}

// WriteBuffers does what buffers.WriteTo does, but splices where it can. Package transport looks for this method.
func (p peerSocket) WriteBuffers(buffers *net.Buffers) (written int64, err error) {
	waitErr := p.sender.raw.Write(func(fd uintptr) bool {
		var n int
		*buffers, n, err = p.sender.send(int(fd), *buffers)
		written += int64(n)
		return err != nil || len(*buffers) == 0
	})
	return written, errors.Join(err, waitErr)
}

func (p peerSocket) Close() error {
	p.sender.beforeClose()
	return p.TCPConn.Close()
}
