package cluster

import (
	"context"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/wire"
)

// AskLeader sends a request of protocol 1 to the leader of point. If this node is the leader, it
// calls here instead. The leader may let the request wait, but only for a few seconds.
func (c *Cluster) AskLeader(ctx context.Context, point uint64, t wire.Type, payload []byte, here func(context.Context, wire.Type, []byte) ([]byte, error)) ([]byte, error) {
	v, err := c.Current(ctx)
	if err != nil {
		return nil, err
	}
	p := v.Leader(point)
	if p == nil {
		return here(ctx, t, payload)
	}
	if p.Traits.Protocol == 0 {
		return nil, wire.Errorf(wire.CodeUnsupported, "the member that is to answer has not been upgraded")
	}
	reply, err := c.call(ctx, p, peer.TrafficOrigin, t, payload)
	if err != nil && !peer.Answered(err) {
		err = replication.Unavailable("asking a peer", err)
	}
	return reply, err
}
