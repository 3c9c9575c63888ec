package coordinator

import (
	"bytes"
	"context"

	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// The GET that a key's leader learns of an object from goes on as a download. That is of one
// chunk, or of all of them in turn if the object must come in one piece.

// adopt takes over the body of an answer that next, which is about to be written, describes.
// described is closed once it is.
func (c *Coordinator) adopt(k store.Key, a answer, next *wire.Descriptor, described <-chan struct{}) {
	ds, body := &c.downloads, a.open
	ds.mu.Lock()
	o := c.objectFor(fillOf(k, next))
	o.version.Store(next.Alias)
	index := int(a.offset / wire.ChunkSize)
	switch {
	case o.chunks[index] != nil: // for a reader of a descriptor that is gone
		ds.mu.Unlock()
		body.Close()
	case a.inPiece:
		o.piece = newPiece()
		ds.mu.Unlock()
		ids := bytes.Clone(next.IDs)
		c.spawn(func(context.Context) error { return c.receivePiece(o, body, ids, described) }, func(err error) {
			body.Close()
			c.endPiece(o, err)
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
			c.fail(err, d)
		})
	}
}

// receivePiece reads all of an object. ids has those of its chunks that are known.
func (c *Coordinator) receivePiece(o *object, body *origin.Body, ids wire.IDs, described <-chan struct{}) error {
	if body.Exact() { // then it can be resumed
		if err := body.Select(0, body.Size); err != nil {
			return err
		}
	}
	// Until the end every chunk is held, since one that is lost costs the whole download again.
	var held wire.IDs
	defer func() { c.releaseSoon(o.key.Pool(), held) }()
	var last *download
	var storing inOrder
	awaitLast := func() error {
		if last == nil {
			return nil
		}
		storing.wait()
		if last.err == nil {
			held = held.Add(last.result.ID)
		}
		return last.err
	}
	for index := range ids.Len() {
		d := c.downloads.nextOfPiece(o, ids.At(index))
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
		last, storing = d, c.store(d, described, false)
	}
	body.Close()
	return awaitLast()
}

// nextOfPiece begins the download of the next chunk of an object that comes in one piece.
func (ds *downloads) nextOfPiece(o *object, known wire.ChunkID) *download {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	d := o.chunks[o.piece.next]
	if d == nil {
		d = ds.add(o, o.piece.next)
	}
	d.begun, d.known = true, known
	o.piece.next++
	return d
}

// endPiece gives err to all who wait for a chunk that has not come.
func (c *Coordinator) endPiece(o *object, err error) {
	if err != nil {
		err = c.explain(o, err)
		c.failures.begin(o.key.Bytes(), c.Cluster.View()).remember(err)
	}
	ds := &c.downloads
	ds.mu.Lock()
	defer ds.mu.Unlock()
	for _, d := range o.chunks {
		ds.endLocked(d, peer.Progress{State: peer.Absent}, err)
	}
	o.piece.end()
	o.piece = nil
	ds.dropIfIdle(o)
}

// abandon ends the waits for an object that is coming in one piece, and has changed.
func (ds *downloads) abandon(o *object) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	if o.piece != nil {
		o.piece.end()
	}
}

// pieceOf returns a channel that closes when the object that d describes is no longer coming
// in one piece, or nil if it is not now. coming says whether the chunk is still to be stored.
func (ds *downloads) pieceOf(k store.Key, d *wire.Descriptor, index int) (done <-chan struct{}, coming bool) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	o := ds.objects[objectName(fillOf(k, d))]
	if o == nil || o.piece == nil {
		return nil, false
	}
	return o.piece.done, index >= o.piece.next || o.chunks[index] != nil
}
