package client

import (
	"context"
	"fmt"
	"io"
	"io/fs"

	"github.com/elcache/elcache/wire"
)

// Reader reads one version of a value like a file. Once that version is
// replaced or evicted, reads may fail with ErrConflict or ErrNotFound; they
// never give the bytes of another.
//
// ReadAt and Close are safe for concurrent use. Read, Seek and WriteTo share a
// position, and are not.
type Reader struct {
	ctx   context.Context
	close context.CancelCauseFunc
	info  Info
	start uint64   // of the Range that was opened
	fixed download // never changes: ReadAt works on copies

	position int64
	moving   download // for Read and WriteTo, which keep its chunk IDs from one call to the next
	buf      []byte   // the bytes that Read fetched last
	buffered int64    // the position of buf
}

// Open returns a Reader of a value, or of the Range of it, and fetches no data
// yet. ctx governs all of the Reader's reads.
func (c *Client) Open(ctx context.Context, key string, options ...ReadOption) (*Reader, error) {
	get, err := newGet(key, options)
	if err != nil {
		return nil, err
	}
	reply, err := c.check(ctx, wire.Get{Key: get.Key, Version: get.Version, Brief: true})
	if err != nil {
		return nil, err
	}
	if _, _, err := get.Cut(reply.Size); err != nil {
		return nil, err
	}
	get.Version = reply.Version
	d := download{client: c, get: get, end: get.Offset + min(get.Length, reply.Size-get.Offset)}
	r := &Reader{info: infoOf(reply), start: get.Offset, fixed: d, moving: d}
	r.ctx, r.close = context.WithCancelCause(ctx)
	return r, nil
}

// Info describes the version that r reads.
func (r *Reader) Info() Info { return r.info }

// Size returns the number of bytes that r covers.
func (r *Reader) Size() int64 { return int64(r.fixed.end - r.start) }

// ReadAt implements io.ReaderAt. It fetches just the bytes asked for.
func (r *Reader) ReadAt(p []byte, offset int64) (int, error) {
	if offset < 0 {
		return 0, wire.Errorf(ErrBadRequest, "read at the negative offset %d", offset)
	}
	if err := r.readable(offset); err != nil {
		return 0, err
	}
	n := min(int64(len(p)), r.Size()-offset)
	d := r.fixed
	d.end = r.start + uint64(offset+n)
	if err := d.fill(r.ctx, p[:n], r.start+uint64(offset)); err != nil {
		return 0, r.explain(err)
	}
	if n < int64(len(p)) {
		return int(n), io.EOF
	}
	return len(p), nil
}

// Read implements io.Reader. It reads ahead, by a block at first and by up to
// a chunk while the reads are sequential.
func (r *Reader) Read(p []byte) (int, error) {
	if err := r.readable(r.position); err != nil || len(p) == 0 {
		return 0, err
	}
	if len(r.ahead()) == 0 {
		if err := r.refill(len(p)); err != nil {
			return 0, r.explain(err)
		}
	}
	n := copy(p, r.ahead())
	r.position += int64(n)
	return n, nil
}

// ahead returns the buffered bytes from the position on.
func (r *Reader) ahead() []byte {
	if skip := r.position - r.buffered; skip >= 0 && skip < int64(len(r.buf)) {
		return r.buf[skip:]
	}
	return nil
}

// refill fetches whole blocks from the position on: at least wanted bytes, and four times
// as many as last time if the reads are sequential. It never crosses the end of a chunk.
func (r *Reader) refill(wanted int) error {
	if r.position == r.buffered+int64(len(r.buf)) {
		wanted = max(wanted, 4*len(r.buf))
	}
	at := r.start + uint64(r.position)
	blocks := wire.Blocks(int(at%wire.BlockSize) + min(wanted, wire.ChunkSize))
	end := min(at-at%wire.BlockSize+uint64(blocks)*wire.BlockSize, chunkEnd(at), r.fixed.end)
	buf := sized(r.buf[:cap(r.buf)], end-at)
	r.buf, r.buffered = buf[:0], r.position

	// Only a reader that takes whole chunks is likely to want the next one.
	r.moving.end = end
	if len(buf) == wire.ChunkSize {
		r.moving.end = r.fixed.end
	}
	if err := r.moving.fill(r.ctx, buf, at); err != nil {
		return err
	}
	r.buf = buf
	return nil
}

// WriteTo implements io.WriterTo. It fetches several chunks at once.
func (r *Reader) WriteTo(w io.Writer) (int64, error) {
	if r.ctx.Err() != nil || r.position >= r.Size() {
		return 0, context.Cause(r.ctx)
	}
	n, err := writeAll(w, r.ahead())
	r.position += n
	if err != nil {
		return n, err
	}
	r.moving.end = r.fixed.end
	rest, err := r.moving.stream(r.ctx, w, r.start+uint64(r.position))
	r.position += rest
	return n + rest, r.explain(err)
}

// Seek implements io.Seeker. It makes no request.
func (r *Reader) Seek(offset int64, whence int) (int64, error) {
	switch whence {
	case io.SeekStart:
	case io.SeekCurrent:
		offset += r.position
	case io.SeekEnd:
		offset += r.Size()
	default:
		return 0, wire.Errorf(ErrBadRequest, "seek with the unknown whence %d", whence)
	}
	if offset < 0 {
		return 0, wire.Errorf(ErrBadRequest, "seek to the negative offset %d", offset)
	}
	r.position = offset
	return offset, nil
}

// Close ends the reads under way. They, and later ones, fail with fs.ErrClosed.
func (r *Reader) Close() error {
	r.close(fmt.Errorf("read of a cached value: %w", fs.ErrClosed))
	return nil
}

// readable returns why there is nothing to read at offset, or nil.
func (r *Reader) readable(offset int64) error {
	if r.ctx.Err() == nil && offset >= r.Size() {
		return io.EOF
	}
	return context.Cause(r.ctx)
}

// explain replaces the error of a read that Close or the context has cut short with the cause.
func (r *Reader) explain(err error) error {
	if err != nil && r.ctx.Err() != nil {
		return context.Cause(r.ctx)
	}
	return err
}
