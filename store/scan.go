package store

import (
	"bytes"
	"context"

	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// Scan calls visit with the key and the descriptor's head, without IDs or tail, of every value that
// stays unchanged while it runs. It may visit a value more than once. The arguments are valid only
// until visit returns. visit may block. A disk tier that is down serves nothing, and is left out.
func (s *Store) Scan(ctx context.Context, visit func(key []byte, head *wire.Descriptor) error) error {
	unexpired := func(key []byte, head *wire.Descriptor) error {
		if expired(head, s.nowMillis()) {
			return nil
		}
		return visit(key, head)
	}
	return s.scan(ctx, unexpired, func(sp *disk.Space, err error) error {
		if sp.Down() {
			return nil
		}
		return err
	})
}

// Audit is Scan for a caller that removes what it finds outdated. It shows expired
// values too, since a clock may go back. If it returns nil, no value that visit has
// missed or removed is ever served, even after a power cut: a disk that cannot
// promise that loses its descriptors.
func (s *Store) Audit(ctx context.Context, visit func(key []byte, head *wire.Descriptor) error) error {
	err := s.scan(ctx, visit, func(sp *disk.Space, err error) error { return sp.VoidIfFaulty(ctx, err) })
	if err != nil || s.tier == nil {
		return err
	}
	// A value may have been promoted, and then have left the disk before its turn.
	if err := s.scanMemory(ctx, visit); err != nil {
		return err
	}
	for _, sp := range s.spaces {
		err = sp.SyncRemovals(ctx)
		if err != nil && ctx.Err() == nil {
			err = sp.VoidIfFaulty(ctx, err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

type visitor = func(key []byte, head *wire.Descriptor) error

// scan visits memory and then each space of the disk. It calls unread for a space that cannot be
// read, and goes on if that returns nil.
func (s *Store) scan(ctx context.Context, visit visitor, unread func(*disk.Space, error) error) error {
	// Memory comes first, because values move from there to the disk.
	if err := s.scanMemory(ctx, visit); err != nil {
		return err
	}
	var d wire.Descriptor
	for _, sp := range s.spaces {
		var stopped error
		err := sp.Scan(ctx, func(key, head []byte) error {
			stopped = d.ParseHead(head)
			if stopped == nil {
				stopped = visit(key, &d)
			}
			return stopped
		})
		if err != nil && stopped == nil && ctx.Err() == nil {
			err = unread(sp, err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) scanMemory(ctx context.Context, visit visitor) error {
	for _, part := range s.partitions {
		for _, shard := range part.shards {
			if err := s.scanShard(ctx, shard, visit); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *Store) scanShard(ctx context.Context, shard *memory.Shard, visit visitor) error {
	type item struct {
		key  []byte
		head wire.Descriptor
	}
	var items []item
	for cursor := uint64(0); ; {
		items = items[:0]
		cursor = shard.Walk(cursor, func(key []byte, head *wire.Descriptor) {
			d := *head
			d.CloneHead()
			items = append(items, item{bytes.Clone(key), d})
		}, nil)
		for i := range items {
			if err := visit(items[i].key, &items[i].head); err != nil {
				return err
			}
		}
		if cursor == 0 || ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
}

// ScanChunks calls visit for every whole chunk that stays in the store while it
// runs, once or more, with a pool that can read it. visit may block.
func (s *Store) ScanChunks(ctx context.Context, visit func(p *Pool, id wire.ChunkID, size int) error) error {
	type item struct {
		pool  *Pool
		chunk memory.Chunk
	}
	var items []item
	walk := func(step func(cursor uint64) uint64) error {
		for cursor := uint64(0); ; {
			items = items[:0]
			cursor = step(cursor)
			for _, it := range items {
				if err := visit(it.pool, it.chunk.ID, it.chunk.Size); err != nil {
					return err
				}
			}
			if cursor == 0 || ctx.Err() != nil {
				return context.Cause(ctx)
			}
		}
	}
	for _, part := range s.partitions {
		for _, shard := range part.shards {
			collect := func(c memory.Chunk) { items = append(items, item{s.poolOf(part, c.Space), c}) }
			if err := walk(func(cursor uint64) uint64 { return shard.Walk(cursor, nil, collect) }); err != nil {
				return err
			}
		}
	}
	for i, sp := range s.spaces {
		pool := s.poolOf(nil, memory.Space(i))
		collect := func(id wire.ChunkID, size int) { items = append(items, item{pool, memory.Chunk{ID: id, Size: size}}) }
		if err := walk(func(cursor uint64) uint64 { return sp.Chunks(cursor, collect) }); err != nil {
			return err
		}
	}
	return nil
}
