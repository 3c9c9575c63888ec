package coordinator

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// extend returns the descriptor of old with w's value appended. The descriptor has no version yet.
// The addition goes into the tail while that has room. Otherwise extend cuts new chunks from the
// old value's last chunk (if that is short), its tail and the addition.
func (c *Coordinator) extend(ctx context.Context, k store.Key, old *wire.Descriptor, w *peer.Write) (*wire.Descriptor, error) {
	added, next := w.Descriptor, *old
	next.Version, next.Size = 0, old.Size+added.Size
	next.Fresh, next.Alias, next.Validator = 0, 0, nil // the pool may once have had an origin
	if err := c.checkSize(k.Pool(), next.Size); err != nil {
		return nil, err
	}
	if next.Size-old.Chunked <= wire.BlockSize && added.Chunked == 0 {
		next.Tail = slices.Concat(old.Tail, added.Tail)
		return &next, nil
	}
	kept := int(old.Chunked / wire.ChunkSize)
	start := uint64(kept) * wire.ChunkSize
	// The readers do not promote, because the chunks that they read are about to be replaced.
	before, after := c.reader(k, store.Entry{Descriptor: old}, true), c.reader(k, store.Entry{Descriptor: added}, true)
	defer Value{Reader: before}.Release()
	defer Value{Reader: after}.Release()
	if err := before.Select(wire.Range{Offset: start}); err != nil {
		return nil, err
	}
	ids, err := c.storeAsChunks(ctx, k.Pool(), io.MultiReader(before.Stream(ctx), after.Stream(ctx)), next.Size-start, w.Mode)
	switch {
	case errors.Is(err, wire.CodeNotFound) && before.Remaining().Length > 0:
		return nil, wire.Errorf(wire.CodeConflict, "cannot append: the value's last chunk has been evicted; delete the value or put it anew")
	case errors.Is(err, wire.CodeNotFound):
		return nil, wire.Errorf(wire.CodeTooLarge, "cannot append: the addition does not fit, as part of it was evicted for the rest")
	case err != nil:
		return nil, err
	}
	next.Chunked, next.Tail = next.Size, nil
	next.First, next.IDs = kept, ids
	// Every owner has the bytes that the new chunks replace, so every owner must get the new chunks
	// before the old ones are cooled. Also, a copy that arrived after the next append had replaced
	// it would be written to the disk for nothing.
	if err := c.Cluster.AwaitPushes(ctx); err != nil {
		return nil, err
	}
	if err := c.commit(ctx, k.Pool(), &next, w.Mode); err != nil {
		return nil, err
	}
	next.First, next.IDs = 0, slices.Concat(old.IDs[:kept*wire.IDSize], ids)
	if start != old.Size { // else the addition's chunks are the new ones
		c.cool(ctx, peer.ChunksCool, k.Pool(), added.IDs)
	}
	return &next, nil
}

// storeAsChunks stores size bytes of r as chunks, and returns their IDs. The chunks are not committed.
func (c *Coordinator) storeAsChunks(ctx context.Context, pool *store.Pool, r io.Reader, size uint64, mode wire.WriteMode) (ids wire.IDs, err error) {
	st := pool.NewStage(nil)
	defer st.Close()
	for size > 0 {
		length := int(min(size, wire.ChunkSize))
		if err := st.Fill(ctx, r, length); err != nil {
			return nil, err
		}
		if st.Len() < length {
			return nil, io.ErrUnexpectedEOF
		}
		ids, size = ids.Add(st.ID()), size-uint64(length)
		if err := c.PutChunk(ctx, pool, st, mode, false); err != nil {
			return nil, err
		}
	}
	return ids, nil
}
