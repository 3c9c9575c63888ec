package store

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"

	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// Stage holds a chunk, or some of its blocks, on the way from the network into
// a pool. It takes memory as they arrive. A Stage belongs to one goroutine.
type Stage struct {
	pool        *Pool
	reservation reservation
	part        memory.Part
	length      int  // of the bytes in part.Blocks
	unowned     bool // they have been cached as an unowned copy
	// fetched says that the chunk is from an origin, and no part of a put.
	fetched bool
	filling bool // see Need

	upload *budget.Client // see JoinUpload
	slot   *uploadSlot    // the slot of the upload that Split reads into the stage, or nil
}

// NewStage returns an empty stage. The store calls abort if the stage's sender stalls while others
// wait for memory that stalled stages have used up. abort must not block, and must make the stage's
// read fail. If abort is nil, the sender is never cut off.
func (p *Pool) NewStage(abort func()) *Stage {
	var cut func()
	if abort != nil {
		cut = func() {
			p.store.aborted.Add(1)
			abort()
		}
	}
	return &Stage{pool: p, reservation: reservation{pool: p, client: budget.NewClient(cut)}}
}

// Close empties the stage, which can then be filled again.
func (st *Stage) Close() {
	st.part.Release(st.pool.store.arena)
	st.part, st.length, st.unowned, st.filling = memory.Part{}, 0, false, false
	st.reservation.close()
}

// ID returns the ID of the staged chunk.
func (st *Stage) ID() wire.ChunkID { return st.part.ID }

// Len returns the number of bytes staged.
func (st *Stage) Len() int { return st.length }

// Sums returns the length of the whole chunk and its blocks' hashes.
func (st *Stage) Sums() (size int, sums []byte) { return st.part.Size, st.part.Sums }

// Slices returns the staged bytes, which are valid until Close.
func (st *Stage) Slices() [][]byte {
	data := memory.Pinned{Blocks: st.part.Blocks, Length: st.length}
	return data.Slices(nil, st.pool.store.arena)
}

func (s *Store) alloc(count int) []arena.Block {
	return s.arena.Extend(make([]arena.Block, 0, count), count, count)
}

// grow waits until the stage may hold need blocks, of most that it will ever have.
func (st *Stage) grow(ctx context.Context, need, most int) error {
	if st.slot != nil {
		if err := st.slot.reacquire(ctx, st.reservation.account); err != nil {
			return err
		}
	}
	if st.upload != nil {
		defer st.upload.Yield()()
	}
	return stageWaitError(st.reservation.grow(ctx, need, most))
}

func stageWaitError(err error) error {
	if err != nil {
		return unavailable("waiting for memory to receive a chunk", err)
	}
	return nil
}

// Reserve waits until the budget has room for size bytes, so that filling the
// empty stage with no more than that waits for nothing but its reader. It is for
// a fast reader, such as a peer, and never waits for uploads.
func (st *Stage) Reserve(ctx context.Context, size int) error {
	return stageWaitError(st.reservation.reserve(ctx, wire.Blocks(size), false))
}

// Fill reads a chunk from r: limit bytes, at most wire.ChunkSize, or fewer if r
// gives io.EOF first. Blocks are hashed as they arrive, a few at a time. If r has a method
// ReadInto([][]byte) (int, error), that is used to read several blocks at once.
func (st *Stage) Fill(ctx context.Context, r io.Reader, limit int) error {
	hash := st.pool.store.opts.Hash
	sums := make([]byte, 0, wire.Blocks(limit)*wire.IDSize)
	err := st.read(ctx, r, limit, func(arrived wire.IDs) error {
		sums = append(sums, arrived...)
		return nil
	})
	st.part.Chunk, st.part.Sums = st.pool.chunk(hash.Sum(sums), st.length), sums
	st.part.Pad(st.pool.store.arena)
	return err
}

// FillPart reads the answer to a GetChunk with Hashes set, for the bytes from the
// start of block first on. Nothing is accepted that does not hash to id.
func (st *Stage) FillPart(ctx context.Context, r io.Reader, length int, id wire.ChunkID, first int) error {
	hash := st.pool.store.opts.Hash
	var prefix [4]byte
	if _, err := io.ReadFull(r, prefix[:]); err != nil {
		return err
	}
	size := int(binary.BigEndian.Uint32(prefix[:]))
	data := length - len(prefix) - wire.Blocks(size)*wire.IDSize
	end := first*wire.BlockSize + data
	if size > wire.ChunkSize || data <= 0 || end > size || (end < size && data%wire.BlockSize != 0) {
		return fmt.Errorf("chunk %v: %d bytes from block %d are no whole blocks of %d bytes", id, data, first, size)
	}
	sums := make([]byte, wire.Blocks(size)*wire.IDSize)
	if _, err := io.ReadFull(r, sums); err != nil {
		return err
	}
	if hash.Sum(sums) != id {
		return fmt.Errorf("chunk %v: its blocks' hashes do not match its ID", id)
	}
	st.part = memory.Part{Chunk: st.pool.chunk(id, size), Sums: sums, First: first}
	index := first
	err := st.read(ctx, r, data, func(arrived wire.IDs) error {
		for i := range arrived.Len() {
			if arrived.At(i) != wire.IDs(sums).At(index) {
				return fmt.Errorf("chunk %v: block %d does not match its hash", id, index)
			}
			index++
		}
		return nil
	})
	if err == nil && st.length < data {
		err = io.ErrUnexpectedEOF
	}
	st.part.Pad(st.pool.store.arena)
	return err
}

func (st *Stage) whole() bool { return st.length > 0 && st.length == st.part.Size }

// Store puts the staged chunk in the pool, for a value written in the given
// mode. It waits while too much is waiting for the disk. The stage is to be closed
// soon afterwards, since its blocks then count as the chunk's.
func (st *Stage) Store(ctx context.Context, mode wire.WriteMode) error {
	if !st.whole() {
		return wire.Errorf(wire.CodeBadRequest, "a chunk cannot be empty")
	}
	err := st.pool.storeChunk(ctx, &st.part, &st.reservation, mode)
	if err == nil && st.fetched {
		st.pool.markFetched(st.part.Chunk)
	}
	return err
}

func (p *Pool) storeChunk(ctx context.Context, part *memory.Part, l *reservation, mode wire.WriteMode) error {
	p.expectOnDisk(part.ID, mode)
	if err := p.recheck(ctx, part.ID, mode); err != nil {
		return err
	}
	if p.mustSync(mode) {
		if err := p.writeChunk(ctx, part); err != nil {
			return err
		}
	}
	shard := p.chunkShard(part.Chunk)
	status, err := whileBusy(ctx, shard, func() memory.Status {
		in, _ := p.intent(part.ID, mode)
		return l.storeInPlace(func() memory.Status { return shard.PutChunk(*part, in) })
	})
	switch {
	case status != memory.TooLarge:
		return err
	case p.onDisk(part.ID) > 0:
		return nil
	case p.toDisk(mode) && p.store.flusher.Admit(int64(part.Size), false):
		return p.writeChunk(ctx, part)
	}
	return wire.Errorf(wire.CodeTooLarge, "a chunk of %d bytes does not fit in the pool's memory", part.Size)
}

// Cache stores the staged blocks in the pool if there is room, as a copy of a chunk that is kept
// elsewhere. It never waits.
func (st *Stage) Cache() { st.cache(memory.Arrival{From: st.part.First * wire.BlockSize}) }

func (st *Stage) cache(a memory.Arrival) {
	if st.unowned {
		st.cacheUnowned(a)
	} else {
		st.pool.cacheChunk(st.part, a)
	}
}

func (p *Pool) cacheChunk(part memory.Part, a memory.Arrival) {
	a.Dirty = p.toDisk(wire.WriteDefault) && p.onDisk(part.ID) == 0
	p.chunkShard(part.Chunk).Cache(part, a)
}
