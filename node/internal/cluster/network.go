package cluster

import (
	"context"
	"net"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/wire"
)

// network implements replication.Network with real sockets.
type network struct{ *Cluster }

func (n network) Dial(address, via string, done func(replication.Conn, wire.NodeID, error)) {
	n.workers.Go(func() {
		ctx, cancel := context.WithTimeout(n.ctx, n.opts.FailureTimeout)
		defer cancel()
		socket, node, err := peer.DialSocket(ctx, address, via, n.opts.Transport)
		if err != nil {
			done(nil, 0, err)
			return
		}
		if conn := n.adopt(socket); conn != nil {
			done(conn, node, nil)
		} else {
			done(nil, 0, net.ErrClosed)
		}
	})
}

func (n network) CopyChunks(from *replication.Peer, chunks []peer.OfferedChunk, timeout time.Duration, done func(error)) {
	n.workers.Go(func() {
		ctx, cancel := context.WithTimeout(n.ctx, timeout)
		defer cancel()
		g, ctx := errgroup.WithContext(ctx)
		g.SetLimit(2)
		for _, chunk := range chunks {
			g.Go(func() error { return n.copyChunk(ctx, from, chunk) })
		}
		done(g.Wait())
	})
}

func (n network) FlushChunks(done func(error)) {
	n.workers.Go(func() { done(n.pushes.open.wait(n.ctx)) })
}

func (n network) Throttle(bytes int, done func()) {
	n.workers.Go(func() {
		_ = n.limiter.WaitN(n.ctx, bytes) // it fails only when the node stops, which the next step finds
		done()
	})
}

// DialForRelay connects to a member on another's behalf.
func (c *Cluster) DialForRelay(ctx context.Context, address string) (net.Conn, error) {
	if !slices.ContainsFunc(c.Machine.Members().Members, func(m wire.Member) bool { return m.Address == address }) {
		return nil, wire.Errorf(wire.CodeNotFound, "not found: no member has the address %q", address)
	}
	ctx, cancel := context.WithTimeout(ctx, c.opts.FailureTimeout)
	defer cancel()
	return peer.DialForRelay(ctx, address, c.opts.Transport)
}
