package store

import (
	"context"

	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// loading is room in memory for blocks that the disk has yet to give.
type loading struct {
	*memory.Load
	part memory.Part
}

// beginLoad makes room for the missing blocks at the start of [from, to). If another load of the
// chunk is under way, or nothing is missing, it returns a channel to wait on instead. If there is
// no room, it returns neither.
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
