package store

import (
	"context"
	"errors"

	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// A chunk is not always stored under the pool that asks for it: the pools may have
// changed since, or the peer that sent it may have other pools. Its ID names its
// content, so a pool reads it wherever it is, and then adopts it: takes it under
// its own budgets.

// findOnDisk returns a space that has the chunk, the pool's own if it can, or nil.
func (p *Pool) findOnDisk(id wire.ChunkID) (holder *disk.Space, size int) {
	if p.disk() == nil {
		return nil, 0
	}
	return p.disk().FindChunk(id)
}

// readDisk calls read with a space that has the chunk, and again if the chunk
// has moved to another meanwhile.
func (p *Pool) readDisk(ctx context.Context, id wire.ChunkID, read func(*disk.Space) error) error {
	for range len(p.store.spaces) + 1 {
		holder, _ := p.findOnDisk(id)
		if holder == nil {
			break
		}
		switch err := read(holder); {
		case err == nil:
			return nil
		case !errors.Is(err, disk.ErrGone):
			return p.store.missFor(ctx, err)
		}
	}
	return errChunkGone(id)
}

// findInMemory returns another pool whose memory has all of the chunk, or nil.
// If there is one and sums is not nil, the blocks' hashes are copied into it.
func (p *Pool) findInMemory(id wire.ChunkID, sums []byte) (*Pool, memory.Presence) {
	for _, other := range p.store.pools {
		if other.partition == p.partition && other.space == p.space {
			continue
		}
		c := other.chunk(id, 0)
		if m := other.chunkShard(c).Presence(c, sums); isWhole(m) {
			return other, m
		}
	}
	return nil, memory.Presence{}
}

func isWhole(m memory.Presence) bool {
	return ChunkState{Size: m.Size, Memory: m.Blocks}.Covers(0, m.Size)
}

// pinElsewhere pins all of a chunk in another pool's memory, as a part for p.
func (p *Pool) pinElsewhere(id wire.ChunkID) (part memory.Part, ok bool) {
	other, _ := p.findInMemory(id, nil)
	if other == nil {
		return part, false
	}
	c := other.chunk(id, 0)
	part, ok = other.chunkShard(c).PinWhole(c)
	part.Space = p.space
	return part, ok
}

// adoptForWrite takes in a chunk that a value written in the given mode is about
// to use, unless the pool has it already.
func (p *Pool) adoptForWrite(ctx context.Context, id wire.ChunkID, mode wire.WriteMode) error {
	c := p.chunk(id, 0)
	if len(p.store.pools) == 1 || p.onDisk(id) > 0 || isWhole(p.chunkShard(c).Presence(c, nil)) {
		return nil
	}
	part, ok := p.pinElsewhere(id)
	defer part.Release(p.store.arena)
	if ok {
		return p.storeChunk(ctx, &part, new(reservation), mode)
	}
	if p.toDisk(mode) {
		p.adoptOnDisk(ctx, id)
	}
	return nil
}

// adoptOnDisk fails no request: a read is served from the other space, and a
// write finds the chunk missing.
func (p *Pool) adoptOnDisk(ctx context.Context, id wire.ChunkID) {
	if err := p.disk().AdoptChunk(ctx, id); err != nil {
		p.store.opts.Logger.Debug("a chunk stays in another pool's part of the disk", "pool", p.prefix, "chunk", id, "error", err)
	}
}

// pinFromOtherPool pins q's window in another pool's memory, if that has the chunk.
func (r *Reader) pinFromOtherPool(q *request) {
	p := r.pool
	part, ok := p.pinElsewhere(q.ID)
	defer part.Release(p.store.arena)
	if !ok || part.Size != q.Size {
		return
	}
	r.pinPart(&part, q)
	if !r.noPromote {
		p.cacheChunk(part, memory.Arrival{From: q.from})
	}
}
