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

// One node downloads each chunk for the whole cluster. This file is that node's side, and follow.go
// is the reader's.

const (
	// fillPinTime is how long a downloaded chunk stays pinned, so that the readers that have waited
	// for it can fetch it before it is evicted.
	fillPinTime = 250 * time.Millisecond
	// followWait bounds the wait of one Follow request. A node is not told when a peer's reader has
	// left, but notices that the peer does not ask again.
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

// followHere joins or starts the download of f's chunk on this node, and waits for progress.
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
		c.spawn(func(context.Context) error { return c.startDownload(d, small) }, func(err error) { c.failDownloads(err, d) })
	}
	return d.await(ctx, f.First, f.Count, followWait)
}

// startDownload runs a new download, unless an earlier one has stored the chunk already. Small reads bypass
// the object's queue.
func (c *Coordinator) startDownload(d *download, smallRange bool) error {
	o := d.object
	stored, err := c.isStored(d)
	switch {
	case err != nil:
		return err
	case stored:
		c.downloads.end(d, peer.Progress{ID: d.known, Tier: wire.TierPeer}, nil)
	case o.size <= smallBytes || smallRange:
		c.fetchInSlot(o, origin.Small.Fixed, func() []*download { return c.downloads.begin(d) })
	case c.downloads.enqueue(d):
		c.fetchInSlot(o, o.priority, func() []*download { return c.downloads.dequeue(o, c.originOf(o.key).Concurrency()) })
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
	// The reader's descriptor may have been evicted or replaced. The download needs only its
	// validator, so a miss is no error.
	if err == nil && e.Size == o.size && bytes.Equal(originValidator(e.Validator), originValidator(o.validator)) {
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
	gone, err := c.firstMissing(ctx, pool, id[:])
	return err == nil && gone < 0, err
}

// fetchInSlot waits for one of the origin's slots, and then makes one request for the downloads that take
// returns. They are chosen that late so that the most urgent go first.
func (c *Coordinator) fetchInSlot(o *object, priority func() origin.Priority, take func() []*download) {
	obj := origin.Object{Size: int64(o.size), Validator: originValidator(o.validator), Ranges: true}
	body, err := c.originOf(o.key).Reserve(o.ctx, nameAtOrigin(o.key), obj, priority)
	span := take()
	if err != nil {
		c.failDownloads(err, span...)
		return
	}
	c.receive(body, span, nil)
}

// receive reads consecutive chunks from body, which it closes, and stores them. If described
// is not nil, it is closed once the object's descriptor is written.
func (c *Coordinator) receive(body *origin.Body, span []*download, described <-chan struct{}) {
	var storing pendingStore
	var err error = wire.CodeInternal // if there is a panic
	defer func() {
		body.Close()
		c.failDownloads(err, span...)
		storing.wait()
	}()
	if len(span) == 0 {
		return
	}
	first, last := span[0], span[len(span)-1]
	o, start := first.object, int64(first.index)*wire.ChunkSize
	err = c.checkFit(o.ctx, o.key.Pool(), wire.WriteDefault, o.size)
	// An object that does not fit can still be read by ranges, but never in one piece.
	if errors.Is(err, wire.CodeTooLarge) {
		body.RangesOnly, err = true, nil
	}
	if err == nil {
		err = body.Select(start+int64(first.from), int64(last.index)*wire.ChunkSize+int64(last.size)-start-int64(first.from))
	}
	for err == nil && len(span) > 0 {
		d, began := span[0], time.Now()
		err = d.Fill(o.ctx, body, d.from, d.size)
		if err == nil && d.from > 0 { // now fetch the skipped start; such a chunk is alone in its span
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
			storing = c.storeDownload(d, described, true)
		}
	}
}

// pendingStore is closed once a chunk has been stored. Storing overlaps the arrival of the next chunk. A
// nil one has nothing to wait for.
type pendingStore chan struct{}

func (s pendingStore) wait() {
	if s != nil {
		<-s
	}
}

// storeDownload stores a complete download in the background, tells the descriptor's owners its ID, and
// ends the download. The chunk stays pinned unless release is set.
func (c *Coordinator) storeDownload(d *download, described <-chan struct{}, release bool) pendingStore {
	o, stored := d.object, make(pendingStore)
	st := d.Finish()
	c.spawn(func(ctx context.Context) error {
		f := o.fill(d.index, st.ID())
		if d.known != (wire.ChunkID{}) && d.known != f.ID { // other bytes under the same validator
			return origin.ErrChanged
		}
		if err := c.PutChunk(ctx, o.key.Pool(), st, wire.WriteDefault, false); err != nil {
			return err
		}
		ctx, cancel := c.stepContext(ctx)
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
		c.failDownloads(err, d)
		close(stored)
	})
	return stored
}

// failDownloads ends downloads with err, unless that is nil. Nothing may be writing to them.
func (c *Coordinator) failDownloads(err error, span ...*download) {
	if err == nil || len(span) == 0 {
		return
	}
	for _, d := range span {
		d.Finish().Close()
	}
	err = c.downloadError(span[0].object, err)
	for _, d := range span {
		c.downloads.end(d, peer.Progress{}, err)
	}
}

// downloadError returns the error for the readers of an object whose download has failed. If the object
// has changed at the origin, it first deletes the cached version.
func (c *Coordinator) downloadError(o *object, err error) error {
	switch {
	case c.ctx.Err() != nil:
		return errStopping
	case errors.Is(err, origin.ErrNoRanges):
		return peer.ErrNoRanges
	case !errors.Is(err, origin.ErrChanged):
		return err
	}
	c.downloads.abandon(o) // or the delete would queue behind a refill that is waiting for this download
	if version := o.version.Load(); version != 0 {
		c.changeLog.Do(func() {
			c.Logger.Info("an object has changed at its origin", "origin", c.originOf(o.key).String(), "key", string(o.key.Bytes()))
		})
		w := &peer.Write{Op: peer.OpDelete, Put: wire.Put{Key: o.key.Bytes(), Extras: wire.Extras{IfMatch: []uint64{version}}}}
		if err := c.writeOwn(c.ctx, o.key, w); err != nil && !FailedCondition(err) {
			return err
		}
	}
	return wire.Errorf(wire.CodeConflict, "the object changed at %v while it was being read", c.originOf(o.key))
}

// releaseSoon unpins chunks after fillPinTime.
func (c *Coordinator) releaseSoon(pool *store.Pool, ids wire.IDs) {
	c.spawn(func(ctx context.Context) error {
		select {
		case <-time.After(fillPinTime):
		case <-ctx.Done():
			return nil
		}
		ctx, cancel := c.stepContext(ctx)
		defer cancel()
		_, err := c.Cluster.OnChunks(ctx, peer.ChunksRelease, pool, ids, wire.WriteDefault)
		return err
	}, func(err error) {
		if err != nil {
			c.Logger.Debug("could not release a chunk from an origin", "error", err)
		}
	})
}
