package cluster

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

const (
	pushWorkers = 3
	// pushBacklog is how many chunks may wait for their second copy before
	// writers are slowed down.
	pushBacklog = 16
)

// pushQueue has the pushes that are pending. A push copies a newly stored chunk to the owners that
// do not have it yet.
type pushQueue struct {
	queue chan push
	open  inflight
	count atomic.Int64 // of those open
}

func (q *pushQueue) init() { q.queue = make(chan push, pushBacklog) }

func (q *pushQueue) enter() *generation {
	q.count.Add(1)
	return q.open.enter()
}

func (q *pushQueue) exit(ticket *generation) {
	q.open.exit(ticket)
	q.count.Add(-1)
}

type push struct {
	pool   *store.Pool
	id     wire.ChunkID
	size   int
	mode   wire.WriteMode
	sent   []*replication.Peer // the other owners that have it already
	ticket *generation
}

// Place stores a staged chunk, closes the stage, and returns once an owner has
// the chunk, or in through mode every live owner. The rest get it afterwards.
func (c *Cluster) Place(ctx context.Context, pool *store.Pool, st *store.Stage, mode wire.WriteMode) error {
	defer st.Close()
	c.awaitSettings(ctx)
	v, err := c.Current(ctx)
	if err != nil {
		return err
	}
	p := push{pool: pool, id: st.ID(), size: st.Len(), mode: pool.Mode(mode)}
	owned := c.owns(v, pool, p.id)
	// The chunk is sent from the stage, where nothing can evict it. The peer charges it to a later
	// class of its budget than this stage is in, so two nodes that send to each other cannot
	// deadlock.
	if !owned {
		// Sending to the other owners can be left for later only if this node can pin an unowned
		// copy meanwhile, without evicting anything of its own.
		later := p.mode != wire.WriteThrough && len(c.owners(v, pool, p.id)) > 1 && st.PinUnowned()
		p.sent, err = c.placeNow(ctx, p, st, !later)
		if err != nil {
			pool.Release(p.id[:])
			return err
		}
		if !later && len(p.sent) > 0 {
			st.CacheUnowned()
		}
		owned = len(p.sent) == 0 // the others have gone meanwhile
	} else if p.mode == wire.WriteThrough {
		p.sent, err = c.placeNow(ctx, p, st, true)
	}
	if err == nil && owned {
		err = st.Store(ctx, p.mode)
	}
	st.Close()
	if err != nil {
		return err
	}
	// The view is read after the chunk is stored. So a member that joins later gets the chunk by
	// handoff, and one that joined earlier is in this view.
	if c.View().Alone() {
		return nil
	}
	p.ticket = c.pushes.enter()
	select {
	case c.pushes.queue <- p:
		return nil
	case <-ctx.Done():
		c.pushes.exit(p.ticket)
		return replication.Unavailable("waiting for earlier chunks to be replicated", context.Cause(ctx))
	}
}

// AwaitPushes waits until the chunks placed here so far have been sent to all owners.
func (c *Cluster) AwaitPushes(ctx context.Context) error {
	if err := c.pushes.open.wait(ctx); err != nil {
		return replication.Unavailable("waiting for chunks to be replicated", err)
	}
	return nil
}

// placeNow sends a chunk to one of its other owners or to all, and returns those.
func (c *Cluster) placeNow(ctx context.Context, p push, st *store.Stage, all bool) ([]*replication.Peer, error) {
	for {
		v, err := c.Current(ctx)
		if err != nil {
			return nil, err
		}
		owners := c.owners(v, p.pool, p.id)
		if !all {
			owners = owners[:min(len(owners), 1)]
		}
		errs := inParallel(owners, func(_ int, m *replication.Peer) error { return c.send(ctx, m, p, st) })
		err = errors.Join(errs...)
		// Only through mode needs every owner. One that was missed is tried again later.
		if first := slices.Index(errs, nil); err != nil && first >= 0 && p.mode != wire.WriteThrough {
			return owners[first : first+1], nil
		}
		switch {
		case err == nil:
			return owners, nil
		case peer.Answered(err) && c.View().Digest() == v.Digest():
			return nil, err
		case pause(ctx, v) != nil:
			return nil, replication.Unavailable("sending a chunk to its owner", err)
		}
	}
}

// send gives m a copy of a chunk, unless it has one. The copy stays pinned there until its value is
// committed. The bytes come from st, or from the pool if st is nil.
func (c *Cluster) send(ctx context.Context, m *replication.Peer, p push, st *store.Stage) error {
	presence, err := c.askChunks(ctx, m, p.request(peer.ChunksKeep))
	if err != nil || presence[0] != 0 {
		return err
	}
	put := func(data [][]byte) error {
		head := wire.PutChunk{ID: p.id, Mode: p.mode, Local: true, Pool: []byte(p.pool.Prefix())}
		_, err := c.call(ctx, m, peer.TrafficPush, wire.TypePutChunk, append([][]byte{head.Append(nil)}, data...)...)
		for _, part := range data {
			c.PushedBytes.Add(uint64(len(part)))
		}
		return err
	}
	if st != nil {
		return put(st.Slices())
	}
	return p.pool.Lend(ctx, p.id, put)
}

func (p *push) request(op peer.ChunkOp) *peer.Chunks {
	return &peer.Chunks{Op: op, HasChunk: wire.HasChunk{Mode: p.mode, Pool: []byte(p.pool.Prefix()), IDs: p.id[:]}}
}

func (c *Cluster) pushLoop() {
	for {
		select {
		case p := <-c.pushes.queue:
			c.finishPush(p)
			c.pushes.exit(p.ticket)
		case <-c.ctx.Done():
			return
		}
	}
}

// finishPush sends a chunk to the owners that lack it. An owner that it fails to reach gets the
// chunk by handoff.
func (c *Cluster) finishPush(p push) {
	ctx, cancel := context.WithTimeout(c.ctx, c.opts.RequestTimeout)
	defer cancel()
	v := c.View()
	p.mode = min(p.mode, wire.WriteBack)
	for _, m := range c.owners(v, p.pool, p.id) {
		if slices.ContainsFunc(p.sent, func(sent *replication.Peer) bool { return sent.ID == m.ID }) {
			continue
		}
		err := c.send(ctx, m, p, nil)
		if err == nil { // unpin it, because the value's commit may have passed already
			_, err = c.askChunks(ctx, m, p.request(peer.ChunksRelease))
		}
		if err != nil && !errors.Is(err, wire.CodeNotFound) && !errors.Is(err, wire.CodeTooLarge) {
			c.unsent.add(handoffChunk{p.pool, p.id, p.size, c.replicas.of(p.pool)})
			c.HandOffTo(m.ID)
		}
	}
	if !c.owns(v, p.pool, p.id) {
		p.pool.Release(p.id[:]) // this copy was only in transit
	}
}
