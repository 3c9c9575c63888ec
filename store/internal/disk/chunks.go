package disk

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/chunkdir"
	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/wire"
)

// syncBatch is how many chunk files are synced under one timeout.
const syncBatch = 16

// HasChunk returns the size of a chunk that is there. While the tier is down,
// none is.
func (s *Space) HasChunk(id wire.ChunkID) (size int, ok bool) {
	if s.Down() {
		return 0, false
	}
	return s.chunks.Has(id)
}

// UseChunk tells the policy of a use of a chunk. ReadSums and ReadBlocks do not.
func (s *Space) UseChunk(id wire.ChunkID) { s.chunks.Use(id) }

// RenewChunk makes a chunk as recent as a new one, without counting a use.
func (s *Space) RenewChunk(id wire.ChunkID) { s.chunks.Renew(id) }

// ExpectChunk says that a value which is being put has this chunk. It renews the chunk if
// that is here, and pins it against eviction until CommitChunks or AbandonChunk. A pinned
// chunk is evicted only if there is nothing else.
func (s *Space) ExpectChunk(id wire.ChunkID) {
	s.order.Expect(id)
	s.chunks.Renew(id)
}

// CommitChunks ends a put. Its chunks stay pinned until later puts have brought as many.
func (s *Space) CommitChunks(ids wire.IDs) { s.order.Commit(ids) }

// AbandonChunk says that no commit will follow ExpectChunk.
func (s *Space) AbandonChunk(id wire.ChunkID) { s.order.Abandon(id) }

// ChunkCommitted reports whether some value may have a chunk.
func (s *Space) ChunkCommitted(id wire.ChunkID) bool { return s.order.Committed(id) }

// CoolChunk makes a chunk the next to be evicted, unless several values may have it.
func (s *Space) CoolChunk(id wire.ChunkID) {
	s.order.Abandon(id)
	s.chunks.Cool(id)
}

// Chunks is a bounded step of a walk that starts and ends with a cursor of 0.
// visit runs under a lock, and must not call the space.
func (s *Space) Chunks(cursor uint64, visit func(id wire.ChunkID, size int)) (next uint64) {
	if s.Down() {
		return 0
	}
	return s.chunks.Walk(cursor, visit)
}

// WriteChunk makes room for a chunk and stores it, or renews it if it is there.
// The last block must be zero from the end of the chunk to the next 4 KiB.
func (s *Space) WriteChunk(ctx context.Context, id wire.ChunkID, size int, sums []byte, blocks []arena.Block) error {
	if err := checkShape(size, sums, 0, len(blocks)); err != nil {
		return err
	}
	if sums == nil || len(blocks) != wire.Blocks(size) || s.tier.opts.Hash.Sum(sums[:len(blocks)*wire.IDSize]) != id {
		return fmt.Errorf("chunk %v lacks blocks, or has the hashes of another", id)
	}
	need := s.chunkNeed(size)
	if need.disk > s.diskLimit {
		return ErrTooLarge
	}
	c := newChunk(id, size, sums, blocks)
	for {
		if err := s.tier.Health(); err != nil {
			return err
		}
		err := s.transfer(ctx, c, func() error { return s.chunks.Write(c, s.chunkIsNext) })
		if !errors.Is(err, accounting.ErrNoRoom) {
			return err
		}
		if err := s.makeRoom(ctx, &need); err != nil {
			return err
		}
	}
}

// ReadSums copies a chunk's verified block hashes into sums, up to its capacity,
// and returns the chunk's size.
func (s *Space) ReadSums(ctx context.Context, id wire.ChunkID, sums []byte) (int, error) {
	var size int
	var found []byte
	if err := s.do(ctx, func() (err error) { size, found, err = s.chunks.ReadSums(id); return err }); err != nil {
		return 0, err
	}
	if cap(sums) < len(found) {
		return 0, errors.New("the buffer is shorter than the chunk's hashes")
	}
	copy(sums[:len(found)], found)
	return size, nil
}

// ReadBlocks reads a chunk's blocks from first on, and verifies them. It returns the hashes of
// all of the chunk's blocks. A caller that has those passes them as known, which spares a read.
// After any error but ErrGone, the blocks are good only for releasing, because a hung disk
// may still write to them.
func (s *Space) ReadBlocks(ctx context.Context, id wire.ChunkID, size int, known []byte, first int, into []arena.Block) ([]byte, error) {
	if err := checkShape(size, known, first, len(into)); err != nil {
		return nil, err
	}
	c := newChunk(id, size, known, into)
	var sums []byte
	if err := s.transfer(ctx, c, func() (err error) { sums, err = s.chunks.ReadBlocks(c, first); return err }); err != nil {
		return nil, err
	}
	return sums, nil
}

func checkShape(size int, sums []byte, first, count int) error {
	if n := wire.Blocks(size); size < 1 || size > wire.ChunkSize || (sums != nil && len(sums) < n*wire.IDSize) || first < 0 || count < 1 || first+count > n {
		return fmt.Errorf("%d blocks from block %d, with %d bytes of hashes, are no part of a chunk of %d bytes", count, first, len(sums), size)
	}
	return nil
}

// newChunk copies the slices, because the caller may time out and reuse them while the
// transfer is still running.
func newChunk(id wire.ChunkID, size int, sums []byte, blocks []arena.Block) chunkdir.Chunk {
	return chunkdir.Chunk{ID: id, Size: size, Sums: slices.Clone(sums[:min(len(sums), wire.Blocks(size)*wire.IDSize)]), Blocks: slices.Clone(blocks)}
}

// transfer runs op with c's blocks pinned. It ignores a cancellation once it has begun: the
// pins of an abandoned operation keep memory that no budget counts, so only the timeout may
// abandon one.
func (s *Space) transfer(ctx context.Context, c chunkdir.Chunk, op func() error) error {
	if err := context.Cause(ctx); err != nil {
		return err
	}
	a := s.tier.opts.Arena
	for _, b := range c.Blocks {
		a.Pin(b)
	}
	unpin := func() { a.Release(c.Blocks...) }
	defer s.deliverDrops()
	return s.tier.io.runOr(context.WithoutCancel(ctx), func() error { defer unpin(); return op() }, unpin)
}

// SyncChunks makes chunks durable, and returns ErrGone if any is absent or corrupt.
func (s *Space) SyncChunks(ctx context.Context, ids wire.IDs) error {
	list := make([]wire.ChunkID, ids.Len())
	for i := range list {
		list[i] = ids.At(i)
	}
	return s.syncChunks(ctx, list, true)
}

// Recheck verifies a chunk's file and drops it if it is corrupt. A put calls it before it
// relies on that file instead of writing its own bytes. Unless always is set, the file is
// read only if another has proved corrupt since it was last verified.
func (s *Space) Recheck(ctx context.Context, id wire.ChunkID, always bool) error {
	if !s.Usable() || !s.chunks.MarkUnverified(id, always) {
		return nil
	}
	if err := s.syncChunks(ctx, []wire.ChunkID{id}, true); !errors.Is(err, ErrGone) {
		return err
	}
	return nil
}

func (s *Space) syncChunks(ctx context.Context, ids []wire.ChunkID, check bool) (gone error) {
	for batch := range slices.Chunk(ids, syncBatch) {
		if err := s.do(ctx, func() error { return s.chunks.Sync(batch, check) }); errors.Is(err, ErrGone) {
			gone = err
		} else if err != nil {
			return err
		}
	}
	return gone
}

// chunksOf returns the chunks that an encoded descriptor names.
func chunksOf(descriptor []byte) wire.IDs {
	var d wire.Descriptor
	if d.Parse(descriptor) != nil {
		return nil // the log takes any bytes, and these name no chunk
	}
	return d.IDs
}

// hasChunksOf reports whether any chunk that a descriptor names is here.
func (s *Space) hasChunksOf(descriptor []byte) bool {
	for ids, i := chunksOf(descriptor), 0; i < ids.Len(); i++ {
		if _, ok := s.chunks.Has(ids.At(i)); ok {
			return true
		}
	}
	return false
}
