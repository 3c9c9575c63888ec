package coordinator

import (
	"bytes"
	"context"

	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// The key's leader learns about an object from the headers of a GET. This file turns the body of
// that GET into a download: of one chunk, or of all chunks in order if the object must come in one
// piece.

// continueAsDownload takes over the open body of an answer. next is the descriptor that is about to be written
// for it, and described is closed once that has happened.
func (c *Coordinator) continueAsDownload(k store.Key, a originAnswer, next *wire.Descriptor, described <-chan struct{}) {
	ds, body := &c.downloads, a.open
	ds.mu.Lock()
	o := c.objectFor(fillOf(k, next))
	o.version.Store(next.Alias)
	index := int(a.offset / wire.ChunkSize)
	switch {
	case o.chunks[index] != nil: // a reader of an evicted descriptor has started it already
		ds.mu.Unlock()
		body.Close()
	case a.sequential:
		o.sequential = newSequentialDownload()
		ds.mu.Unlock()
		ids := bytes.Clone(next.IDs)
		c.spawn(func(context.Context) error { return c.receiveSequential(o, body, ids, described) }, func(err error) {
			body.Close()
			c.endSequential(o, err)
		})
	default:
		d := ds.add(o, index)
		d.begun, d.from = true, int(a.offset%wire.ChunkSize)
		ds.mu.Unlock()
		c.spawn(func(context.Context) error {
			c.receive(body, []*download{d}, described)
			return nil
		}, func(err error) {
			body.Close()
			c.failDownloads(err, d)
		})
	}
}

// receiveSequential reads all of an object. ids has those of its chunks that are known.
func (c *Coordinator) receiveSequential(o *object, body *origin.Body, ids wire.IDs, described <-chan struct{}) error {
	if body.Exact() { // then it can be resumed
		if err := body.Select(0, body.Size); err != nil {
			return err
		}
	}
	// Every chunk stays pinned until the end, because losing one would cost the whole download
	// again.
	var pinned wire.IDs
	defer func() { c.releaseSoon(o.key.Pool(), pinned) }()
	var last *download
	var storing pendingStore
	awaitLast := func() error {
		if last == nil {
			return nil
		}
		storing.wait()
		if last.err == nil {
			pinned = pinned.Add(last.result.ID)
		}
		return last.err
	}
	for index := range ids.Len() {
		d := c.downloads.nextSequential(o, ids.At(index))
		err := d.Fill(o.ctx, body, 0, d.size)
		if err != nil {
			d.Finish().Close()
			_ = awaitLast() // the first failure is enough
			return err
		}
		if err := awaitLast(); err != nil {
			d.Finish().Close()
			return err
		}
		last, storing = d, c.storeDownload(d, described, false)
	}
	body.Close()
	return awaitLast()
}

// nextSequential begins the download of the next chunk of an object that comes in one piece.
func (ds *downloads) nextSequential(o *object, known wire.ChunkID) *download {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	d := o.chunks[o.sequential.next]
	if d == nil {
		d = ds.add(o, o.sequential.next)
	}
	d.begun, d.known = true, known
	o.sequential.next++
	return d
}

// endSequential gives err to all who wait for a chunk that has not come.
func (c *Coordinator) endSequential(o *object, err error) {
	if err != nil {
		err = c.downloadError(o, err)
		c.failures.begin(o.key.Bytes(), c.Cluster.View()).remember(err)
	}
	ds := &c.downloads
	ds.mu.Lock()
	defer ds.mu.Unlock()
	for _, d := range o.chunks {
		ds.endLocked(d, peer.Progress{State: peer.Absent}, err)
	}
	o.sequential.end()
	o.sequential = nil
	ds.dropIfIdle(o)
}

// abandon ends the waits for an object that is coming in one piece, and has changed.
func (ds *downloads) abandon(o *object) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	if o.sequential != nil {
		o.sequential.end()
	}
}

// sequentialOf returns a channel that closes when the object that d describes is no longer coming
// in one piece, or nil if it is not now. coming says whether the chunk is still to be stored.
func (ds *downloads) sequentialOf(k store.Key, d *wire.Descriptor, index int) (done <-chan struct{}, coming bool) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	o := ds.objects[objectName(fillOf(k, d))]
	if o == nil || o.sequential == nil {
		return nil, false
	}
	return o.sequential.done, index >= o.sequential.next || o.chunks[index] != nil
}
