package client

import (
	"context"
	"fmt"
	"io"
	"sync"

	"github.com/elcache/elcache/client/internal/route"
	"github.com/elcache/elcache/wire"
)

// chunkSource gives a value's next chunk, and an empty one at the end. It may
// use spent, an earlier chunk or nil, as the buffer.
type chunkSource func(spent []byte) ([]byte, error)

func chunksOf(data []byte) chunkSource {
	return func([]byte) ([]byte, error) {
		chunk := data[:min(len(data), wire.ChunkSize)]
		data = data[len(chunk):]
		return chunk, nil
	}
}

// chunksFrom does not use io.ReadFull, which would make a source that fails
// with io.ErrUnexpectedEOF look like one that ended.
func chunksFrom(r io.Reader) chunkSource {
	ended := false
	return func(buf []byte) ([]byte, error) {
		if buf == nil && !ended {
			buf = make([]byte, wire.ChunkSize)
		}
		filled := 0
		for filled < wire.ChunkSize && !ended {
			n, err := r.Read(buf[filled:wire.ChunkSize])
			if filled, ended = filled+n, err == io.EOF; err != nil && !ended {
				return nil, fmt.Errorf("reading the value: %w", err)
			}
		}
		return buf[:filled], nil
	}
}

// upload stores a value's chunks on their owners, several at once. It calls
// next from the caller's goroutine only.
func (c *Client) upload(ctx context.Context, put wire.Put, next chunkSource) (wire.Manifest, error) {
	var manifest wire.Manifest
	hash, err := c.router.Hash(ctx)
	if err != nil {
		return manifest, err
	}
	spent := make(chan []byte, parallelChunks) // a buffer, or nil, for each free worker
	for range parallelChunks {
		spent <- nil
	}
	var workers sync.WaitGroup
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var ids []*wire.ChunkID
	for buf := <-spent; ctx.Err() == nil; buf = <-spent {
		chunk, err := next(buf)
		if manifest.Size += uint64(len(chunk)); manifest.Size > wire.MaxValue {
			err = wire.Errorf(ErrTooLarge, "the value is over the limit of 1 TiB")
		}
		if err != nil {
			fail(err)
			break
		}
		if len(chunk) == 0 {
			break
		}
		id := new(wire.ChunkID)
		ids = append(ids, id)
		workers.Go(func() {
			*id = hash.ID(chunk)
			if err := c.putChunk(ctx, wire.PutChunk{ID: *id, Mode: put.Mode, Pool: put.Key}, chunk); err != nil {
				fail(err)
			}
			spent <- chunk
		})
	}
	workers.Wait()
	for _, id := range ids {
		manifest.IDs = manifest.IDs.Add(*id)
	}
	return manifest, context.Cause(ctx)
}

// putChunk sends a chunk unless its owner has it.
func (c *Client) putChunk(ctx context.Context, put wire.PutChunk, data []byte) error {
	has := wire.HasChunk{Mode: put.Mode, Pool: put.Pool, IDs: put.ID[:]}
	return c.router.Do(ctx, route.Request{Point: put.ID.Point(), Size: route.Bulk}, func(link route.Link) error {
		there, err := yesOrNo(link.Call(ctx, wire.TypeHasChunk, has.Append(nil)))
		if err == nil && !there {
			_, err = link.Call(ctx, wire.TypePutChunk, put.Append(nil), data)
		}
		return err
	})
}
