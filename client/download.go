package client

import (
	"context"
	"errors"
	"io"
	"sync"

	"github.com/elcache/elcache/client/internal/route"
	"github.com/elcache/elcache/wire"
)

// download reads one version of a value in pieces, each within one chunk. In a
// cluster it takes them straight from the chunks' owners. It is not safe for
// concurrent use, but may be copied.
type download struct {
	client *Client
	get    wire.Get // its Key, Version, NoPromote and Continued hold for every request
	end    uint64   // of all that will be read

	excerpt   *wire.Descriptor // a descriptor with the IDs of some of the chunks, or nil
	noExcerpt bool             // the node was asked for one, and answered with data
	run       wire.Range       // what has been read in sequence, and not yet reported (see report.go)
}

// piece is a part of one chunk, on its way into buf.
type piece struct {
	offset  uint64
	buf     []byte
	id      wire.ChunkID
	chunked int // how much of buf the chunk with that ID holds; 0 if the ID is unknown
	done    chan error
}

// fill reads len(buf) bytes from offset.
func (d *download) fill(ctx context.Context, buf []byte, offset uint64) error {
	if len(buf) <= route.SmallBytes {
		return d.fromKeyOwner(ctx, buf, offset)
	}
	return d.each(ctx, offset, offset+uint64(len(buf)),
		func(at, n uint64) []byte { return buf[at-offset:][:n] },
		func([]byte) error { return nil })
}

// stream writes all from offset to w.
func (d *download) stream(ctx context.Context, w io.Writer, offset uint64) (written int64, err error) {
	var reusable []byte
	err = d.each(ctx, offset, d.end,
		func(_, n uint64) []byte {
			buf := sized(reusable, n)
			reusable = nil
			return buf
		},
		func(buf []byte) error {
			n, err := writeAll(w, buf)
			written, reusable = written+n, buf
			return err
		})
	return written, err
}

// each reads the pieces between two offsets, several at once, into the buffers
// that buffer gives, and passes those to use in order.
func (d *download) each(ctx context.Context, offset, end uint64, buffer func(offset, n uint64) []byte, use func([]byte) error) error {
	var reading sync.WaitGroup
	defer reading.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	source := download{client: d.client, get: d.get}
	var pending []*piece
	for offset < end || len(pending) > 0 {
		for offset < end && len(pending) < parallelChunks {
			n := min(end, chunkEnd(offset)) - offset
			p := &piece{offset: offset, buf: buffer(offset, n), done: make(chan error, 1)}
			if err := d.locate(ctx, p); err != nil {
				return err
			}
			reading.Go(func() { p.done <- source.read(ctx, p) })
			pending, offset = append(pending, p), offset+n
		}
		p := pending[0]
		pending = pending[1:]
		if err := <-p.done; err != nil {
			return err
		}
		d.recordRead(p)
		if err := use(p.buf); err != nil {
			return err
		}
	}
	return nil
}

func chunkEnd(offset uint64) uint64 { return (offset/wire.ChunkSize + 1) * wire.ChunkSize }

// locate finds the ID of p's chunk, where that is possible and worth a request.
func (d *download) locate(ctx context.Context, p *piece) error {
	if d.fillChunkID(p) || d.noExcerpt || chunkEnd(p.offset) >= d.end {
		return nil
	}
	if clustered, err := d.client.router.Clustered(ctx); err != nil || !clustered {
		return err
	}
	// Two bytes are the least range that spans chunks, and cost nothing should
	// the node answer with data.
	get := d.get
	get.Range, get.Brief = wire.Range{Offset: chunkEnd(p.offset) - 1, Length: 2}, true
	f, err := d.client.fetch(ctx, get, nil, route.Small)
	if err != nil {
		return err
	}
	d.excerpt, d.noExcerpt = f.excerpt, f.excerpt == nil
	d.fillChunkID(p)
	return nil
}

// fillChunkID copies the ID of p's chunk from the excerpt, and reports whether the excerpt covers it.
func (d *download) fillChunkID(p *piece) bool {
	if d.excerpt == nil {
		return false
	}
	id, length, ok := d.excerpt.Chunk(int(p.offset / wire.ChunkSize))
	if ok && id != (wire.ChunkID{}) {
		p.id, p.chunked = id, max(0, min(len(p.buf), length-int(p.offset%wire.ChunkSize)))
	}
	return ok
}

// read fills p from its chunk's owners. It asks the key's owner for whatever they
// cannot give: the tail, a chunk that is moving, or one that must come from the origin again.
func (d *download) read(ctx context.Context, p *piece) error {
	have := 0
	if p.chunked > 0 {
		switch err := d.fromChunkOwner(ctx, p); {
		case err == nil:
			have = p.chunked
		case !errors.Is(err, ErrNotFound) && !errors.Is(err, ErrUnavailable):
			return err
		}
	}
	return d.fromKeyOwner(ctx, p.buf[have:], p.offset+uint64(have))
}

func (d *download) fromChunkOwner(ctx context.Context, p *piece) error {
	get := wire.GetChunk{
		ID: p.id, Offset: uint32(p.offset % wire.ChunkSize), Length: uint32(p.chunked),
		NoPromote: d.get.NoPromote, Pool: d.get.Key,
	}
	return d.client.router.Do(ctx, route.Request{Point: p.id.Point(), Size: route.SizeOf(p.chunked)}, func(link route.Link) error {
		return link.Stream(ctx, wire.TypeGetChunk, [][]byte{get.Append(nil)}, func(body io.Reader, length int) (bool, error) {
			if length != p.chunked {
				return false, badReply("a chunk has the wrong length")
			}
			_, err := io.ReadFull(body, p.buf[:length])
			return false, err
		})
	})
}

func (d *download) fromKeyOwner(ctx context.Context, buf []byte, offset uint64) error {
	if len(buf) == 0 {
		return nil
	}
	get := d.get
	get.Range, get.Brief = wire.Range{Offset: offset, Length: uint64(len(buf))}, false
	f, err := d.client.fetch(ctx, get, buf, route.SizeOf(len(buf)))
	if err != nil {
		return err
	}
	if len(f.data) != len(buf) {
		return badReply("one version has two sizes")
	}
	return nil
}
