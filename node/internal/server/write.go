package server

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"time"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/pump"
	"github.com/elcache/elcache/node/internal/reserved"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// readUpload reads a large Put or PutChunk, with its data going into a stage.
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
			c.begin(r, k, true)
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

// fill reads r's data into its stage. A peer's copy does not wait behind uploads.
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

func (c *conn) awaitBacklog() error {
	if c.unsent.Load() > maxUnsent {
		return c.awaitDrain()
	}
	return nil
}

// readFields reads all that comes before the data of a Put or a PutChunk. The
// account is charged for what it returns, even with an error.
func (c *conn) readFields(r io.Reader, t wire.Type) (fields []byte, err error) {
	fixed, strs := 1+4, 2
	if t == wire.TypePutChunk {
		fixed, strs = 1+wire.IDSize, 1
	}
	more := func(n int) {
		if err == nil {
			err = c.afford(n)
		}
		if err == nil {
			fields = append(make([]byte, 0, len(fields)+n), fields...)[:len(fields)+n]
			_, err = io.ReadFull(r, fields[len(fields)-n:])
		}
	}
	more(fixed)
	for range strs {
		if more(2); err == nil {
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

func (r *request) put() error {
	var p wire.Put
	if err := p.Parse(r.payload); err != nil {
		return err
	}
	k := r.s.Store.Key(p.Key)
	if err := r.s.Coordinator.Writable(k.Pool()); err != nil {
		return err
	}
	if r.header.Type == wire.TypeCommit {
		defer r.s.Coordinator.EndUpload(k.Pool(), p.Key, p.Mode)
	}
	// The chunk is placed before the wait for earlier requests, since those may
	// need the memory that its stage holds.
	d, received, err := r.value(k.Pool(), &p)
	if err == nil {
		err = r.place.await(r.ctx)
	}
	if err != nil {
		return err
	}
	reply, err := r.s.Coordinator.Put(r.ctx, k, &p, d)
	if err == nil {
		r.s.requests.Wrote(k.Pool().Index(), received, r.start)
		r.succeed(reply.Append(nil))
	}
	return err
}

// value returns the descriptor of a Put or a Commit, with its chunks in place,
// and how many of its bytes came in this frame.
func (r *request) value(pool *store.Pool, p *wire.Put) (d *wire.Descriptor, received int64, err error) {
	switch size := uint64(len(p.Data)); {
	case r.header.Type == wire.TypeCommit:
		var m wire.Manifest
		err = m.Parse(p.Data)
		if err == nil && r.confined() {
			err = r.s.Coordinator.CheckUploaded(r.ctx, pool, m.IDs)
		}
		return &wire.Descriptor{Size: m.Size, Chunked: m.Size, IDs: m.IDs}, 0, err
	case r.stage == nil && size <= wire.BlockSize:
		return &wire.Descriptor{Size: size, Tail: p.Data}, int64(size), nil
	}
	if err := r.stageData(pool, p.Data); err != nil {
		return nil, 0, err
	}
	size := uint64(r.stage.Len())
	d = &wire.Descriptor{Size: size, Chunked: size, IDs: wire.IDs{}.Add(r.stage.ID())}
	return d, int64(size), r.s.Coordinator.PutChunk(r.ctx, pool, r.stage, p.Mode, false)
}

// stageData stages the data of a frame that was small enough to be read whole.
func (r *request) stageData(pool *store.Pool, data []byte) error {
	if r.stage != nil {
		return nil
	}
	r.stage = pool.NewStage(nil)
	return r.fill(bytes.NewReader(data), len(data))
}

func (r *request) putChunk() error {
	var p wire.PutChunk
	if err := p.Parse(r.payload); err != nil {
		return err
	}
	pool := r.s.Store.Pool(p.Pool)
	if p.Local && r.grant.Least() < wire.AccessPeer {
		return auth.Refusal(wire.AccessPeer)
	}
	if err := r.s.Coordinator.Writable(pool); err != nil && !p.Local {
		return err
	}
	if err := r.stageData(pool, p.Data); err != nil {
		return err
	}
	size := int64(r.stage.Len())
	if size == 0 || r.stage.ID() != p.ID {
		return wire.Errorf(wire.CodeBadRequest, "the chunk's %d bytes have the %v ID %v, not %v", size, r.s.Hash, r.stage.ID(), p.ID)
	}
	if err := r.s.Coordinator.PutChunk(r.ctx, pool, r.stage, p.Mode, p.Local); err != nil {
		return err
	}
	if !p.Local {
		r.s.Cluster.RecordUpload(pool, p.ID)
		r.s.requests.Received(pool.Index(), size)
	}
	r.succeed(nil)
	return nil
}

func (r *request) hasChunk() error {
	var h wire.HasChunk
	if err := h.Parse(r.payload); err != nil {
		return err
	}
	has, err := r.s.Coordinator.HasChunks(r.ctx, &h)
	if r.confined() {
		clear(has)
	}
	if err == nil {
		r.succeed(has)
	}
	return err
}

func (r *request) delete() error {
	var d wire.Delete
	if err := d.Parse(r.payload); err != nil {
		return err
	}
	if err := r.place.await(r.ctx); err != nil {
		return err
	}
	k := r.s.Store.Key(d.Key)
	existed, err := r.s.Coordinator.Remove(r.ctx, k, &d)
	if err == nil {
		r.s.requests.Deleted(k.Pool().Index())
		r.succeed([]byte{peer.Flag(existed)})
	}
	return err
}
