package coordinator

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// This file is the side of the node that downloads a chunk for the whole cluster.

const (
	// fillHold is how long a fetched chunk is safe from eviction, so that the readers
	// that wait for it get a moment to come.
	fillHold = 250 * time.Millisecond
	// followWait is how long a Follow waits at most. A node does not hear that a peer's
	// reader has left, but sees that it does not ask again.
	followWait = 2 * time.Second
)

// handleFollow answers a Follow, or a Fill, which waits for the whole chunk.
func (c *Coordinator) handleFollow(ctx context.Context, t wire.Type, payload []byte) ([]byte, error) {
	f := new(peer.Follow)
	parse := f.Parse
	if t == peer.TypeFill {
		parse = f.Fill.Parse
	}
	if err := parse(payload); err != nil {
		return nil, err
	}
	for {
		progress, err := c.followHere(ctx, f)
		if err != nil || t == peer.TypeFollow || progress.State == peer.Stored {
			return progress.Append(nil), err
		}
	}
}

func (c *Coordinator) followHere(ctx context.Context, f *peer.Follow) (peer.Progress, error) {
	if k := c.Store.Key(f.Key); !c.HasOrigin(k.Pool()) || len(f.Validator) == 0 {
		return peer.Progress{}, errNoOrigin(k)
	}
	if wholeOnly(f.Validator) && !f.Passive {
		return peer.Progress{}, peer.ErrNoRanges
	}
	d, isNew := c.join(f)
	if d == nil {
		return peer.Progress{State: peer.Absent}, nil
	}
	defer c.downloads.leave(d)
	if isNew {
		small := f.Small
		c.spawn(func(context.Context) error { return c.start(d, small) }, func(err error) { c.fail(err, d) })
	}
	return d.await(ctx, f.First, f.Count, followWait)
}

// start has a new download made, unless an earlier one has stored its chunk.
func (c *Coordinator) start(d *download, smallRange bool) error {
	o := d.object
	stored, err := c.isStored(d)
	switch {
	case err != nil:
		return err
	case stored:
		c.downloads.end(d, peer.Progress{ID: d.known, Tier: wire.TierPeer}, nil)
	case o.size <= smallBytes || smallRange:
		c.work(o, origin.Small.Fixed, func() []*download { return c.downloads.begin(d) })
	case c.downloads.enqueue(d):
		c.work(o, o.priority, func() []*download { return c.downloads.dequeue(o, c.originOf(o.key).Concurrency()) })
	}
	return nil
}

// isStored sets d.known if it can, and reports whether an owner has that chunk.
func (c *Coordinator) isStored(d *download) (bool, error) {
	o := d.object
	e, err := c.Cluster.Lookup(o.ctx, o.key, store.LookupOptions{Range: chunkRange(d.index)})
	if err != nil && !errors.Is(err, wire.CodeNotFound) {
		return false, err
	}
	// The reader's descriptor may be gone or replaced. Its validator is enough.
	if err == nil && e.Size == o.size && bytes.Equal(originsOf(e.Validator), originsOf(o.validator)) {
		if wholeOnly(e.Validator) {
			return false, peer.ErrNoRanges
		}
		o.version.Store(replication.PublicVersion(e.Descriptor))
		if id, _, _ := e.Chunk(d.index); id != (wire.ChunkID{}) {
			d.known = id
		}
	}
	return c.hasOwner(o.ctx, o.key.Pool(), d.known)
}

func chunkRange(index int) wire.Range {
	return wire.Range{Offset: uint64(index) * wire.ChunkSize, Length: 1}
}

// hasOwner reports whether an owner has the chunk, whose ID may be zero.
func (c *Coordinator) hasOwner(ctx context.Context, pool *store.Pool, id wire.ChunkID) (bool, error) {
	if id == (wire.ChunkID{}) {
		return false, nil
	}
	gone, err := c.firstGone(ctx, pool, id[:])
	return err == nil && gone < 0, err
}

// work waits for a slot, and then makes one request for the downloads that take gives.
func (c *Coordinator) work(o *object, priority func() origin.Priority, take func() []*download) {
	obj := origin.Object{Size: int64(o.size), Validator: originsOf(o.validator), Ranges: true}
	body, err := c.originOf(o.key).Reserve(o.ctx, nameAtOrigin(o.key), obj, priority)
	span := take()
	if err != nil {
		c.fail(err, span...)
		return
	}
	c.receive(body, span, nil)
}

// receive reads consecutive chunks from body, which it closes, and stores them. If described
// is not nil, it is closed once the object's descriptor is written.
func (c *Coordinator) receive(body *origin.Body, span []*download, described <-chan struct{}) {
	var storing inOrder
	var err error = wire.CodeInternal // if there is a panic
	defer func() {
		body.Close()
		c.fail(err, span...)
		storing.wait()
	}()
	if len(span) == 0 {
		return
	}
	first, last := span[0], span[len(span)-1]
	o, start := first.object, int64(first.index)*wire.ChunkSize
	err = c.checkFit(o.ctx, o.key.Pool(), wire.WriteDefault, o.size)
	if errors.Is(err, wire.CodeTooLarge) {
		body.RangesOnly, err = true, nil
	}
	if err == nil {
		err = body.Select(start+int64(first.from), int64(last.index)*wire.ChunkSize+int64(last.size)-start-int64(first.from))
	}
	for err == nil && len(span) > 0 {
		d, began := span[0], time.Now()
		err = d.Fill(o.ctx, body, d.from, d.size)
		if err == nil && d.from > 0 { // it is alone in its span
			body.Enlarge()
			err = body.Select(start, int64(d.from))
		}
		if err == nil {
			err = d.Fill(o.ctx, body, 0, d.from)
		}
		if err == nil {
			o.chunkTime.Store(int64(time.Since(began)))
			span = span[1:]
			storing.wait()
			storing = c.store(d, described, true)
		}
	}
}

// inOrder is the storing of a chunk, which goes on while the next one arrives.
type inOrder chan struct{}

func (s inOrder) wait() {
	if s != nil {
		<-s
	}
}

// store ends a download that is complete. Unless release is set, its chunk stays held.
func (c *Coordinator) store(d *download, described <-chan struct{}, release bool) inOrder {
	o, stored := d.object, make(inOrder)
	st := d.Finish()
	c.spawn(func(ctx context.Context) error {
		f := o.fill(d.index, st.ID())
		if d.known != (wire.ChunkID{}) && d.known != f.ID { // other bytes under the same validator
			return origin.ErrChanged
		}
		if err := c.PutChunk(ctx, o.key.Pool(), st, wire.WriteDefault, false); err != nil {
			return err
		}
		ctx, cancel := c.step(ctx)
		defer cancel()
		if described != nil {
			select {
			case <-described:
			case <-ctx.Done():
			}
		}
		if err := c.Cluster.Learn(ctx, f); err != nil {
			return err
		}
		if release {
			c.releaseSoon(o.key.Pool(), f.ID[:])
		}
		c.downloads.end(d, peer.Progress{ID: f.ID, Tier: wire.TierOrigin}, nil)
		return nil
	}, func(err error) {
		c.fail(err, d)
		close(stored)
	})
	return stored
}

// fail ends downloads that nothing is filling with err, unless that is nil.
func (c *Coordinator) fail(err error, span ...*download) {
	if err == nil || len(span) == 0 {
		return
	}
	for _, d := range span {
		d.Finish().Close()
	}
	err = c.explain(span[0].object, err)
	for _, d := range span {
		c.downloads.end(d, peer.Progress{}, err)
	}
}

// explain returns the error for the readers of an object whose download has failed. If the
// origin no longer has that version, it deletes it first.
func (c *Coordinator) explain(o *object, err error) error {
	switch {
	case c.ctx.Err() != nil:
		return errStopping
	case errors.Is(err, origin.ErrNoRanges):
		return peer.ErrNoRanges
	case !errors.Is(err, origin.ErrChanged):
		return err
	}
	c.downloads.abandon(o) // the delete queues behind a refill that waits for it
	if version := o.version.Load(); version != 0 {
		c.changes.Do(func() {
			c.Logger.Info("an object has changed at its origin", "origin", c.originOf(o.key).String(), "key", string(o.key.Bytes()))
		})
		w := &peer.Write{Op: peer.OpDelete, Put: wire.Put{Key: o.key.Bytes(), Extras: wire.Extras{IfMatch: []uint64{version}}}}
		if err := c.route(c.ctx, o.key, w); err != nil && !FailedCondition(err) {
			return err
		}
	}
	return wire.Errorf(wire.CodeConflict, "the object changed at %v while it was being read", c.originOf(o.key))
}

// releaseSoon ends the holds of chunks after fillHold.
func (c *Coordinator) releaseSoon(pool *store.Pool, ids wire.IDs) {
	c.spawn(func(ctx context.Context) error {
		select {
		case <-time.After(fillHold):
		case <-ctx.Done():
			return nil
		}
		ctx, cancel := c.step(ctx)
		defer cancel()
		_, err := c.Cluster.OnChunks(ctx, peer.ChunksRelease, pool, ids, wire.WriteDefault)
		return err
	}, func(err error) {
		if err != nil {
			c.Logger.Debug("could not release a chunk from an origin", "error", err)
		}
	})
}
