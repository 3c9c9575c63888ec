package cluster

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Follow sends f to the leader of point, and returns its answer and that member. If this node is
// the leader, it calls here and returns a nil member. All nodes pick the same leader, so each chunk
// is downloaded once.
func (c *Cluster) Follow(ctx context.Context, point uint64, f *peer.Follow, here func(context.Context, *peer.Follow) (peer.Progress, error)) (peer.Progress, *replication.Peer, error) {
	var giveUp time.Time
	for {
		v, err := c.Current(ctx)
		if err != nil {
			return peer.Progress{}, nil, err
		}
		p := v.Leader(point)
		if p == nil {
			progress, err := here(ctx, f)
			return progress, nil, err
		}
		progress, err := c.followAt(ctx, p, f)
		if err == nil || (peer.Answered(err) && !errors.Is(err, wire.CodeUnavailable)) {
			return progress, p, err
		}
		if giveUp.IsZero() {
			giveUp = time.Now().Add(c.opts.RequestTimeout)
		}
		if pause(ctx, v) != nil || (time.Now().After(giveUp) && c.View().Digest() == v.Digest()) {
			return peer.Progress{}, nil, replication.Unavailable("asking a peer", err)
		}
	}
}

func (c *Cluster) followAt(ctx context.Context, p *replication.Peer, f *peer.Follow) (progress peer.Progress, _ error) {
	t, payload := peer.TypeFollow, f.Append(nil)
	if p.Traits.Protocol == 0 { // it can only be asked for a whole chunk
		if f.Passive {
			return peer.Progress{State: peer.Absent}, nil
		}
		t, payload = peer.TypeFill, f.Fill.Append(nil)
	}
	reply, err := c.call(ctx, p, peer.TrafficOrigin, t, payload)
	if err == nil {
		err = progress.Parse(reply)
	}
	if err == nil && len(progress.Sums) > f.Count*wire.IDSize {
		err = wire.Errorf(wire.CodeInternal, "a peer names more blocks than were asked for")
	}
	return progress, err
}

// FetchArrived brings the first blocks of n, which a member has said have arrived.
func (c *Cluster) FetchArrived(ctx context.Context, from *replication.Peer, pool *store.Pool, n store.Need, progress peer.Progress) (*store.Stage, error) {
	offset := n.First * wire.BlockSize
	length := min(len(progress.Sums)/wire.IDSize*wire.BlockSize, n.Size-offset)
	request := wire.GetChunk{ID: progress.ID, Offset: uint32(offset), Length: uint32(length), Local: true, NoPromote: true, Pool: []byte(pool.Prefix())}
	st, link := pool.NewStage(nil), c.linkTo(from)
	err := link.Use(ctx, peer.TrafficFetch, func(conn *transport.Conn) error {
		if err := st.Reserve(ctx, length); err != nil {
			return err
		}
		return conn.Stream(ctx, wire.TypeGetChunk, [][]byte{request.Append(nil)}, func(body io.Reader, _ int) (bool, error) {
			return false, st.FillArrived(ctx, link.Counting(body), n, progress.Sums)
		})
	})
	if err != nil {
		st.Close()
		return nil, c.recordFailure(ctx, from, err)
	}
	c.FetchedBytes.Add(uint64(st.Len()))
	return st, nil
}
