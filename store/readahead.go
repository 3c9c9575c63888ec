package store

import (
	"context"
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

// loading is room in memory for blocks that the disk has yet to give.
type loading struct {
	*memory.Load
	part memory.Part
}

// beginLoad makes room for the missing blocks at the start of [from, to). If it
// does not, pending is closed once they may be there, or is nil for lack of room.
func (p *Pool) beginLoad(c memory.Chunk, from, to int) (_ *loading, pending <-chan struct{}) {
	first := from / wire.BlockSize
	l, pending := p.chunkShard(c).BeginLoad(c, first, wire.Blocks(to)-first)
	if l == nil {
		return nil, pending
	}
	return &loading{l, memory.Part{Chunk: c, First: first, Blocks: l.Blocks}}, nil
}

func (p *Pool) finishLoad(ctx context.Context, l *loading, a memory.Arrival) error {
	if err := p.readPart(ctx, &l.part); err != nil {
		l.End(nil, a)
		return err
	}
	l.End(&l.part, a)
	p.adoptOnDisk(ctx, l.part.ID)
	return nil
}

// load reads the blocks of [from, to) from the disk into memory, or waits for
// another load of that chunk. It reports false if there is no room for now.
func (p *Pool) load(ctx context.Context, c memory.Chunk, from, to int, a memory.Arrival) (bool, error) {
	switch l, pending := p.beginLoad(c, from, to); {
	case l != nil:
		return true, p.finishLoad(ctx, l, a)
	case pending == nil:
		return false, nil
	default:
		select {
		case <-pending:
			return true, nil
		case <-ctx.Done():
			return false, unavailable("reading the disk", context.Cause(ctx))
		}
	}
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
// false if all workers are busy or there is no room.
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
	// The load begins now. One that began after the reader had passed would bring
	// the blocks in again, and hold them for nobody.
	var l *loading
	if state.Disk {
		var pending <-chan struct{}
		if l, pending = p.beginLoad(q.Chunk, from, to); l == nil {
			<-s.readAhead
			return pending != nil
		}
	}
	// Errors are left for the reader to meet, if it gets that far.
	s.background.Go(func() {
		defer func() { <-s.readAhead }()
		ctx, cancel := context.WithTimeout(s.ctx, readAheadTime)
		defer cancel()
		a := memory.Arrival{From: from, Sequential: sequential, HoldUntil: s.uptime() + readAheadHold}
		if l != nil {
			_ = p.finishLoad(ctx, l, a)
		} else if f, err := source.Fetch(ctx, q.need(from, to)); err == nil && f.Stage != nil {
			f.Stage.cache(a)
			f.Stage.Close()
		}
	})
	return true
}
