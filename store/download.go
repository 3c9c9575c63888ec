package store

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"sync"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// Download is a chunk that can be read while it arrives, before its ID is known. Its blocks may
// come in any order. One goroutine fills it, and any may read.
//
// No reader sees the block that arrives last. A reader gets that block from the pool, once the
// whole chunk has been checked and stored.
//
// Node only.
type Download struct {
	stage *Stage // has the blocks in the order that they came
	size  int

	mu      sync.Mutex
	blocks  []arena.Block // by their index in the chunk; 0 until they arrive, and after Finish
	sums    []byte
	arrival chan struct{} // closed by the next block, if anybody waits for that
}

// NewDownload returns an empty download of a chunk of size bytes.
//
// Node only.
func (p *Pool) NewDownload(size int) *Download {
	count := wire.Blocks(size)
	return &Download{stage: p.NewStage(nil), size: size, blocks: make([]arena.Block, count), sums: make([]byte, count*wire.IDSize)}
}

// Fill reads the chunk's bytes [from, to) from r. Both offsets are block boundaries, or the chunk's
// end. It takes memory for one block at a time, and may wait for it.
func (d *Download) Fill(ctx context.Context, r io.Reader, from, to int) error {
	for i := from / wire.BlockSize; i < wire.Blocks(to); i++ {
		data, err := d.nextBlock(ctx, i)
		if err == nil {
			_, err = io.ReadFull(r, data)
		}
		if err != nil {
			return err
		}
		d.add(i, data)
	}
	return nil
}

// FillToEnd reads the whole chunk from r. If r ends early, the chunk is shorter, or even empty.
func (d *Download) FillToEnd(ctx context.Context, r io.Reader) error {
	for i := 0; d.stage.length < d.size; i++ {
		data, err := d.nextBlock(ctx, i)
		filled := 0
		for err == nil && filled < len(data) {
			var n int
			n, err = r.Read(data[filled:])
			filled += n
		}
		if err != nil && err != io.EOF { //nolint:errorlint // a wrapped one is a failure
			return err
		}
		if err != nil {
			d.endAt(d.stage.length + filled)
		}
		if filled > 0 {
			d.add(i, data[:filled])
		}
	}
	return nil
}

// nextBlock returns the memory for block i.
func (d *Download) nextBlock(ctx context.Context, i int) ([]byte, error) {
	st, blocks := d.stage, d.stage.pool.store.arena
	if err := st.extend(ctx, len(st.part.Blocks)+1, len(d.blocks)); err != nil {
		return nil, err
	}
	block := st.part.Blocks[len(st.part.Blocks)-1]
	return blocks.Bytes(block)[:min(wire.BlockSize, d.size-i*wire.BlockSize)], nil
}

// endAt shortens a chunk whose blocks have come in order.
func (d *Download) endAt(size int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	count := wire.Blocks(size)
	d.size, d.blocks, d.sums = size, d.blocks[:count], d.sums[:count*wire.IDSize]
	if d.stage.length == size { // the last block has stayed empty
		d.stage.trim()
		d.complete()
	}
}

// add makes block i readable. It is the block that nextBlock returned last, now filled with data.
func (d *Download) add(i int, data []byte) {
	st := d.stage
	sum := st.pool.store.opts.Hash.Sum(data)
	st.length += len(data)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.blocks[i] = st.part.Blocks[len(st.part.Blocks)-1]
	copy(d.sums[i*wire.IDSize:], sum[:])
	if d.stage.length == d.size {
		d.complete()
	} else if d.arrival != nil {
		close(d.arrival)
		d.arrival = nil
	}
}

// complete turns the stage into that of a whole chunk. d.mu is held.
func (d *Download) complete() {
	st := d.stage
	copy(st.part.Blocks, d.blocks)
	clear(d.blocks)
	st.part.Chunk, st.part.Sums = st.pool.chunk(st.pool.store.opts.Hash.Sum(d.sums), d.size), d.sums
	st.part.Pad(st.pool.store.arena)
}

// Finish ends the download for its readers. It returns the stage, which the caller must close. The
// stage has the chunk if every block was filled.
func (d *Download) Finish() *Stage {
	d.mu.Lock()
	defer d.mu.Unlock()
	clear(d.blocks)
	d.stage.fetched = true
	return d.stage
}

// Arrived returns the hashes of up to count blocks from first on, as far as those can be
// read now. If none can, it returns a channel that closes when another block can.
func (d *Download) Arrived(first, count int) (sums []byte, more <-chan struct{}) {
	d.mu.Lock()
	defer d.mu.Unlock()
	end := first
	for end < min(first+count, len(d.blocks)) && d.blocks[end] != 0 {
		end++
	}
	if end > first {
		return bytes.Clone(d.sums[first*wire.IDSize : end*wire.IDSize]), nil
	}
	return nil, d.nextArrival()
}

// CopyArrived is Arrived for the bytes from offset to the end of their block.
func (d *Download) CopyArrived(offset int) (data []byte, more <-chan struct{}) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if i := offset / wire.BlockSize; offset < d.size && d.blocks[i] != 0 {
		block := d.stage.pool.store.arena.Bytes(d.blocks[i])[:min(wire.BlockSize, d.size-i*wire.BlockSize)]
		return bytes.Clone(block[offset%wire.BlockSize:]), nil
	}
	return nil, d.nextArrival()
}

// nextArrival returns the channel that the next block closes. d.mu is held.
func (d *Download) nextArrival() <-chan struct{} {
	if d.arrival == nil {
		d.arrival = make(chan struct{})
	}
	return d.arrival
}

// pin pins the chunk's bytes [from, to), as far as they can be read now.
func (d *Download) pin(from, to int, p *memory.Pinned) {
	d.mu.Lock()
	defer d.mu.Unlock()
	p.Pin(d.stage.pool.store.arena, d.blocks, from, to)
}

// FillArrived reads the first blocks of n from another store's Download, and checks them against
// sums, which that Download's Arrived has returned. The stage can then serve a Reader, but cannot
// be stored or cached, since the chunk has no ID yet.
//
// Node only.
func (st *Stage) FillArrived(ctx context.Context, r io.Reader, n Need, sums []byte) error {
	length := min(len(sums)/wire.IDSize*wire.BlockSize, n.Size-n.First*wire.BlockSize)
	if err := st.Fill(ctx, r, length); err != nil {
		return err
	}
	if st.length != length || !bytes.Equal(st.part.Sums, sums) {
		return fmt.Errorf("the blocks from %d on of a chunk that is arriving do not match their hashes", n.First)
	}
	st.part.Chunk, st.part.Sums, st.part.First = memory.Chunk{Size: n.Size}, nil, n.First
	return nil
}
