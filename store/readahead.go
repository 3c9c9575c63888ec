package store

import (
	"context"
	"math/bits"
	"time"

	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

const (
	readAheadWorkers = 8
	readAheadChunks  = 3
	// readAheadHold keeps a chunk that was read ahead until its reader comes. As
	// one that was never used, it would otherwise be the first to be evicted.
	readAheadHold = 2 * time.Second
	readAheadTime = time.Minute
)

// load reads the blocks of [from, to) from the disk into memory, or waits for
// another load of that chunk. It reports false if there is no room for now.
func (p *Pool) load(ctx context.Context, c memory.Chunk, from, to int, a memory.Arrival) (bool, error) {
	shard := p.chunkShard(c)
	first := from / wire.BlockSize
	count := wire.Blocks(to) - first
	if have := shard.Presence(c, nil).Blocks >> first; have != 0 {
		count = min(count, bits.TrailingZeros64(have))
	}
	if count == 0 {
		return true, nil
	}
	l, other := shard.BeginLoad(c, count)
	if other != nil {
		select {
		case <-other:
			return true, nil
		case <-ctx.Done():
			return false, unavailable("reading the disk", context.Cause(ctx))
		}
	}
	if l == nil {
		return false, nil
	}
	part := &memory.Part{Chunk: c, First: first, Blocks: l.Blocks}
	err := p.readPart(ctx, part)
	if err != nil {
		part = nil
	}
	l.End(part, a)
	return err == nil, err
}

// readAhead starts to bring in the chunks after q's that the range needs. For a
// sequential run of smaller reads it goes beyond the range.
func (r *Reader) readAhead(q request, sequential bool) {
	if r.noPromote {
		return
	}
	d, end := r.entry.Descriptor, r.end
	if sequential = sequential || r.inRun; sequential {
		end = max(end, uint64(q.index+readAheadChunks)*wire.ChunkSize)
		if q.end < q.Size {
			r.prefetch(q, q.end, q.Size, false)
		}
	}
	end = min(end, d.Chunked)
	for i := max(r.ahead, q.index+1); i <= q.index+readAheadChunks && uint64(i)*wire.ChunkSize < end; i++ {
		id, size, ok := d.Chunk(i)
		to := int(min(end-uint64(i)*wire.ChunkSize, uint64(size)))
		if !ok || !r.prefetch(request{Chunk: r.pool.chunk(id, size), index: i}, 0, to, sequential) {
			return
		}
		r.ahead = i + 1
	}
}

// prefetch brings in the blocks of [from, to) in the background. It reports
// false if all workers are busy.
func (r *Reader) prefetch(q request, from, to int, sequential bool) bool {
	p, s, source := r.pool, r.pool.store, r.source
	state := p.Chunk(q.ID)
	inMemory := ChunkState{Size: state.Size, Memory: state.Memory}
	for from < to && inMemory.Covers(from, from+1) {
		from = (from/wire.BlockSize + 1) * wire.BlockSize
	}
	if from >= to {
		return true
	}
	select {
	case s.readAhead <- struct{}{}:
	default:
		return false
	}
	// Errors are left for the reader to meet, if it gets that far.
	s.background.Go(func() {
		defer func() { <-s.readAhead }()
		ctx, cancel := context.WithTimeout(s.ctx, readAheadTime)
		defer cancel()
		a := memory.Arrival{From: from, Sequential: sequential, HoldUntil: s.opts.Now().Add(readAheadHold).UnixMilli()}
		if state.Disk {
			_, _ = p.load(ctx, q.Chunk, from, to, a)
		} else if f, err := source.Fetch(ctx, q.need(from, to)); err == nil && f.Stage != nil {
			f.Stage.cache(a)
			f.Stage.Close()
		}
	})
	return true
}
