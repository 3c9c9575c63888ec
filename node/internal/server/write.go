package server

import (
	"bytes"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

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
	// Store the chunk before waiting for earlier requests for the key, because they may need the
	// memory that its stage takes.
	d, received, err := r.value(k.Pool(), &p)
	if err == nil {
		err = r.ticket.await(r.ctx)
	}
	if err != nil {
		return err
	}
	reply, err := r.s.Coordinator.Put(r.ctx, k, &p, d)
	if err == nil {
		r.s.requests.Wrote(k.Pool().Index(), received, r.start)
		r.sendReply(reply.Append(nil))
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
		if err == nil && r.restricted() {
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
	r.sendReply(nil)
	return nil
}

func (r *request) hasChunk() error {
	var h wire.HasChunk
	if err := h.Parse(r.payload); err != nil {
		return err
	}
	has, err := r.s.Coordinator.HasChunks(r.ctx, &h)
	if r.restricted() {
		clear(has)
	}
	if err == nil {
		r.sendReply(has)
	}
	return err
}

func (r *request) delete() error {
	var d wire.Delete
	if err := d.Parse(r.payload); err != nil {
		return err
	}
	if err := r.ticket.await(r.ctx); err != nil {
		return err
	}
	k := r.s.Store.Key(d.Key)
	existed, err := r.s.Coordinator.Remove(r.ctx, k, &d)
	if err == nil {
		r.s.requests.Deleted(k.Pool().Index())
		r.sendReply([]byte{peer.Flag(existed)})
	}
	return err
}
