package cluster

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// A chunk does not say which pool it belongs to. Where pools with different replicas share their
// room, a node therefore hands a chunk off only to the owners that it would have in all of those
// pools. The further copies are requested by the nodes that have the values' descriptors, which do
// know the pool. An owner then fetches the chunk from whoever has it.

// handoffChunk is a chunk to hand off, with the number of owners that should have it.
type handoffChunk struct {
	pool           *store.Pool
	id             wire.ChunkID
	size, replicas int
}

func (d handoffChunk) offered() peer.OfferedChunk {
	return peer.OfferedChunk{Pool: []byte(d.pool.Prefix()), ID: d.id, Size: uint32(d.size)}
}

// walkChunks visits the chunks that this node is to hand off.
func (c *Cluster) walkChunks(ctx context.Context, visit func(handoffChunk) error) error {
	err := c.store.ScanChunks(ctx, func(pool *store.Pool, id wire.ChunkID, size int) error {
		fewest, _ := c.replicas.around(pool)
		return visit(handoffChunk{pool, id, size, fewest})
	})
	if err != nil || !slices.ContainsFunc(c.replicas.pools, c.needsFurtherCopies) {
		return err
	}
	for _, chunk := range c.unsent.list() {
		if err := visit(chunk); err != nil {
			return err
		}
	}
	return c.store.Scan(ctx, func(key []byte, head *wire.Descriptor) error {
		k := c.store.Key(key)
		if head.Chunked == 0 || !c.needsFurtherCopies(k.Pool()) {
			return nil
		}
		return c.walkValue(ctx, k, visit)
	})
}

func (c *Cluster) needsFurtherCopies(pool *store.Pool) bool {
	fewest, _ := c.replicas.around(pool)
	return c.replicas.of(pool) > fewest
}

// walkValue visits a value's chunks, and copies those that this node lacks as an owner:
// no other node may have the descriptor that names them.
func (c *Cluster) walkValue(ctx context.Context, k store.Key, visit func(handoffChunk) error) error {
	e, err := c.store.Lookup(ctx, k, store.LookupOptions{Whole: true, NoPromote: true})
	if errors.Is(err, wire.CodeNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	pool := k.Pool()
	for i := range e.IDs.Len() {
		id, size, _ := e.Chunk(i)
		if id == (wire.ChunkID{}) { // it has not come from its origin yet
			continue
		}
		chunk := handoffChunk{pool, id, size, c.replicas.of(pool)}
		if c.owns(c.View(), pool, id) && !pool.Chunk(id).Disk {
			step, cancel := context.WithTimeout(ctx, c.opts.RequestTimeout+c.repairTime(size))
			err = c.copyChunk(step, nil, chunk.offered())
			cancel()
		}
		if err == nil {
			err = visit(chunk)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// repairTime returns how long a copy may wait for the repair rate, if all members hand off at once.
func (c *Cluster) repairTime(size int) time.Duration {
	return time.Duration(float64(size*2*c.View().Size()) / float64(c.opts.RepairRate) * float64(time.Second))
}

// maxUnsent bounds unsentChunks. More failures than that mean that a member has failed,
// and then all nodes start a handoff.
const maxUnsent = 1024

// unsentChunks has the latest chunks that a put could not send to one of their owners.
type unsentChunks struct {
	mu     sync.Mutex
	chunks []handoffChunk
}

func (u *unsentChunks) add(chunk handoffChunk) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.chunks = append(u.chunks[max(len(u.chunks)+1-maxUnsent, 0):], chunk)
}

func (u *unsentChunks) list() []handoffChunk {
	u.mu.Lock()
	defer u.mu.Unlock()
	return slices.Clone(u.chunks)
}

// copyChunk is repair's fetch of a chunk. It asks the member that has offered it, if
// from is not nil, and then the chunk's other holders.
func (c *Cluster) copyChunk(ctx context.Context, from *replication.Peer, chunk peer.OfferedChunk) error {
	pool, ids, size := c.store.Pool(chunk.Pool), wire.IDs(chunk.ID[:]), int(chunk.Size)
	mode := replication.RepairMode(pool)
	// Every holder offers the chunk, and one copy is enough.
	if err := c.repairing.Lock(ctx, chunk.ID.Point()); err != nil {
		return err
	}
	defer c.repairing.Unlock(chunk.ID.Point())
	switch state := pool.Chunk(chunk.ID); {
	case state.Disk || state.Dirty: // a commit would count one more value as using it
		pool.SetUnowned(chunk.ID, false)
		return nil
	case state.Covers(0, size):
		_, err := pool.Commit(ctx, ids, mode) // it may be in memory only, as a reader's copy
		return err
	}
	if err := c.limiter.WaitN(ctx, size); err != nil {
		return err
	}
	st, err := c.fetchWhole(ctx, from, pool, store.Need{ID: chunk.ID, Size: size, Count: wire.Blocks(size)})
	if err == nil {
		c.RepairedBytes.Add(uint64(st.Len()))
		err = st.Store(ctx, mode)
		st.Close()
	}
	if err == nil {
		_, err = pool.Commit(ctx, ids, mode)
	}
	if errors.Is(err, wire.CodeNotFound) || errors.Is(err, wire.CodeTooLarge) {
		return nil // evicted since it was offered, or never to fit here
	}
	return err
}

// fetchWhole gives wire.CodeNotFound only if every member that it asks says so.
func (c *Cluster) fetchWhole(ctx context.Context, first *replication.Peer, pool *store.Pool, n store.Need) (*store.Stage, error) {
	sources, _ := c.holders(c.View(), pool, n.ID)
	if first != nil {
		sources = slices.Insert(slices.DeleteFunc(sources, func(p *replication.Peer) bool { return p.ID == first.ID }), 0, first)
	}
	var err error = wire.CodeNotFound
	for _, from := range sources {
		f := &fetch{from: from, link: c.linkTo(from)}
		c.runFetch(ctx, f, pool, n, true)
		if f.err == nil {
			return f.stage, nil
		}
		if !errors.Is(f.err, wire.CodeNotFound) {
			err = f.err
		}
	}
	return nil, err
}
