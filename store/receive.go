package store

import (
	"context"
	"io"

	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// blocksPerRead is small enough that the blocks of one read are still in the processor's cache when
// they are hashed.
const blocksPerRead = 4

// scatterer is a reader that can fill several buffers with one system call.
type scatterer interface {
	ReadInto(bufs [][]byte) (int, error)
}

// inbound is the state of a stream that is being read into a stage.
type inbound struct {
	readInto func(bufs [][]byte) (int, error)
	bufs     [][]byte // scratch, with room for the blocks of one read
	limit    int
	filled   int // bytes read; the stage's length counts only the complete blocks of those
	hashed   int
	sums     []byte // scratch
	ended    bool
}

func newInbound(r io.Reader, limit int) inbound {
	if s, ok := r.(scatterer); ok {
		return inbound{readInto: s.ReadInto, bufs: make([][]byte, 0, blocksPerRead), limit: limit}
	}
	return inbound{readInto: func(bufs [][]byte) (int, error) { return r.Read(bufs[0]) }, bufs: make([][]byte, 0, 1), limit: limit}
}

// read fills the stage with up to limit bytes of r, and gives the blocks' hashes to check. Only a
// bare io.EOF is a clean end. A reader that was cut off must return another error.
func (st *Stage) read(ctx context.Context, r io.Reader, limit int, check func(sums wire.IDs) error) error {
	in, most := newInbound(r, limit), wire.Blocks(limit)
	st.part.Blocks = make([]arena.Block, 0, most)
	defer st.trim()
	for st.length < limit && !in.ended {
		// The stage grows with what has arrived, so a sender that stalls at once costs one block.
		done := st.length / arena.BlockSize
		if err := st.extend(ctx, min(done+min(cap(in.bufs), done+1), most), most); err != nil {
			return err
		}
		if err := st.receive(&in); err != nil {
			return err
		}
		if err := st.accept(&in, check); err != nil {
			return err
		}
	}
	return nil
}

// extend gives the stage count blocks, of most that it will ever have.
func (st *Stage) extend(ctx context.Context, count, most int) error {
	if err := st.grow(ctx, count, most); err != nil {
		return err
	}
	st.part.Blocks = st.pool.store.arena.Extend(st.part.Blocks, count, most)
	return nil
}

// receive reads until the next block is complete, or the stream ends.
func (st *Stage) receive(in *inbound) error {
	sender := st.reservation.client
	sender.Moved() // the time until now was the node's, not the sender's
	sender.Await()
	defer sender.Awaited(0)
	open, end := st.part.Blocks[st.length/arena.BlockSize:], min(len(st.part.Blocks)*arena.BlockSize, in.limit)
	for in.filled < min(st.length+arena.BlockSize, in.limit) && !in.ended {
		room := memory.Pinned{Blocks: open, Skip: in.filled - st.length, Length: end - in.filled}
		n, err := in.readInto(room.Slices(in.bufs, st.pool.store.arena))
		if (in.filled+n)/budget.LeastProgress > in.filled/budget.LeastProgress {
			sender.Moved()
		}
		in.filled, in.ended = in.filled+n, err == io.EOF //nolint:errorlint // a wrapped one is a failure
		if err != nil && !in.ended {
			return err
		}
	}
	return nil
}

// accept counts the blocks that are complete. It passes on their hashes for each full
// batch, and for the rest at the end.
func (st *Stage) accept(in *inbound, check func(sums wire.IDs) error) error {
	s, last := st.pool.store, in.ended || in.filled == in.limit
	st.length = in.filled
	if !last {
		st.length -= in.filled % arena.BlockSize
	}
	const batchBytes = wire.HashBatch * arena.BlockSize
	for st.length-in.hashed >= batchBytes || (last && in.hashed < st.length) {
		var blocks [wire.HashBatch][]byte
		end := min(in.hashed+batchBytes, st.length)
		batch := memory.Pinned{Blocks: st.part.Blocks[in.hashed/arena.BlockSize : wire.Blocks(end)], Length: end - in.hashed}
		in.sums = s.opts.Hash.AppendSums(in.sums[:0], batch.Slices(blocks[:0], s.arena))
		in.hashed = end
		if err := check(in.sums); err != nil {
			return err
		}
		if batch.Length == batchBytes {
			s.yield() // a fast stream never waits
		}
	}
	return nil
}

// trim releases the blocks that stayed empty.
func (st *Stage) trim() {
	used := wire.Blocks(st.length)
	st.pool.store.arena.Release(st.part.Blocks[used:]...)
	st.part.Blocks = st.part.Blocks[:used]
}
