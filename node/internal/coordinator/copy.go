package coordinator

import (
	"context"

	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Shareable reports whether Share can copy a range of the value that head describes to a pool:
// the range must be whole chunks of that very pool, and perhaps the tail.
func (c *Coordinator) Shareable(k store.Key, head *wire.Descriptor, span wire.Range, to *store.Pool) bool {
	end := span.Offset + span.Length
	return k.Pool() == to && !c.HasOrigin(to) &&
		span.Offset%wire.ChunkSize == 0 && span.Offset <= head.Chunked &&
		(end == head.Size || (end%wire.ChunkSize == 0 && end <= head.Chunked))
}

// Share returns a descriptor for a copy of a Shareable range, which uses the same chunks. It fails with
// wire.CodeConflict if the value has been replaced, and with wire.CodeNotFound if a chunk is gone.
func (c *Coordinator) Share(ctx context.Context, reservation *governor.Reservation, k store.Key, head *wire.Descriptor, span wire.Range) (*wire.Descriptor, error) {
	if err := reservation.Await(ctx, int(descriptorCost(span.Length))+c.Footprint(head.HeadBytes()+wire.BlockSize)); err != nil {
		return nil, err
	}
	d := &wire.Descriptor{Size: span.Length}
	// The descriptor of a large value comes in excerpts.
	for d.Chunked+uint64(len(d.Tail)) < d.Size {
		rest := wire.Range{Offset: span.Offset + d.Chunked, Length: d.Size - d.Chunked}
		e, err := c.lookup(ctx, k, store.LookupOptions{Range: rest, NoPromote: true}, head.Version)
		if err != nil {
			return nil, err
		}
		if !addExcerpt(d, e.Descriptor, span.Offset) {
			return nil, wire.Errorf(wire.CodeInternal, "the value's descriptor says nothing of the bytes from %d on", rest.Offset)
		}
	}
	return d, c.pinChunks(ctx, k.Pool(), d.IDs)
}

// addExcerpt extends d, a copy of a value from start on, and reports whether the excerpt had anything for it.
func addExcerpt(d, excerpt *wire.Descriptor, start uint64) (added bool) {
	if start+d.Chunked == excerpt.Chunked {
		d.Tail = excerpt.Tail
		return len(d.Tail) > 0
	}
	for d.Chunked < min(d.Size, excerpt.Chunked-start) {
		id, length, ok := excerpt.Chunk(int((start + d.Chunked) / wire.ChunkSize))
		if !ok {
			break
		}
		d.IDs, d.Chunked, added = d.IDs.Add(id), d.Chunked+uint64(length), true
	}
	return added
}

// pinChunks pins chunks until their commit, so that they stay even if the value that has them now is
// deleted first.
func (c *Coordinator) pinChunks(ctx context.Context, pool *store.Pool, ids wire.IDs) error {
	if len(ids) == 0 {
		return nil
	}
	ctx, cancel := c.stepContext(ctx)
	defer cancel()
	statuses, err := c.Cluster.OnChunks(ctx, peer.ChunksKeep, pool, ids, wire.WriteDefault)
	for i, h := range statuses {
		if h.Size() == 0 {
			return wire.Errorf(wire.CodeNotFound, "not found: the value's chunk %v has been evicted", ids.At(i))
		}
	}
	return err
}
