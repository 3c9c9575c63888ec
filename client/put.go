package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/elcache/elcache/client/internal/route"
	"github.com/elcache/elcache/wire"
)

// Stored describes a value just after a write.
type Stored struct {
	Version uint64
	Size    int64 // of the whole value, after an append too
}

// Put stores value under key. A put that fails leaves the earlier value, unless
// the error wraps ErrInDoubt.
func (c *Client) Put(ctx context.Context, key string, value []byte, options ...WriteOption) (Stored, error) {
	return c.write(ctx, key, false, value, nil, options)
}

// PutFrom stores all that r gives, however long, in about 20 MiB of memory.
// Chunks that the cluster has already are not sent. If r fails, nothing changes.
//
// If r is a file or has a Len method, a value that cannot fit is refused before
// it has evicted others.
func (c *Client) PutFrom(ctx context.Context, key string, r io.Reader, options ...WriteOption) (Stored, error) {
	return c.write(ctx, key, false, nil, r, options)
}

// Append adds data to the end of a value atomically, or starts a new value.
func (c *Client) Append(ctx context.Context, key string, data []byte, options ...WriteOption) (Stored, error) {
	return c.write(ctx, key, true, data, nil, options)
}

// AppendFrom is Append for all that r gives.
func (c *Client) AppendFrom(ctx context.Context, key string, r io.Reader, options ...WriteOption) (Stored, error) {
	return c.write(ctx, key, true, nil, r, options)
}

// write stores data, or what r gives if r is not nil. Up to one chunk goes in a single Put.
// A longer value goes as chunks to their owners, and then as a Commit that lists them.
func (c *Client) write(ctx context.Context, key string, extend bool, data []byte, r io.Reader, options []WriteOption) (Stored, error) {
	put, err := newPut(key, options)
	if err != nil {
		return Stored{}, err
	}
	put.Extend = extend
	expected, whole := uint64(len(data)), data
	if r != nil {
		expected = uint64(lengthOf(r))
		data, err = io.ReadAll(io.LimitReader(r, wire.ChunkSize+1))
		if err != nil {
			return Stored{}, fmt.Errorf("reading the value: %w", err)
		}
	}
	if len(data) <= wire.ChunkSize {
		return c.store(ctx, wire.TypePut, put, data, uint64(len(data)), nil)
	}
	manifest, err := c.upload(ctx, put, chunker{data, r}, expected)
	if err != nil {
		return Stored{}, err
	}
	// Only the chunks that are missing move again. If the source has changed, the Commit fails.
	rewind := rewinder(r, int64(manifest.Size))
	resend := func() error {
		if err := rewind(); err != nil {
			return err
		}
		_, err := c.upload(ctx, put, chunker{whole, r}, expected)
		return err
	}
	return c.store(ctx, wire.TypeCommit, put, manifest.Append(nil), manifest.Size, resend)
}

// rewinder returns a function that takes r, which may be nil, back to where it was before
// the last n bytes were read. It seeks only when that function is called, which is rare.
func rewinder(r io.Reader, n int64) func() error {
	if r == nil {
		return func() error { return nil }
	}
	seeker, ok := r.(io.Seeker)
	if !ok {
		return func() error { return errors.New("the reader cannot seek") }
	}
	end := sync.OnceValues(func() (int64, error) { return seeker.Seek(0, io.SeekCurrent) })
	return func() error {
		at, err := end()
		if err == nil {
			_, err = seeker.Seek(at-n, io.SeekStart)
		}
		return err
	}
}

// store sends a Put or a Commit whose data stands for size bytes. resend, if not nil, sends
// a Commit's chunks again, for when a node has failed with the only copy of one.
func (c *Client) store(ctx context.Context, t wire.Type, put wire.Put, data []byte, size uint64, resend func() error) (Stored, error) {
	request := route.Request{Point: wire.KeyPoint(put.Key), Size: route.SizeOf(len(data)), Kind: route.Write}
	if put.Extend || put.Conditional() {
		request.Kind = route.Once
	}
	var reply wire.PutReply
	err := c.router.Do(ctx, request, func(link route.Link) error {
		put.Incarnation, put.WriteID = link.Incarnation, link.WriteID
		payload, err := link.Call(ctx, t, put.Append(scratch(put.Key)), data)
		if errors.Is(err, wire.ReasonChunkLost) && resend != nil {
			if failure := resend(); failure != nil {
				// Only the node's answer is wrapped, since the router decides by it what is safe.
				return fmt.Errorf("%w; sending the chunks again failed: %s", err, failure.Error())
			}
			payload, err = link.Call(ctx, t, put.Append(scratch(put.Key)), data)
		}
		if err != nil {
			return err
		}
		return reply.Parse(payload)
	})
	if err != nil {
		return Stored{}, err
	}
	if reply.Extended {
		size = reply.Size
	}
	return Stored{Version: reply.Version, Size: int64(size)}, nil
}

// scratch returns a buffer that holds the usual request about key.
func scratch(key []byte) []byte { return make([]byte, 0, len(key)+48) }

// Delete removes a value from every tier, and reports whether there was one.
func (c *Client) Delete(ctx context.Context, key string, options ...WriteOption) (existed bool, err error) {
	return c.remove(ctx, key, false, options)
}

// Evict moves a value out of memory, and keeps it on disk if the nodes have a disk
// tier. It reports whether there was a value.
func (c *Client) Evict(ctx context.Context, key string) (existed bool, err error) {
	return c.remove(ctx, key, true, nil)
}

func (c *Client) remove(ctx context.Context, key string, memoryOnly bool, options []WriteOption) (existed bool, err error) {
	put, err := newPut(key, options)
	if err != nil {
		return false, err
	}
	del := wire.Delete{Key: put.Key, Mode: put.Mode, MemoryOnly: memoryOnly}
	del.IfMatch, del.IfNoneMatch = put.IfMatch, put.IfNoneMatch
	request := route.Request{Point: wire.KeyPoint(del.Key), Kind: route.Write}
	switch {
	case memoryOnly:
		request.Kind = route.WriteWithoutID
	case del.Conditional():
		request.Kind = route.Once
	}
	err = c.router.Do(ctx, request, func(link route.Link) (err error) {
		del.Incarnation, del.WriteID = link.Incarnation, link.WriteID
		existed, err = yesOrNo(link.Call(ctx, wire.TypeDelete, del.Append(scratch(del.Key))))
		return err
	})
	return existed, err
}

// yesOrNo decodes a reply of one byte.
func yesOrNo(reply []byte, err error) (bool, error) {
	if err != nil {
		return false, err
	}
	if len(reply) == 0 {
		return false, badReply("it is empty")
	}
	return reply[0] != 0, nil
}

func badReply(why string) error {
	return wire.Errorf(wire.CodeInternal, "bad reply from the node: %s", why)
}
