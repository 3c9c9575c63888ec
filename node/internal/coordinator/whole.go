package coordinator

import (
	"bytes"
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Some descriptors depend on all of their object's bytes: on their number, or on whether they
// are those that were served before. The key's leader reads such an object without holding the
// key, so that a delete need not wait, and the next write from the origin takes the result.
// A delete ends the read, and so does a change of leader, which could hide a delete.

// keyHold is how long a write keeps its key for a read that it has begun. Most are that short.
const keyHold = 20 * time.Millisecond

// wholeReads has the reads whose results have yet to be written, by key.
type wholeReads struct {
	mu    sync.Mutex
	byKey map[string]*wholeRead
}

type wholeRead struct {
	key    store.Key
	term   replication.Term
	ctx    context.Context // ends when the read is dropped
	cancel context.CancelFunc
	taken  atomic.Bool // a write has had the result

	done   chan struct{}
	answer answer
	err    error

	mu       sync.Mutex
	progress progress
}

func newWholeRead(ctx context.Context, k store.Key) *wholeRead {
	return &wholeRead{key: k, ctx: ctx, done: make(chan struct{}), progress: progress{changed: make(chan struct{})}}
}

// progress is how far a reply without a length has come.
type progress struct {
	reply    uint64 // its number, or 0 if there is none to follow
	object   origin.Object
	stored   wire.IDs        // its full chunks
	arriving *store.Download // the chunk after those
	changed  chan struct{}
}

func (r *wholeRead) publish(p progress) {
	r.mu.Lock()
	defer r.mu.Unlock()
	close(r.progress.changed)
	p.changed = make(chan struct{})
	r.progress = p
}

func (r *wholeRead) current() progress {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.progress
}

// hasResult reports whether r, which may be nil, has ended, and no write has had its result.
func (r *wholeRead) hasResult() bool {
	if r == nil {
		return false
	}
	select {
	case <-r.done:
		return !r.taken.Load()
	default:
		return false
	}
}

// drop ends the read of a key, if that is only or only is nil.
func (rs *wholeReads) drop(key []byte, only *wholeRead) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if r := rs.byKey[string(key)]; r != nil && (only == nil || r == only) {
		delete(rs.byKey, string(key))
		r.cancel()
	}
}

// wholeReadOf returns the key's read, or nil.
func (c *Coordinator) wholeReadOf(key []byte) *wholeRead {
	c.wholeReads.mu.Lock()
	r := c.wholeReads.byKey[string(key)]
	c.wholeReads.mu.Unlock()
	if r != nil && !c.Cluster.View().Continues(r.term) {
		c.wholeReads.drop(key, r)
		return nil
	}
	return r
}

// beginWholeRead takes over a whole body, for a write that holds k.
func (c *Coordinator) beginWholeRead(k store.Key, body *origin.Body) *wholeRead {
	key := bytes.Clone(k.Bytes())
	ctx, cancel := context.WithTimeout(c.ctx, originWait)
	r := newWholeRead(ctx, c.Store.Key(key))
	r.term, r.cancel = c.Cluster.BeginTerm(k.Point()), cancel
	c.wholeReads.drop(key, nil) // that of a write which lost the key
	c.wholeReads.mu.Lock()
	c.wholeReads.byKey[string(key)] = r
	c.wholeReads.mu.Unlock()
	c.spawn(func(context.Context) (err error) {
		r.answer, err = c.readWhole(r, body)
		return err
	}, func(err error) {
		body.Close()
		r.err = err
		close(r.done)
	})
	c.spawn(func(context.Context) error { return c.attend(r) }, func(err error) {
		c.wholeReads.drop(key, r)
		if err != nil && c.ctx.Err() == nil {
			c.Logger.Debug("an object that was read whole is not cached", "key", string(key), "error", err)
		}
	})
	return r
}

// attend returns when r is of no further use. It has the result written, since r's readers
// may have left.
func (c *Coordinator) attend(r *wholeRead) error {
	for v := c.Cluster.View(); v.Continues(r.term); v = c.Cluster.View() {
		select {
		case <-v.Replaced():
			continue
		case <-r.ctx.Done():
			return r.ctx.Err()
		case <-r.done:
		}
		if r.err == nil {
			return c.route(r.ctx, r.key, &peer.Write{Op: peer.OpRevalidate, Put: wire.Put{Key: r.key.Bytes()}})
		}
		r.publish(progress{})
		select { // those who wait get the error when they next ask
		case <-time.After(failureMemory):
		case <-r.ctx.Done():
		}
		return r.err
	}
	return peer.ErrDeposed
}

// resultOf returns r's result for the write that holds its key, as awaitHolding allows.
func (c *Coordinator) resultOf(ctx context.Context, r *wholeRead, patience time.Duration) (answer, error) {
	if err := c.awaitHolding(ctx, r.done, patience); err != nil {
		return answer{}, err
	}
	r.taken.Store(true)
	a := r.answer
	if r.err != nil {
		c.wholeReads.drop(r.key.Bytes(), r)
		return a, r.err
	}
	a.body = new(*a.body) // it is about to be labelled
	return a, nil
}

// awaitHolding waits for a download on behalf of a write, which holds its key. It gives
// peer.ErrArriving after patience, unless the write's sender may be too old to ask again.
func (c *Coordinator) awaitHolding(ctx context.Context, done <-chan struct{}, patience time.Duration) error {
	var impatient <-chan time.Time
	select {
	case <-done:
		return nil
	default:
	}
	if c.Cluster.View().Upgraded() {
		impatient = time.After(patience)
	}
	select {
	case <-done:
		return nil
	case <-impatient:
		return peer.ErrArriving
	case <-ctx.Done():
		return errLeft(ctx)
	}
}

// readWhole puts all of an object in place.
func (c *Coordinator) readWhole(r *wholeRead, body *origin.Body) (a answer, err error) {
	pool, in := r.key.Pool(), readerUntil{r.ctx, body}
	for {
		a = answer{Object: body.Object}
		if body.Size < 0 {
			a.reply = c.Store.NextVersion(r.key)
			a.body, err = c.readUnsized(r, in, progress{reply: a.reply, object: body.Object})
		} else {
			a.body, err = c.Upload(r.ctx, pool, wire.WriteDefault, in, body.Size, nil)
		}
		if body.Err() == nil || r.ctx.Err() != nil {
			break
		}
		r.publish(progress{})
		if err := body.Restart(); err != nil {
			return answer{}, err
		}
	}
	if err == nil {
		err = c.commit(r.ctx, pool, a.body, wire.WriteDefault)
	}
	return a, c.explainUnfit(r.key, err)
}

// readUnsized is Upload for a reply that readers may follow.
func (c *Coordinator) readUnsized(r *wholeRead, in io.Reader, p progress) (d *wire.Descriptor, err error) {
	pool := r.key.Pool()
	limit, err := c.largest(r.ctx, pool, wire.WriteDefault)
	if err != nil {
		return nil, err
	}
	d = new(wire.Descriptor)
	for err == nil && d.Size == uint64(d.IDs.Len())*wire.ChunkSize {
		p.stored, p.arriving = d.IDs, pool.NewDownload(wire.ChunkSize)
		r.publish(p)
		err = p.arriving.FillToEnd(r.ctx, in)
		st := p.arriving.Finish()
		d.Size += uint64(st.Len())
		switch {
		case err != nil:
		case st.Len() == 0:
			st.Close()
			return d, nil
		case d.Size <= wire.BlockSize:
			d.Tail = bytes.Clone(st.Slices()[0])
		case d.Size > uint64(limit):
			err = wire.Errorf(wire.CodeTooLarge, "the value does not fit: there is room for at most %d bytes", limit)
		default:
			d.IDs, d.Chunked = d.IDs.Add(st.ID()), d.Size
			err = c.PutChunk(r.ctx, pool, st, wire.WriteDefault, false)
			continue
		}
		st.Close()
	}
	if err != nil {
		c.releaseSoon(pool, d.IDs)
	}
	return d, err
}

// explainUnfit adds to an error why an object that is too large had to fit.
func (c *Coordinator) explainUnfit(k store.Key, err error) error {
	if errors.Is(err, wire.CodeTooLarge) {
		return wire.Errorf(wire.CodeTooLarge, "%v gives no ranges or no single validator, so the object must be cached whole, but %v", c.originOf(k), err)
	}
	return err
}

// readerUntil fails once its context has ended.
type readerUntil struct {
	ctx context.Context
	r   io.Reader
}

func (r readerUntil) Read(p []byte) (int, error) {
	if r.ctx.Err() != nil {
		return 0, errLeft(r.ctx)
	}
	return r.r.Read(p)
}
