package cluster

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// ChunkStatus is what the nodes that were asked have of one chunk.
type ChunkStatus struct {
	peer.Presence      // the most that any of them has
	Everywhere    bool // every live owner has it
	Unheard       bool // an owner has not answered
}

// OnChunks carries out op on this node's copies of the chunks and on their
// owners'. An owner that cannot be reached counts as having none.
func (c *Cluster) OnChunks(ctx context.Context, op peer.ChunkOp, pool *store.Pool, ids wire.IDs, mode wire.WriteMode) ([]ChunkStatus, error) {
	all := func([]ChunkStatus) bool { return false }
	// An operation that makes or keeps a copy goes only to as many owners as the pool has replicas.
	// All others go to every node that may have a copy.
	if op != peer.ChunksKeep && op != peer.ChunksCommit {
		return c.onChunks(ctx, op, pool, ids, mode, c.opts.Replicas, all)
	}
	replicas := c.replicas.of(pool)
	statuses, err := c.onChunks(ctx, op, pool, ids, mode, replicas, all)
	if err != nil || op == peer.ChunksKeep || replicas == c.opts.Replicas {
		return statuses, err
	}
	// The node that placed a chunk may have had more replicas in force, and so have sent it to a
	// later owner. Look there for the chunks that are missing.
	var missing wire.IDs
	var places []int
	for i, h := range statuses {
		if isMissing(h) {
			missing, places = missing.Add(ids.At(i)), append(places, i)
		}
	}
	further, err := c.onChunks(ctx, op, pool, missing, mode, c.opts.Replicas, all)
	for n, h := range further {
		statuses[places[n]] = h
	}
	return statuses, err
}

func isMissing(h ChunkStatus) bool { return h.Size() == 0 }

// FirstMissing returns the index of the first chunk that none of its owners has, or -1. It
// does not wait for a slow owner once each chunk has been found on another.
func (c *Cluster) FirstMissing(ctx context.Context, pool *store.Pool, ids wire.IDs) (int, error) {
	statuses, err := c.onChunks(ctx, peer.ChunksStat, pool, ids, wire.WriteMemory, c.opts.Replicas, func(list []ChunkStatus) bool { return !slices.ContainsFunc(list, isMissing) })
	first := slices.IndexFunc(statuses, isMissing)
	if first >= 0 && statuses[first].Unheard {
		c.countUnheardMiss(ids.At(first))
	}
	return first, err
}

// countUnheardMiss accounts for a miss of a chunk that an owner may well have.
func (c *Cluster) countUnheardMiss(id wire.ChunkID) {
	c.UnheardChunks.Add(1)
	c.unheardLog.Do(func() {
		c.log.Warn("a chunk counts as missing because one of its owners does not answer", "chunk", id)
	})
}

// LostWithNode reports whether a chunk is missing, and a node's failure may be why.
func (c *Cluster) LostWithNode(statuses []ChunkStatus) bool {
	const longUpload = 10 * time.Minute
	departed := c.LostMemberSince(time.Now().Add(-longUpload))
	return slices.ContainsFunc(statuses, func(h ChunkStatus) bool { return isMissing(h) && (h.Unheard || departed) })
}

// onChunks sends op to the first replicas owners of each chunk, in one request for each member. It
// returns early once enough is true of the answers so far.
func (c *Cluster) onChunks(ctx context.Context, op peer.ChunkOp, pool *store.Pool, ids wire.IDs, mode wire.WriteMode, replicas int, enough func([]ChunkStatus) bool) ([]ChunkStatus, error) {
	v, err := c.Current(ctx)
	if err != nil {
		return nil, err
	}
	mode = pool.Mode(mode)
	statuses, asked := make([]ChunkStatus, ids.Len()), map[*replication.Peer][]int{nil: nil}
	var owners []*replication.Peer
	for i := range statuses {
		point := ids.At(i).Point()
		statuses[i].Everywhere = true
		owners = v.FirstOwners(owners[:0], point, replicas)
		// An unowned copy here must not count as the chunk being present, because other nodes look
		// only at the owners. But the operations from ChunksCool on apply to unowned copies too.
		if v.AmongFirst(point, replicas) || op >= peer.ChunksCool {
			owners = append(owners, nil)
		}
		for _, p := range owners {
			asked[p] = append(asked[p], i)
		}
	}
	type answer struct {
		from     *replication.Peer
		presence []peer.Presence
		err      error
	}
	answers := make(chan answer, len(asked))
	ctx, cancel := context.WithCancel(ctx)
	var asking sync.WaitGroup
	defer asking.Wait()
	defer cancel()
	ask := func(p *replication.Peer) {
		request := &peer.Chunks{Op: op, HasChunk: wire.HasChunk{Mode: mode, Pool: []byte(pool.Prefix())}}
		for _, index := range asked[p] {
			request.IDs = request.IDs.Add(ids.At(index))
		}
		presence, err := c.askChunks(ctx, p, request)
		answers <- answer{p, presence, err}
	}
	for p := range asked {
		if p != nil {
			asking.Go(func() { ask(p) })
		}
	}
	ask(nil)
	for range asked {
		a := <-answers
		// In through mode every owner must have the chunk, so a refusal fails the operation.
		// Otherwise only this node's own failure does.
		if a.err != nil && (a.from == nil || (peer.Answered(a.err) && mode == wire.WriteThrough)) {
			return nil, a.err
		}
		if a.err != nil {
			for _, index := range asked[a.from] {
				statuses[index].Unheard = true
			}
		}
		for n, presence := range a.presence {
			h := &statuses[asked[a.from][n]]
			h.Presence, h.Everywhere = max(h.Presence, presence), h.Everywhere && presence != 0
		}
		if enough(statuses) {
			return statuses, nil
		}
	}
	if ctx.Err() != nil {
		return nil, replication.Unavailable("asking the chunks' owners", context.Cause(ctx))
	}
	return statuses, nil
}

// askChunks makes a request of m, or of this node if m is nil.
func (c *Cluster) askChunks(ctx context.Context, m *replication.Peer, r *peer.Chunks) ([]peer.Presence, error) {
	if m == nil {
		return c.onOwnChunks(ctx, r)
	}
	traffic := peer.TrafficQuick
	if r.Op == peer.ChunksAwaitPushes {
		traffic = peer.TrafficAwait
	}
	reply, err := c.call(ctx, m, traffic, peer.TypeChunks, r.Append(nil))
	// Try once more, because the connection may only have been reset, or the route to the member
	// may have changed.
	if err != nil && !peer.Answered(err) && ctx.Err() == nil && c.View().Peer(m.ID) != nil {
		reply, err = c.call(ctx, m, traffic, peer.TypeChunks, r.Append(nil))
	}
	if err != nil {
		return nil, err
	}
	return peer.ParsePresence(reply, r.IDs.Len())
}

func (c *Cluster) handleChunks(ctx context.Context, payload []byte) ([]byte, error) {
	var r peer.Chunks
	if err := r.Parse(payload); err != nil {
		return nil, err
	}
	presence, err := c.onOwnChunks(ctx, &r)
	return peer.AppendPresence(nil, presence), err
}

func (c *Cluster) onOwnChunks(ctx context.Context, r *peer.Chunks) (presence []peer.Presence, err error) {
	pool := c.store.Pool(r.Pool)
	presence = make([]peer.Presence, r.IDs.Len())
	var sizes []int32
	switch r.Op {
	case peer.ChunksStat:
		for i := range presence {
			if state := pool.Chunk(r.IDs.At(i)); state.Covers(0, state.Size) {
				presence[i] = peer.Presence(state.Size) | peer.Presence(peer.Flag(state.Dirty))*peer.PresenceDirty
			}
		}
	case peer.ChunksKeep:
		sizes, err = pool.Keep(ctx, r.IDs, r.Mode)
	case peer.ChunksCommit:
		sizes, err = pool.Commit(ctx, r.IDs, r.Mode)
	case peer.ChunksCool:
		pool.Cool(r.IDs)
	case peer.ChunksCoolUncommitted:
		pool.CoolUncommitted(r.IDs)
	case peer.ChunksDemote:
		err = pool.Demote(ctx, r.IDs)
	case peer.ChunksRelease:
		pool.Release(r.IDs)
	case peer.ChunksAwaitPushes:
		err = c.AwaitPushes(ctx)
	case peer.ChunksUploaded:
		for i := range presence {
			presence[i] = peer.Presence(peer.Flag(c.uploads.has(upload{pool.Index(), r.IDs.At(i)})))
		}
	case peer.DescriptorDemote:
		err = wire.CheckKey(r.Pool)
		if err == nil {
			err = c.store.Demote(ctx, c.store.Key(r.Pool))
		}
	}
	for i, size := range sizes {
		presence[i] = peer.Presence(size)
	}
	return presence, err
}

// Demote moves a value out of the memory of every node, including those with unowned copies. It
// first waits for all pending pushes, which would otherwise bring a chunk back into an owner's
// memory.
func (c *Cluster) Demote(ctx context.Context, k store.Key, d *wire.Descriptor) error {
	v, err := c.Current(ctx)
	if err != nil {
		return err
	}
	steps := []*peer.Chunks{
		{Op: peer.ChunksAwaitPushes},
		{Op: peer.ChunksDemote, HasChunk: wire.HasChunk{Pool: k.Bytes(), IDs: d.IDs}},
		{Op: peer.DescriptorDemote, HasChunk: wire.HasChunk{Pool: k.Bytes()}},
	}
	if len(d.IDs) == 0 {
		steps = steps[2:]
	}
	for _, step := range steps {
		errs := inParallel(append(slices.Clone(v.Peers()), nil), func(_ int, m *replication.Peer) error {
			_, err := c.askChunks(ctx, m, step)
			if m != nil && !peer.Answered(err) && ctx.Err() == nil {
				return nil // a node that is down has nothing in memory
			}
			return err
		})
		if err := cmp.Or(errs...); err != nil {
			return err
		}
	}
	return nil
}
