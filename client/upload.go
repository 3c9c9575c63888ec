package client

import (
	"context"
	"fmt"
	"io"
	"os"
	"sync"

	"github.com/elcache/elcache/client/internal/route"
	"github.com/elcache/elcache/wire"
)

// chunker cuts into chunks a value that is data, and then all that r gives.
type chunker struct {
	data []byte
	r    io.Reader // nil if there is no more
}

// next returns the next chunk, and an empty one at the end. It reads r into
// reusable, which is an earlier chunk or nil.
func (c *chunker) next(reusable []byte) ([]byte, error) {
	if c.r == nil || len(c.data) >= wire.ChunkSize {
		chunk := c.data[:min(len(c.data), wire.ChunkSize)]
		c.data = c.data[len(chunk):]
		return chunk, nil
	}
	chunk := sized(reusable, wire.ChunkSize)
	filled := copy(chunk, c.data)
	c.data = nil
	// io.ReadFull would make a source that fails with io.ErrUnexpectedEOF look
	// like one that ended.
	for filled < len(chunk) && c.r != nil {
		n, err := c.r.Read(chunk[filled:])
		filled += n
		if err == io.EOF {
			c.r = nil
		} else if err != nil {
			return nil, fmt.Errorf("reading the value: %w", err)
		}
	}
	return chunk[:filled], nil
}

// lengthOf returns how many bytes r has left, or 0 if it does not say.
func lengthOf(r io.Reader) int64 {
	switch r := r.(type) {
	case interface{ Len() int }:
		return int64(max(r.Len(), 0))
	case *os.File:
		if info, err := r.Stat(); err == nil && info.Mode().IsRegular() {
			if at, err := r.Seek(0, io.SeekCurrent); err == nil {
				return max(info.Size()-at, 0)
			}
		}
	}
	return 0
}

// upload stores a value's chunks on their owners, several at once. expected is its
// size, or 0.
func (c *Client) upload(ctx context.Context, put wire.Put, source chunker, expected uint64) (wire.Manifest, error) {
	var manifest wire.Manifest
	hash, err := c.router.Hash(ctx)
	if err != nil {
		return manifest, err
	}
	reusable := make(chan []byte, parallelChunks) // a buffer, or nil, for each free worker
	for range parallelChunks {
		reusable <- nil
	}
	var workers sync.WaitGroup
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var ids []*wire.ChunkID
	for buf := <-reusable; ctx.Err() == nil; buf = <-reusable {
		chunk, err := source.next(buf)
		manifest.Size += uint64(len(chunk))
		if manifest.Size > wire.MaxValue {
			err = wire.Errorf(ErrTooLarge, "the value is over the limit of 1 TiB")
		}
		if err != nil {
			fail(err)
			break
		}
		if len(chunk) == 0 {
			break
		}
		id, size := new(wire.ChunkID), max(expected, manifest.Size)
		ids = append(ids, id)
		workers.Go(func() {
			*id = hash.ID(chunk)
			if err := c.putChunk(ctx, wire.PutChunk{ID: *id, Mode: put.Mode, Pool: put.Key}, chunk, size); err != nil {
				fail(err)
			}
			reusable <- chunk
		})
	}
	workers.Wait()
	for _, id := range ids {
		manifest.IDs = manifest.IDs.Add(*id)
	}
	return manifest, context.Cause(ctx)
}

// putChunk sends a chunk unless its owner has it.
func (c *Client) putChunk(ctx context.Context, put wire.PutChunk, data []byte, valueSize uint64) error {
	has := wire.HasChunk{Mode: put.Mode, Pool: put.Pool, ValueSize: valueSize, IDs: put.ID[:]}
	return c.router.Do(ctx, route.Request{Point: put.ID.Point(), Size: route.Bulk, Kind: route.Upload}, func(link route.Link) error {
		there, err := yesOrNo(link.Call(ctx, wire.TypeHasChunk, has.Append(nil)))
		if err == nil && !there {
			_, err = link.Call(ctx, wire.TypePutChunk, put.Append(nil), data)
		}
		return err
	})
}
