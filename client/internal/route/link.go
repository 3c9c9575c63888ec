package route

import (
	"context"
	"io"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/wire"
)

// Link is the way to one node, for one attempt.
type Link struct {
	*transport.Conn
	Shared      bool         // the lane is the one for small requests
	Incarnation uint64       // for a write to name; 0 outside a cluster
	WriteID     wire.WriteID // for a write to carry

	atMostOnce bool       // there is a WriteID, and every node that it can reach heeds it
	timed      *timedRead // nil unless this attempt measures the node's latency
}

// Call is that of the Conn, but a timed read may give up on a slow node.
func (l Link) Call(ctx context.Context, t wire.Type, payload ...[]byte) ([]byte, error) {
	if l.timed == nil {
		return l.Conn.Call(ctx, t, payload...)
	}
	reply, err := l.Conn.Call(l.timed.start(ctx), t, payload...)
	return reply, l.timed.stop(err)
}

// Stream is that of the Conn, but a timed read may give up on a slow node. Only
// the wait for the first frame counts, so that a long reply is not a slow one.
func (l Link) Stream(ctx context.Context, t wire.Type, payload [][]byte, receive func(io.Reader, int) (bool, error)) error {
	timed := l.timed
	if timed == nil {
		return l.Conn.Stream(ctx, t, payload, receive)
	}
	return timed.stop(l.Conn.Stream(timed.start(ctx), t, payload, func(body io.Reader, length int) (bool, error) {
		timed.replyBegan()
		return receive(body, length)
	}))
}
