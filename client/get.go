package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/elcache/elcache/client/internal/route"
	"github.com/elcache/elcache/wire"
)

const (
	maxGet      = math.MaxInt32                   // bytes that Get returns
	maxBuffered = parallelChunks * wire.ChunkSize // bytes that GetTo reads before it writes any
)

// Get returns a value, or the Range of it, of less than 2 GiB.
func (c *Client) Get(ctx context.Context, key string, options ...ReadOption) ([]byte, error) {
	get, err := newGet(key, options)
	if err != nil {
		return nil, err
	}
	l, err := c.load(ctx, get, nil, maxGet)
	if err == nil && !l.complete() {
		return nil, wire.Errorf(ErrTooLarge, "%d bytes are too many for Get: use GetTo or Open", l.end-get.Offset)
	}
	return l.data, err
}

// GetInto reads a value, or the Range of it, into buf, and returns its length.
// If buf is too short, it is filled, and the error wraps io.ErrShortBuffer.
func (c *Client) GetInto(ctx context.Context, key string, buf []byte, options ...ReadOption) (int, error) {
	get, err := newGet(key, options)
	if err != nil {
		return 0, err
	}
	wanted := get.Length
	get.Length = min(wanted, uint64(len(buf)))
	l, err := c.load(ctx, get, buf, get.Length)
	if err != nil {
		return 0, err
	}
	if n := min(wanted, l.size-get.Offset); n > uint64(len(buf)) {
		return len(buf), fmt.Errorf("%w: %d bytes do not fit in %d", io.ErrShortBuffer, n, len(buf))
	}
	return len(l.data), nil
}

// GetTo writes a value, or the Range of it, to w, and returns the number of
// bytes written. It uses about 20 MiB of memory, however long the value and however slow
// w is. If the value is evicted or replaced meanwhile, it may stop part way,
// with ErrNotFound or ErrConflict.
func (c *Client) GetTo(ctx context.Context, key string, w io.Writer, options ...ReadOption) (int64, error) {
	get, err := newGet(key, options)
	if err != nil {
		return 0, err
	}
	l, err := c.load(ctx, get, nil, maxBuffered)
	if err != nil {
		return 0, err
	}
	n, err := writeAll(w, l.data)
	if err != nil || l.complete() {
		return n, err
	}
	rest, err := l.stream(ctx, w, get.Offset+uint64(n))
	return n + rest, err
}

// loaded is a range of one version, of which data is the part that has been read so far.
// start is the range's offset, and size is that of the whole value.
type loaded struct {
	download
	start, size uint64
	data        []byte
}

func (l *loaded) complete() bool { return l.start+uint64(len(l.data)) == l.end }

// load reads a range into memory if it has at most limit bytes, and otherwise
// only its beginning.
//
// The size is not known at first, so the first request asks for about a chunk,
// and the rest follows in parallel. If the value is replaced in between, load
// starts again with one request for all of it, which the node serves from one version.
func (c *Client) load(ctx context.Context, get wire.Get, into []byte, limit uint64) (loaded, error) {
	first, size := get, route.Small
	first.Length = min(get.Length, wire.ChunkSize)
	if first.Length > route.SmallBytes {
		size = route.Unknown
		clustered, err := c.router.Clustered(ctx)
		if err != nil {
			return loaded{}, err
		}
		if clustered {
			// A node answers a Brief read of several chunks with their IDs instead of their
			// data, which lets the client go to their owners. One more byte makes it several.
			first.Brief = true
			first.Length = min(get.Length, wire.ChunkSize+1)
		}
	}
	l, err := c.begin(ctx, first, get.Length, into, size)
	if err != nil || l.complete() || l.end-l.start > limit {
		return l, err
	}
	head := l.data
	l.data = sized(into, l.end-l.start)
	if into == nil {
		copy(l.data, head)
	}
	err = l.fill(ctx, l.data[len(head):], l.start+uint64(len(head)))
	if errors.Is(err, ErrConflict) && get.Version == 0 {
		first.Length, first.Brief = min(get.Length, limit), false
		return c.begin(ctx, first, get.Length, into, route.Bulk)
	}
	if err != nil {
		return loaded{}, err
	}
	return l, nil
}

// begin makes the first request of a read of length bytes.
func (c *Client) begin(ctx context.Context, first wire.Get, length uint64, into []byte, size route.Size) (loaded, error) {
	first.Length = max(first.Length, 1) // 0 would ask for everything
	f, err := c.fetch(ctx, first, into, size)
	if err != nil {
		return loaded{}, err
	}
	first.Version, first.Continued = f.version, true
	length = min(length, f.size-first.Offset)
	return loaded{
		download: download{client: c, get: first, end: first.Offset + length, excerpt: f.excerpt},
		start:    first.Offset,
		size:     f.size,
		data:     f.data[:min(length, uint64(len(f.data)))],
	}, nil
}

func writeAll(w io.Writer, p []byte) (int64, error) {
	if len(p) == 0 {
		return 0, nil
	}
	n, err := w.Write(p)
	if err == nil && n < len(p) {
		err = io.ErrShortWrite
	}
	return int64(n), err
}
