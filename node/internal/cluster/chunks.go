package cluster

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"slices"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Holding is what the nodes that were asked have of one chunk.
type Holding struct {
	peer.Held       // by the best of them
	Everywhere bool // every live owner has it
}

// OnChunks carries out op on this node's copies of the chunks and on their
// owners'. An owner that cannot be reached counts as having none.
func (c *Cluster) OnChunks(ctx context.Context, op peer.ChunkOp, pool *store.Pool, ids wire.IDs, mode wire.WriteMode) ([]Holding, error) {
	v, err := c.Current(ctx)
	if err != nil {
		return nil, err
	}
	mode = pool.Mode(mode)
	holdings, asked := make([]Holding, ids.Len()), map[*member][]int{}
	var here []int
	for i := range holdings {
		point := ids.At(i).Point()
		holdings[i].Everywhere = true
		for _, m := range v.owners(point, false) {
			asked[m] = append(asked[m], i)
		}
		// A reader's copy must not stand in for the owners', which others look for.
		if v.owns(point) || op >= peer.ChunksCool {
			here = append(here, i)
		}
	}
	members := append(slices.Collect(maps.Keys(asked)), nil)
	asked[nil] = here
	answers := make([][]peer.Held, len(members))
	errs := each(members, func(i int, m *member) (err error) {
		request := &peer.Chunks{Op: op, HasChunk: wire.HasChunk{Mode: mode, Pool: []byte(pool.Prefix())}}
		for _, index := range asked[m] {
			request.IDs = request.IDs.Add(ids.At(index))
		}
		answers[i], err = c.askChunks(ctx, m, request)
		return err
	})
	for i, m := range members {
		// Where the operation promises something of every copy, a refusal counts.
		if err := errs[i]; err != nil && (m == nil || (peer.Answered(err) && mode == wire.WriteThrough)) {
			return nil, err
		}
		for n, held := range answers[i] {
			h := &holdings[asked[m][n]]
			h.Held, h.Everywhere = max(h.Held, held), h.Everywhere && held != 0
		}
	}
	if ctx.Err() != nil {
		return nil, unavailable("asking the chunks' owners", context.Cause(ctx))
	}
	return holdings, nil
}

// askChunks makes a request of m, or of this node if m is nil.
func (c *Cluster) askChunks(ctx context.Context, m *member, r *peer.Chunks) ([]peer.Held, error) {
	if m == nil {
		return c.onOwnChunks(ctx, r)
	}
	lane := peer.LaneLeaf
	if r.Op == peer.ChunksSettle {
		lane = peer.LaneBarrier
	}
	reply, err := c.call(ctx, m, lane, peer.TypeChunks, r.Append(nil))
	if err != nil {
		return nil, err
	}
	return peer.ParseHeld(reply, r.IDs.Len())
}

func (c *Cluster) handleChunks(ctx context.Context, payload []byte) ([]byte, error) {
	var r peer.Chunks
	if err := r.Parse(payload); err != nil {
		return nil, err
	}
	held, err := c.onOwnChunks(ctx, &r)
	return peer.AppendHeld(nil, held), err
}

func (c *Cluster) onOwnChunks(ctx context.Context, r *peer.Chunks) (held []peer.Held, err error) {
	pool := c.store.Pool(r.Pool)
	held = make([]peer.Held, r.IDs.Len())
	var sizes []int32
	switch r.Op {
	case peer.ChunksGlance:
		for i := range held {
			if state := pool.Chunk(r.IDs.At(i)); state.Covers(0, state.Size) {
				held[i] = peer.Held(state.Size) | peer.Held(peer.Flag(state.Dirty))*peer.HeldDirty
			}
		}
	case peer.ChunksKeep:
		sizes, err = pool.Keep(ctx, r.IDs, r.Mode)
	case peer.ChunksCommit:
		sizes, err = pool.Commit(ctx, r.IDs, r.Mode)
	case peer.ChunksCool:
		pool.Cool(r.IDs)
	case peer.ChunksDemote:
		err = pool.Demote(ctx, r.IDs)
	case peer.ChunksRelease:
		pool.Release(r.IDs)
	case peer.ChunksSettle:
		err = c.Settle(ctx)
	case peer.DescriptorDemote:
		if err = wire.CheckKey(r.Pool); err == nil {
			err = c.store.Demote(ctx, c.store.Key(r.Pool))
		}
	}
	for i, size := range sizes {
		held[i] = peer.Held(size)
	}
	return held, err
}

// Demote moves a value out of the memory of every node: readers' copies count, and
// so do those that are still on their way to an owner.
func (c *Cluster) Demote(ctx context.Context, k store.Key, d *wire.Descriptor) error {
	v, err := c.Current(ctx)
	if err != nil {
		return err
	}
	steps := []*peer.Chunks{
		{Op: peer.ChunksSettle},
		{Op: peer.ChunksDemote, HasChunk: wire.HasChunk{Pool: k.Bytes(), IDs: d.IDs}},
		{Op: peer.DescriptorDemote, HasChunk: wire.HasChunk{Pool: k.Bytes()}},
	}
	if len(d.IDs) == 0 {
		steps = steps[2:]
	}
	for _, step := range steps {
		errs := each(append(v.everyPeer(), nil), func(_ int, m *member) error {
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

// Fetch brings blocks of a chunk from the first other owner that has them, and
// caches them unless noPromote is set. Misses of one chunk take turns, so a later
// one finds what an earlier one cached, and then gets no stage.
func (c *Cluster) Fetch(ctx context.Context, pool *store.Pool, n store.Need, noPromote bool) (st *store.Stage, err error) {
	owners, from := c.view.Load().owners(n.ID.Point(), true), n.First*wire.BlockSize
	if len(owners) > 0 && !noPromote {
		if err := c.copying.Lock(ctx, n.ID.Point()); err != nil {
			return nil, unavailable("waiting for another read of the chunk", err)
		}
		defer c.copying.Unlock(n.ID.Point())
		if pool.Chunk(n.ID).Covers(from, from+1) {
			return nil, nil
		}
	}
	// A connection also breaks when its peer loses another chunk in mid-frame, so
	// a member that was not heard is asked once more.
	for i, asked := 0, len(owners); i < len(owners) && ctx.Err() == nil; i++ {
		if st, err = c.fetchFrom(ctx, owners[i], pool, n, noPromote); err == nil {
			if c.FetchedBytes.Add(uint64(st.Len())); !noPromote {
				st.Cache()
			}
			return st, nil
		}
		if !peer.Answered(err) && i < asked {
			owners = append(owners, owners[i])
		}
	}
	if ctx.Err() != nil {
		return nil, unavailable("fetching a chunk", context.Cause(ctx))
	}
	return nil, wire.Errorf(wire.CodeNotFound, "not found: chunk %v is not in the cache", n.ID)
}

// fetchFrom returns a stage with the needed blocks, checked against the ID.
func (c *Cluster) fetchFrom(ctx context.Context, m *member, pool *store.Pool, n store.Need, noPromote bool) (*store.Stage, error) {
	conn, err := m.link.Conn(ctx, peer.LaneFetch)
	if err != nil {
		return nil, c.noteFailure(ctx, m, err)
	}
	length := n.Count * wire.BlockSize
	st := pool.NewStage(nil)
	if err = st.Reserve(ctx, length); err == nil {
		request := wire.GetChunk{
			ID: n.ID, Offset: uint32(n.First * wire.BlockSize), Length: uint32(length),
			Hashes: true, Local: true, NoPromote: noPromote, Pool: []byte(pool.Prefix()),
		}
		err = conn.Stream(ctx, wire.TypeGetChunk, [][]byte{request.Append(nil)}, func(body io.Reader, size int) (bool, error) {
			if size > length+4+wire.ChunkSize/wire.BlockSize*wire.IDSize {
				return false, errors.New("the reply is longer than what was asked for")
			}
			return false, st.FillPart(ctx, body, size, n.ID, n.First)
		})
		err = c.noteFailure(ctx, m, err)
	}
	if err != nil {
		st.Close()
		return nil, err
	}
	return st, nil
}
