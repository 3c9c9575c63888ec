package origin

import (
	"context"
	"net"
	"sync"
	"time"
)

// answerWait is how long a connection that can no longer be written is still read.
const answerWait = 250 * time.Millisecond

// answerFirstConn delays the failure of a write. Some stores refuse an upload and hang up
// before they have read it, and net/http would report the broken write in place of the refusal.
type answerFirstConn struct {
	net.Conn
	closed chan struct{}
	once   sync.Once
}

type dialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

func answerFirst(dial dialFunc) dialFunc {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return &answerFirstConn{Conn: conn, closed: make(chan struct{})}, nil
	}
}

func (c *answerFirstConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if err != nil {
		select {
		case <-c.closed:
		case <-time.After(answerWait):
		}
	}
	return n, err
}

func (c *answerFirstConn) Close() error {
	c.once.Do(func() { close(c.closed) })
	return c.Conn.Close()
}
