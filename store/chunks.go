package store

import (
	"context"
	"errors"
	"time"

	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// uploadTimeout is how long the store waits for the next step of an upload. A chunk that only
// memory has stays pinned this long for its commit, and an admitted upload keeps its slot this long
// without a request.
const uploadTimeout = time.Minute

const maxSums = wire.ChunkSize / wire.BlockSize * wire.IDSize

func (p *Pool) chunk(id wire.ChunkID, size int) memory.Chunk {
	return memory.Chunk{ID: id, Size: size, Space: p.space}
}

func (p *Pool) chunkShard(c memory.Chunk) *memory.Shard { return p.partition.shard(c.Hash()) }

func (p *Pool) onDisk(id wire.ChunkID) (size int) {
	if sp := p.disk(); sp != nil {
		size, _ = sp.HasChunk(id)
	}
	return size
}

// ChunkState is what a pool has of a chunk.
type ChunkState struct {
	Size   int    // 0 if it has nothing
	Memory uint64 // a bit for each block that is in memory
	Dirty  bool
	Disk   bool
}

// Covers reports whether the chunk's bytes [from, to) are there.
func (c ChunkState) Covers(from, to int) bool {
	need := ^uint64(0) >> (64 - wire.Blocks(to)) &^ (1<<(from/wire.BlockSize) - 1)
	return c.Size > 0 && (c.Disk || c.Memory&need == need)
}

// Chunk looks a chunk up without counting a use. A pool can read the chunks of other pools, so
// those count too.
func (p *Pool) Chunk(id wire.ChunkID) ChunkState {
	// Memory comes first, because chunks move from there to the disk.
	m := p.inMemory(id, nil)
	_, size := p.findOnDisk(id)
	return ChunkState{Size: max(m.Size, size), Memory: m.Blocks, Dirty: m.Dirty, Disk: size > 0}
}

// inMemory returns what the pool's memory has of a chunk. If that is not all of it, and another
// pool's memory has all of it, it returns that instead.
func (p *Pool) inMemory(id wire.ChunkID, sums []byte) memory.Presence {
	c := p.chunk(id, 0)
	own := p.chunkShard(c).Presence(c, sums)
	if isWhole(own) {
		return own
	}
	if other, m := p.findInMemory(id, sums); other != nil {
		return m
	}
	return own
}

// Sums returns the length of a chunk and its blocks' hashes.
func (p *Pool) Sums(ctx context.Context, id wire.ChunkID) (size int, sums []byte, err error) {
	sums = make([]byte, maxSums)
	size = p.inMemory(id, sums).Size
	if size == 0 {
		err = p.readDisk(ctx, id, func(sp *disk.Space) (err error) {
			size, err = sp.ReadSums(ctx, id, sums)
			return err
		})
	}
	if err != nil {
		return 0, nil, err
	}
	return size, sums[:wire.Blocks(size)*wire.IDSize], nil
}

func errChunkGone(id wire.ChunkID) error {
	return wire.Errorf(wire.CodeNotFound, "not found: chunk %v is not in the cache", id)
}

// intent returns how a chunk is to be kept for a value written in the given mode.
func (p *Pool) intent(id wire.ChunkID, mode wire.WriteMode) (in memory.Intent, sizeOnDisk int) {
	sizeOnDisk = p.onDisk(id)
	if sizeOnDisk > 0 {
		return in, sizeOnDisk
	}
	return memory.Intent{Dirty: p.toDisk(mode), PinUntil: p.store.uptime() + uploadTimeout}, 0
}

// Keep tells the pool that a value written in the given mode is about to use
// these chunks. It returns their lengths, 0 for each that is not all there.
func (p *Pool) Keep(ctx context.Context, ids wire.IDs, mode wire.WriteMode) ([]int32, error) {
	for i := range ids.Len() {
		if err := p.adoptForWrite(ctx, ids.At(i), mode); err != nil {
			return nil, err
		}
		if err := p.recheck(ctx, ids.At(i), mode); err != nil {
			return nil, err
		}
	}
	return p.keep(ctx, ids, mode, false)
}

// recheck has the disk verify its copy of a chunk that is being put again, so that the put replaces
// a damaged file. Only a put in through mode fails if the check does. In other modes the tier
// reports its own failures.
func (p *Pool) recheck(ctx context.Context, id wire.ChunkID, mode wire.WriteMode) error {
	if !p.toDisk(mode) {
		return nil
	}
	if err := p.disk().Recheck(ctx, id, p.mustSync(mode)); err != nil && p.mustSync(mode) {
		return unavailable("checking a chunk on the disk", err)
	}
	return nil
}

// Commit is Keep for a value whose descriptor is written next. In through mode
// the chunks are on the disk when it returns.
func (p *Pool) Commit(ctx context.Context, ids wire.IDs, mode wire.WriteMode) ([]int32, error) {
	for i := range ids.Len() {
		if err := p.adoptForWrite(ctx, ids.At(i), mode); err != nil {
			return nil, err
		}
	}
	sizes, err := p.keep(ctx, ids, mode, true)
	if err != nil || !p.mustSync(mode) {
		return sizes, err
	}
	// A file that proves corrupt is dropped, and the next round writes it again.
	for round := 0; ; round++ {
		corrupt := p.store.tier.Counters().Corruptions
		present, err := p.persistAll(ctx, ids, sizes)
		if err != nil {
			return nil, err
		}
		switch err := p.disk().SyncChunks(ctx, present); {
		case err == nil:
			return sizes, nil
		case !errors.Is(err, disk.ErrGone):
			return nil, unavailable("syncing the disk", err)
		case p.store.tier.Counters().Corruptions == corrupt || round > len(sizes):
			return nil, wire.Errorf(wire.CodeTooLarge, "the value does not fit on the disk: its first chunks were evicted for its last")
		}
	}
}

// persistAll returns the chunks that the disk has now, and clears the others' sizes.
func (p *Pool) persistAll(ctx context.Context, ids wire.IDs, sizes []int32) (present wire.IDs, _ error) {
	for i := range sizes {
		if sizes[i] == 0 {
			continue
		}
		switch err := p.persist(ctx, ids.At(i)); {
		case errors.Is(err, wire.CodeNotFound):
			sizes[i] = 0
		case err != nil:
			return nil, err
		default:
			present = present.Add(ids.At(i))
		}
	}
	return present, nil
}

func (p *Pool) keep(ctx context.Context, ids wire.IDs, mode wire.WriteMode, commit bool) ([]int32, error) {
	sizes := make([]int32, ids.Len())
	for i := range sizes {
		c := p.chunk(ids.At(i), 0)
		p.expectOnDisk(c.ID, mode)
		_, err := whileBusy(ctx, p.chunkShard(c), func() memory.Status {
			in, onDisk := p.intent(c.ID, mode)
			in.Commit = commit
			size, status := p.chunkShard(c).KeepChunk(c, in)
			if size == 0 && onDisk == 0 {
				onDisk = p.onDisk(c.ID) // it may have been written and evicted in between
			}
			sizes[i] = int32(max(size, onDisk))
			return status
		})
		if err != nil {
			return nil, err
		}
	}
	if sp := p.disk(); sp != nil && commit {
		sp.CommitChunks(ids)
	}
	return sizes, nil
}

// persist writes a chunk from memory to the disk, unless it is there already.
func (p *Pool) persist(ctx context.Context, id wire.ChunkID) error {
	c := p.chunk(id, 0)
	part, ok := p.chunkShard(c).PinWhole(c)
	defer part.Release(p.store.arena)
	switch {
	case p.onDisk(id) > 0:
		return nil
	case !ok:
		return errChunkGone(id)
	}
	return p.writeChunk(ctx, &part)
}

func (p *Pool) writeChunk(ctx context.Context, part *memory.Part) error {
	switch err := p.disk().WriteChunk(ctx, part.ID, part.Size, part.Sums, part.Blocks); {
	case errors.Is(err, disk.ErrTooLarge):
		return wire.Errorf(wire.CodeTooLarge, "a chunk of %d bytes does not fit on the pool's disk", part.Size)
	case err != nil:
		return unavailable("writing to the disk", err)
	}
	return nil
}

// Release unpins chunks that were kept for a commit. Unlike Commit, it does not count one more
// value as using them.
func (p *Pool) Release(ids wire.IDs) {
	for i := range ids.Len() {
		c := p.chunk(ids.At(i), 0)
		p.chunkShard(c).ReleaseChunk(c)
		if sp := p.disk(); sp != nil {
			sp.AbandonChunk(c.ID)
		}
	}
}

// Cool makes chunks the first to be evicted from both tiers. Those that no other value
// uses leave memory once nobody reads them.
func (p *Pool) Cool(ids wire.IDs) {
	var inMemory int64
	for i := range ids.Len() {
		c := p.chunk(ids.At(i), 0)
		inMemory += p.chunkShard(c).CoolChunk(c)
		if sp := p.disk(); sp != nil {
			sp.CoolChunk(c.ID)
		}
	}
	if inMemory > 0 {
		p.addReplaced(ids, inMemory)
	}
}

// CoolUncommitted is Cool for chunks that the caller has put and will not commit. It skips the
// chunks that any committed value uses.
//
// Node only.
func (p *Pool) CoolUncommitted(ids wire.IDs) {
	var unused wire.IDs
	for i := range ids.Len() {
		c, sp := p.chunk(ids.At(i), 0), p.disk()
		if !p.chunkShard(c).Presence(c, nil).Committed && (sp == nil || !sp.ChunkCommitted(c.ID)) {
			unused = unused.Add(c.ID)
		}
	}
	p.Cool(unused)
}

// Demote moves chunks out of memory, after making sure that the disk has the
// whole ones. Without a disk tier it only cools them: other values may use them.
func (p *Pool) Demote(ctx context.Context, ids wire.IDs) error {
	if p.disk() == nil {
		p.Cool(ids)
		return nil
	}
	for i := range ids.Len() {
		c := p.chunk(ids.At(i), 0)
		if err := p.persist(ctx, c.ID); err != nil && !errors.Is(err, wire.CodeNotFound) {
			return err
		}
		p.chunkShard(c).DropChunk(c)
	}
	return nil
}

// Lend calls use with all of a chunk's bytes, which stay pinned until use returns. It is for
// sending a copy to another store. The budget bounds how many chunks are lent at once, so use may
// take a while.
func (p *Pool) Lend(ctx context.Context, id wire.ChunkID, use func(data [][]byte) error) error {
	s, size := p.store, p.Chunk(id).Size
	if size == 0 {
		return errChunkGone(id)
	}
	count := wire.Blocks(size)
	if err := s.budget.ToPeers.Take(ctx, blockBytes(count)); err != nil {
		return unavailable("waiting for earlier chunks to be sent", err)
	}
	defer s.budget.ToPeers.Give(blockBytes(count))
	c := p.chunk(id, size)
	part, ok := p.chunkShard(c).PinWhole(c)
	defer func() { part.Release(s.arena) }()
	if !ok {
		part, ok = p.pinElsewhere(id)
	}
	if !ok {
		part = memory.Part{Chunk: c, Blocks: s.alloc(count)}
		if err := p.readPart(ctx, &part); err != nil {
			return err
		}
	}
	data := memory.Pinned{Blocks: part.Blocks, Length: size}
	return use(data.Slices(nil, s.arena))
}

// readPart fills part's blocks and sums from the disk.
func (p *Pool) readPart(ctx context.Context, part *memory.Part) error {
	if _, size := p.findOnDisk(part.ID); size != part.Size {
		return errChunkGone(part.ID)
	}
	known := make([]byte, wire.Blocks(part.Size)*wire.IDSize)
	if p.inMemory(part.ID, known).Size != part.Size {
		known = nil
	}
	err := p.readDisk(ctx, part.ID, func(sp *disk.Space) (err error) {
		part.Sums, err = sp.ReadBlocks(ctx, part.ID, part.Size, known, part.First, part.Blocks)
		return err
	})
	if err != nil {
		return err
	}
	part.Pad(p.store.arena)
	return nil
}
