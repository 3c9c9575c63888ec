package server

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"time"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/pump"
	"github.com/elcache/elcache/node/internal/reserved"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// readUpload reads a large Put or PutChunk. The data goes from the socket straight into the blocks
// of a store.Stage, and a worker then finishes the request. An error ends the connection. A
// request that is only refused gets its Error frame, and the rest of it is skipped.
func (c *conn) readUpload(in *bufio.Reader, socket *input, h wire.Header) error {
	if err := errors.Join(c.awaitWorker(), c.awaitBacklog()); err != nil {
		return err
	}
	r := c.newRequest(h, nil, time.Now())
	_, _ = in.Discard(wire.HeaderSize) // it is buffered
	body := &frameBody{io.LimitedReader{R: in, N: int64(h.Length)}, in, socket}
	var err error
	r.payload, err = c.readFields(body, h.Type)
	defer c.account.ChargeBuffers(-len(r.payload))
	if err != nil {
		return err
	}
	r.entry = c.newEntry(h, r.payload, r.start)
	var k *store.Key
	pool, key, refusal := c.uploadPool(r, int(body.N))
	if key != nil {
		c.s.requests.Hot.Record(key)
		prepared := c.s.Store.Key(key)
		k = &prepared
	}
	if refusal == nil {
		r.stage = pool.NewStage(c.abort)
		want := int(body.N)
		refusal = r.fill(body, want)
		if refusal == nil && r.stage.Len() == want {
			c.startRequest(r, k, true)
			return nil
		}
		r.stage.Close()
		if !errors.Is(refusal, wire.CodeUnavailable) { // the socket has failed or ended
			if r.entry != nil {
				r.entry.Received, r.entry.Aborted = r.entry.Received-body.N, true
			}
			c.logOutcome(r.entry, wire.CodeBadRequest)
			return errors.Join(refusal, io.ErrUnexpectedEOF)
		}
	}
	c.logOutcome(r.entry, refusal)
	c.sendError(h.ID, refusal)
	_, err = in.Discard(int(body.N))
	return err
}

// fill reads r's data into its stage. A chunk that a peer copies to this node has memory of its
// own, so that replication does not wait behind clients' uploads.
func (r *request) fill(body io.Reader, size int) error {
	var p wire.PutChunk
	switch {
	case r.header.Type != wire.TypePutChunk || p.Parse(r.payload) != nil:
	case r.grant.Least() == wire.AccessPeer && p.Local:
		if err := r.stage.Reserve(r.ctx, size); err != nil {
			return err
		}
	default:
		defer r.s.Coordinator.ContinueUpload(r.s.Store.Pool(p.Pool), p.Pool, p.Mode, r.stage)()
	}
	return r.stage.Fill(r.ctx, body, size)
}

// frameBody is the rest of a large frame.
type frameBody struct {
	io.LimitedReader
	buffered *bufio.Reader
	socket   *input
}

// ReadInto fills bufs, which must not reach past the frame, straight from the socket.
func (b *frameBody) ReadInto(bufs [][]byte) (int, error) {
	if b.buffered.Buffered()+len(b.socket.unread) > 0 {
		return b.Read(bufs[0])
	}
	n, err := b.socket.await(func() (int, error) { return pump.Readv(b.socket.file, bufs) })
	b.N -= int64(n)
	return n, err
}

// awaitBacklog waits for the client if it has too many replies left to read.
func (c *conn) awaitBacklog() error {
	if c.unsent.Load() > maxUnsent {
		return c.awaitSent()
	}
	return nil
}

// readFields reads all that comes before the data of a Put or a PutChunk. The
// account is charged for what it returns, even with an error.
func (c *conn) readFields(body *frameBody, t wire.Type) (fields []byte, err error) {
	fixed, strs := 1+4, 2
	if t == wire.TypePutChunk {
		fixed, strs = 1+wire.IDSize, 1
	}
	more := func(n int) {
		n = min(n, int(body.N)) // a field that overruns the frame is left for Parse to refuse
		if err == nil {
			err = c.chargeOrShed(n)
		}
		if err == nil {
			fields = append(make([]byte, 0, len(fields)+n), fields...)[:len(fields)+n]
			_, err = io.ReadFull(body, fields[len(fields)-n:])
		}
	}
	more(fixed)
	for range strs {
		more(2)
		if err == nil {
			more(int(binary.BigEndian.Uint16(fields[len(fields)-2:])))
		}
	}
	return fields, err
}

// uploadPool returns the pool that r's data, of the given size, is for.
func (c *conn) uploadPool(r *request, size int) (pool *store.Pool, key []byte, err error) {
	if err := c.permit(r.header.Type, r.payload); err != nil {
		return nil, nil, err
	}
	if size > wire.ChunkSize {
		return nil, nil, errOverChunk(size)
	}
	if r.header.Type == wire.TypePutChunk {
		var p wire.PutChunk
		err = p.Parse(r.payload)
		return c.s.Store.Pool(p.Pool), nil, err
	}
	var p wire.Put
	if err := p.Parse(r.payload); err != nil {
		return nil, nil, err
	}
	if reserved.Is(p.Key) {
		return nil, nil, auth.ErrReserved
	}
	pool = c.s.Store.Pool(p.Key)
	return pool, p.Key, c.s.Coordinator.Writable(pool)
}

func errOverChunk(size int) error {
	return wire.Errorf(wire.CodeTooLarge, "%d bytes are more than one frame carries: send 4 MiB chunks and a Commit", size)
}
