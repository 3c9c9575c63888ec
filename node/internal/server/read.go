package server

import (
	"encoding/binary"
	"errors"
	"io"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/pump"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// parseGet decodes the request, and waits for earlier writes to its key.
func (r *request) parseGet(g *wire.Get) (store.Key, error) {
	if err := g.Parse(r.payload); err != nil {
		return store.Key{}, err
	}
	return r.s.Store.Key(g.Key), r.ticket.await(r.ctx)
}

func (r *request) check() error {
	var g wire.Get
	k, err := r.parseGet(&g)
	if err != nil {
		return err
	}
	reply, err := r.s.Coordinator.Check(r.ctx, k, &g)
	if err == nil {
		r.sendReply(reply.Append(nil))
	}
	return err
}

func (r *request) get() error {
	var g wire.Get
	k, err := r.parseGet(&g)
	if err != nil {
		return err
	}
	known := r.known
	r.known = store.Entry{} // so that it is freed as soon as the store.Reader has finished with it
	if known.Descriptor == nil {
		if err := r.reservation.Await(r.ctx, r.tailCost(k)); err != nil {
			return err
		}
	}
	var reply wire.GetReply
	v, err := r.s.Coordinator.Resume(r.ctx, &r.reservation, k, &g, known, func(d *wire.Descriptor) (wire.Range, coordinator.Want) {
		start, end, err := g.Cut(d.Size)
		// Given the descriptor of several chunks, the client can fetch them from all their owners at once.
		reply.Described = g.Brief && err == nil && start%wire.ChunkSize+end-start > wire.ChunkSize && d.Fresh == 0 && !r.s.Cluster.Solo()
		if reply.Described {
			return g.Range, coordinator.WantPresence
		}
		return g.Range, coordinator.WantBytes
	})
	r.leave(&r.ticket)
	pool := k.Pool().Index()
	if !g.Continued {
		r.s.requests.Read(pool, v.First, r.start, err)
	}
	if err != nil {
		return err
	}
	defer v.Release()
	d := *v.Descriptor()
	reply.Tier, reply.Version, reply.Size = v.First, d.Version, d.Size
	if reply.Described {
		d.Tail, d.Metadata = nil, nil // released clients cannot parse metadata, and Check gives it
		r.sendReply(d.Append(reply.Append(nil)))
		return nil
	}
	span := v.Remaining()
	if more := span.Offset+span.Length < d.Size; d.Size > wire.ChunkSize && (span.Length >= wire.ChunkSize || !more) {
		defer r.recordTransferStep(g.Key, more)
	}
	for reply.More = true; reply.More && err == nil; {
		err = r.sendFrame(v.Reader, func(window int64) ([]byte, int64) {
			reply.More = uint64(window) < v.Remaining().Length
			r.countSent(pool, window)
			return reply.Append(appendReplyHeader(nil, r.header, wire.GetReplySize+int(window))), window
		})
	}
	return err
}

func (r *request) getChunk() error {
	var g wire.GetChunk
	if err := g.Parse(r.payload); err != nil {
		return err
	}
	if r.restricted() {
		if err := r.s.Coordinator.CheckChunkOf(r.ctx, g.Pool, g.ID); err != nil {
			return err
		}
	}
	chunk, err := r.s.Coordinator.GetChunk(r.ctx, &g)
	if err != nil {
		return err
	}
	defer chunk.Close() //nolint:errcheck // it cannot fail
	var prefix []byte
	if g.Hashes {
		prefix = append(binary.BigEndian.AppendUint32(nil, uint32(chunk.Descriptor().Size)), chunk.Sums...)
	}
	n := int64(chunk.Remaining().Length)
	if !g.Local || (!g.Hashes && !g.NoPromote) { // otherwise a peer is asking, whose bytes are not counted
		r.countSent(chunk.Pool.Index(), n)
	}
	return r.sendFrame(chunk.Reader, func(int64) ([]byte, int64) {
		return append(appendReplyHeader(nil, r.header, len(prefix)+int(n)), prefix...), n
	})
}

// sendFrame sends one frame with data from src. Once the first window of data is pinned, it calls
// begin with the window's size. begin returns the bytes that precede the data, and how much data
// the frame has. An error means that nothing was sent, or that the connection has been aborted.
func (r *request) sendFrame(src *store.Reader, begin func(window int64) (head []byte, n int64)) error {
	parts, window, err := r.window(src)
	if err != nil {
		return err
	}
	if uint64(window) == src.Remaining().Length && window <= wire.BlockSize && r.unsent.Load() <= maxUnsent {
		head, _ := begin(window)
		r.sendCoalesced(append([][]byte{head}, parts...))
		src.Advance(int(window))
		return nil
	}
	if !r.tryLockWrite() {
		src.Advance(0) // unpin the window, since the wait may be for a slow client
		if err := r.lockWrite(); err != nil {
			return err
		}
		_, window, err = r.window(src)
	}
	defer r.unlockWrite()
	if err != nil {
		return err
	}
	_, p, err := r.pollable()
	if err == nil {
		head, n := begin(window)
		_, err = p.Copy(r.ctx, head, src, n)
	}
	if err != nil {
		r.abortWith(err) // no Error frame can follow half of a frame
	}
	return err
}

// window pins and returns the next bytes of src, up to pump.Window.
func (r *request) window(src *store.Reader) (parts [][]byte, size int64, err error) {
	parts, err = src.Next(r.ctx, pump.Window)
	if errors.Is(err, io.EOF) {
		return nil, 0, nil
	}
	return parts, int64(pump.Length(parts)), err
}
