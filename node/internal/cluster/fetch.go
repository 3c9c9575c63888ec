package cluster

import (
	"context"
	"errors"
	"io"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Fetch gets blocks of a chunk from the first other owner that has them, and caches them unless
// noPromote is set. Fetches that cache the same chunk run one at a time. If an earlier one has
// cached the first block meanwhile, Fetch returns a nil stage and no error.
func (c *Cluster) Fetch(ctx context.Context, pool *store.Pool, n store.Need, noPromote bool) (*store.Stage, error) {
	v, point, from := c.View(), n.ID.Point(), n.First*wire.BlockSize
	owners, current := c.holders(v, pool, n.ID)
	c.PreferFast(owners[:current], time.Now())
	if len(owners) > 0 && !noPromote {
		if err := c.fetching.Lock(ctx, point); err != nil {
			return nil, replication.Unavailable("waiting for another read of the chunk", err)
		}
		defer c.fetching.Unlock(point)
		if pool.Chunk(n.ID).Covers(from, from+1) {
			return nil, nil
		}
	}
	st := c.fetchFromAny(ctx, owners, pool, n, noPromote)
	switch {
	case st != nil:
		c.FetchedBytes.Add(uint64(st.Len()))
		switch {
		case noPromote:
		case c.IsUnowned(pool, n.ID):
			st.CacheUnowned()
		default:
			st.Cache()
		}
		return st, nil
	case ctx.Err() != nil:
		return nil, replication.Unavailable("fetching a chunk", context.Cause(ctx))
	}
	return nil, wire.Errorf(wire.CodeNotFound, "not found: chunk %v is not in the cache", n.ID)
}

// fetch is one request for blocks.
type fetch struct {
	from  *replication.Peer
	link  *peer.Link
	again bool        // the member was asked before
	sent  atomic.Bool // it is waiting for the member, and not for memory on this node
	stage *store.Stage
	err   error
}

// fetchFromAny asks one owner after another, and returns nil if none has the blocks. It hedges: if
// nothing arrives from one owner for a while, it asks the next without giving up on the first.
func (c *Cluster) fetchFromAny(ctx context.Context, owners []*replication.Peer, pool *store.Pool, n store.Need, noPromote bool) *store.Stage {
	ctx, cancel := context.WithCancel(ctx)
	ended, running := make(chan *fetch), 0
	defer func() {
		cancel()
		for range running {
			if f := <-ended; f.err == nil {
				f.stage.Close()
			}
		}
	}()
	unheard := false
	var last *fetch
	var progress uint64
	var moved time.Time
	for next, hedge, distinct := 0, false, len(owners); ctx.Err() == nil; {
		if next < len(owners) && (running == 0 || hedge) {
			f := &fetch{from: owners[next], link: c.linkTo(owners[next]), again: next >= distinct}
			go func() {
				c.runFetch(ctx, f, pool, n, noPromote)
				ended <- f
			}()
			last, progress, moved = f, f.link.Received(), time.Now()
			next, running, hedge = next+1, running+1, false
		}
		if running == 0 {
			break
		}
		var hedgeTimer <-chan time.Time
		if next < distinct {
			hedgeTimer = time.After(c.HedgeDelay(owners[next], time.Now()))
		}
		select {
		case f := <-ended:
			running--
			if f.err == nil {
				return f.stage
			}
			// A member that did not answer is asked once more. It may be healthy, because a member
			// also closes the connection when it loses some other chunk in the middle of a frame.
			if !peer.Answered(f.err) && !f.again {
				owners = append(owners, f.from)
			}
			unheard = unheard || (!errors.Is(f.err, wire.CodeNotFound) && (f.again || peer.Answered(f.err)))
			hedge = f == last && next < distinct
		case now := <-hedgeTimer:
			// Other chunks that come from the member show that it is busy, and not slow.
			if received := last.link.Received(); received != progress || !last.sent.Load() {
				progress, moved = received, now
				continue
			}
			c.ObserveLatency(last.from, now.Sub(moved), now)
			hedge = c.MayHedge(now.Sub(moved))
		}
	}
	if unheard && ctx.Err() == nil {
		c.countUnheardMiss(n.ID)
	}
	return nil
}

func (c *Cluster) reserve(ctx context.Context, st *store.Stage, pool *store.Pool, n store.Need) error {
	if c.IsUnowned(pool, n.ID) {
		return st.ReserveUnowned(ctx, n)
	}
	return st.Reserve(ctx, n.Count*wire.BlockSize)
}

// runFetch carries out f. It sets either f.err, or f.stage to the needed blocks, checked against the
// chunk's ID.
func (c *Cluster) runFetch(ctx context.Context, f *fetch, pool *store.Pool, n store.Need, noPromote bool) {
	length := n.Count * wire.BlockSize
	request := wire.GetChunk{
		ID: n.ID, Offset: uint32(n.First * wire.BlockSize), Length: uint32(length),
		Hashes: true, Local: true, NoPromote: noPromote, Pool: []byte(pool.Prefix()),
	}
	st := pool.NewStage(nil)
	f.sent.Store(true) // the dial counts too
	err := f.link.Use(ctx, peer.TrafficFetch, func(conn *transport.Conn) error {
		f.sent.Store(false)
		if err := c.reserve(ctx, st, pool, n); err != nil {
			return err
		}
		f.sent.Store(true)
		return conn.Stream(ctx, wire.TypeGetChunk, [][]byte{request.Append(nil)}, func(body io.Reader, size int) (bool, error) {
			if size > length+4+wire.ChunkSize/wire.BlockSize*wire.IDSize {
				return false, errors.New("the reply is longer than what was asked for")
			}
			return false, st.FillPart(ctx, f.link.Counting(body), size, n.ID, n.First)
		})
	})
	f.stage, f.err = st, c.recordFailure(ctx, f.from, err)
	if f.err != nil {
		st.Close()
	}
}
