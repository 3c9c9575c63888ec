package origin

import (
	"context"
	"net"
	"sync"
	"time"
)

// writeErrorDelay is how long a failed write leaves for the store's reply to be read.
const writeErrorDelay = 250 * time.Millisecond

// lateWriteErrorConn delays the failure of a write. Some stores refuse an upload and hang up
// before they have read it, and net/http would report the broken write in place of the refusal.
type lateWriteErrorConn struct {
	net.Conn
	closed chan struct{}
	once   sync.Once
}

type dialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

func lateWriteError(dial dialFunc) dialFunc {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return &lateWriteErrorConn{Conn: conn, closed: make(chan struct{})}, nil
	}
}

func (c *lateWriteErrorConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if err != nil {
		select {
		case <-c.closed:
		case <-time.After(writeErrorDelay):
		}
	}
	return n, err
}

func (c *lateWriteErrorConn) Close() error {
	c.once.Do(func() { close(c.closed) })
	return c.Conn.Close()
}
