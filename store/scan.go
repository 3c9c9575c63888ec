package store

import (
	"bytes"
	"context"

	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// Scan calls visit with the key and the descriptor's head, without IDs or tail,
// of every value that stays unchanged while it runs: once for each tier that
// has it, or more. The arguments die when visit returns. visit may block.
func (s *Store) Scan(ctx context.Context, visit func(key []byte, head *wire.Descriptor) error) error {
	// Memory comes first, because values move from there to the disk.
	for _, part := range s.partitions {
		for _, shard := range part.shards {
			if err := s.scanShard(ctx, shard, visit); err != nil {
				return err
			}
		}
	}
	var d wire.Descriptor
	for _, sp := range s.spaces {
		err := sp.Scan(ctx, func(key, encoded []byte) error {
			if err := d.ParseHead(encoded); err != nil || expired(&d, s.nowMillis()) {
				return err
			}
			return visit(key, &d)
		})
		if err != nil && (sp.Usable() || ctx.Err() != nil) { // a tier that is down serves nothing
			return err
		}
	}
	return nil
}

func (s *Store) scanShard(ctx context.Context, shard *memory.Shard, visit func([]byte, *wire.Descriptor) error) error {
	type item struct {
		key  []byte
		head wire.Descriptor
	}
	var items []item
	for cursor := uint64(0); ; {
		now := s.nowMillis()
		items = items[:0]
		cursor = shard.Walk(cursor, func(key []byte, head *wire.Descriptor) {
			if d := *head; !expired(&d, now) {
				d.ContentType, d.Validator = bytes.Clone(d.ContentType), bytes.Clone(d.Validator)
				items = append(items, item{bytes.Clone(key), d})
			}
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
			note := func(c memory.Chunk) { items = append(items, item{s.poolOf(part, c.Space), c}) }
			if err := walk(func(cursor uint64) uint64 { return shard.Walk(cursor, nil, note) }); err != nil {
				return err
			}
		}
	}
	for i, sp := range s.spaces {
		pool := s.poolOf(nil, memory.Space(i))
		note := func(id wire.ChunkID, size int) { items = append(items, item{pool, memory.Chunk{ID: id, Size: size}}) }
		if err := walk(func(cursor uint64) uint64 { return sp.Chunks(cursor, note) }); err != nil {
			return err
		}
	}
	return nil
}
