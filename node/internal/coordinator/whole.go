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

// Some descriptors cannot be written until the whole object has been read: its size is unknown, or
// its bytes must be compared with those served before. The key's leader reads such an object
// without keeping the key locked, so that a delete need not wait. The next write from the origin
// then takes the result. A delete ends the read. So does a change of leader, because the other
// leader may have had a delete.

// keyLockTime is how long a write keeps its key locked for a read that it has begun. Most reads end
// within that time, and so need no second write.
const keyLockTime = 20 * time.Millisecond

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

	done         chan struct{}
	originAnswer originAnswer
	err          error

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

// drop ends the key's read. If only is not nil, it does so only if that is still the key's read.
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

// beginWholeRead takes over a whole body, for a write that has locked k.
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
		r.originAnswer, err = c.readWhole(r, body)
		return err
	}, func(err error) {
		body.Close()
		r.err = err
		close(r.done)
	})
	c.spawn(func(context.Context) error { return c.superviseWholeRead(r) }, func(err error) {
		c.wholeReads.drop(key, r)
		if err != nil && c.ctx.Err() == nil {
			c.Logger.Debug("an object that was read whole is not cached", "key", string(key), "error", err)
		}
	})
	return r
}

// superviseWholeRead returns when r is of no further use. If r succeeds, it starts the write that stores the
// result, because r's readers may all have left.
func (c *Coordinator) superviseWholeRead(r *wholeRead) error {
	for v := c.Cluster.View(); v.Continues(r.term); v = c.Cluster.View() {
		select {
		case <-v.Replaced():
			continue
		case <-r.ctx.Done():
			return r.ctx.Err()
		case <-r.done:
		}
		if r.err == nil {
			return c.writeOwn(r.ctx, r.key, &peer.Write{Op: peer.OpRevalidate, Put: wire.Put{Key: r.key.Bytes()}})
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

// resultOf returns r's result to the write that has locked its key. It waits as awaitWithKeyLocked does.
func (c *Coordinator) resultOf(ctx context.Context, r *wholeRead, timeout time.Duration) (originAnswer, error) {
	if err := c.awaitWithKeyLocked(ctx, r.done, timeout); err != nil {
		return originAnswer{}, err
	}
	r.taken.Store(true)
	a := r.originAnswer
	if r.err != nil {
		c.wholeReads.drop(r.key.Bytes(), r)
		return a, r.err
	}
	a.body = new(*a.body) // it is about to be labelled
	return a, nil
}

// awaitWithKeyLocked waits for a download on behalf of a write that has its key locked. After the timeout
// it returns peer.ErrArriving, which frees the key and makes the sender ask again. Members of
// protocol 0 would not ask again, so while there are any it keeps waiting.
func (c *Coordinator) awaitWithKeyLocked(ctx context.Context, done <-chan struct{}, timeout time.Duration) error {
	var expired <-chan time.Time
	select {
	case <-done:
		return nil
	default:
	}
	if c.Cluster.View().Upgraded() {
		expired = time.After(timeout)
	}
	select {
	case <-done:
		return nil
	case <-expired:
		return peer.ErrArriving
	case <-ctx.Done():
		return errWaitEnded(ctx)
	}
}

// readWhole puts all of an object in place.
func (c *Coordinator) readWhole(r *wholeRead, body *origin.Body) (a originAnswer, err error) {
	pool, in := r.key.Pool(), readerUntil{r.ctx, body}
	for {
		a = originAnswer{Object: body.Object}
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
			return originAnswer{}, err
		}
	}
	if err == nil {
		err = c.commit(r.ctx, pool, a.body, wire.WriteDefault)
	}
	return a, c.explainTooLarge(r.key, err)
}

// readUnsized is Upload for a reply that readers may follow.
func (c *Coordinator) readUnsized(r *wholeRead, in io.Reader, p progress) (d *wire.Descriptor, err error) {
	pool := r.key.Pool()
	limit, err := c.largestValue(r.ctx, pool, wire.WriteDefault)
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

// explainTooLarge adds to an error why an object that is too large had to fit.
func (c *Coordinator) explainTooLarge(k store.Key, err error) error {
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
		return 0, errWaitEnded(r.ctx)
	}
	return r.r.Read(p)
}
