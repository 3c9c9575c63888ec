package coordinator

import (
	"cmp"
	"context"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// The exported methods in this file implement replication.Values. The key's leader calls them for
// the parts of a write that depend on pools, chunks or origins.

// Label gives a new value its expiry, content type, flags and metadata. For a delete d is nil, and
// Label discards what the origin has said about the key so far.
func (c *Coordinator) Label(k *store.Key, p *wire.Put, d *wire.Descriptor, now time.Time) {
	if d != nil {
		d.Expiry, d.ContentType, d.Flags, d.Metadata = c.expiry(k.Pool(), p.TTL, now), p.ContentType, p.Flags, p.Metadata
	} else if c.HasOrigin(k.Pool()) {
		c.failures.forget(k.Bytes())
		c.wholeReads.drop(k.Bytes(), nil)
	}
}

// WriteTimeout returns how long w may take.
func (c *Coordinator) WriteTimeout(w *peer.Write) time.Duration {
	switch {
	case w.FromOrigin():
		return originWait
	case w.Extend && w.Descriptor != nil: // the leader rewrites the addition: one more timeout for each 256 MiB
		return c.Timeout * time.Duration(1+w.Descriptor.Size>>28)
	}
	return c.Timeout
}

// Decide works out the descriptor that an append or a write from an origin results in. It calls
// done from another goroutine.
func (c *Coordinator) Decide(k store.Key, w *peer.Write, current *wire.Descriptor, done func(replication.Decision)) {
	go func() {
		var d replication.Decision
		err := c.runTracked(func(ctx context.Context) error {
			if w.FromOrigin() {
				d = c.resolve(ctx, k, w, current)
				return d.Err
			}
			ctx, cancel := context.WithTimeout(ctx, c.WriteTimeout(w))
			defer cancel()
			next, err := c.extend(ctx, k, current, w)
			if err == nil {
				err = c.relabel(k, w, next)
			}
			if err == nil {
				d = replication.Decision{Write: true, Descriptor: next}
			}
			return err
		})
		d.Err = forPeer(err)
		done(d)
	}()
}

// relabel applies the TTL, content type, flags and metadata that an append gives. The others stay.
func (c *Coordinator) relabel(k store.Key, w *peer.Write, d *wire.Descriptor) error {
	if w.TTL != 0 {
		d.Expiry = c.expiry(k.Pool(), w.TTL, time.Now())
	}
	if len(w.ContentType) > 0 {
		d.ContentType = w.ContentType
	}
	if w.Flags != 0 {
		d.Flags = w.Flags
	}
	var old, given wire.Metadata
	if err := cmp.Or(old.Parse(d.Metadata), given.Parse(w.Metadata)); err != nil {
		return err
	}
	// The old ETag and date described other bytes, so they are not carried over.
	given.ContentEncoding = cmp.Or(given.ContentEncoding, old.ContentEncoding)
	given.ContentDisposition = cmp.Or(given.ContentDisposition, old.ContentDisposition)
	given.CacheControl = cmp.Or(given.CacheControl, old.CacheControl)
	given.ContentLanguage = cmp.Or(given.ContentLanguage, old.ContentLanguage)
	given.Expires = cmp.Or(given.Expires, old.Expires)
	if len(given.User) == 0 {
		given.User = old.User
	}
	d.Metadata = given.Append(nil)
	return nil
}

// Cool tells the owners of chunks that a value no longer uses them.
func (c *Coordinator) Cool(k store.Key, ids wire.IDs, done func()) {
	go func() {
		if c.beginWork() == nil {
			c.cool(c.ctx, peer.ChunksCool, k.Pool(), ids)
			c.background.Done()
		}
		done()
	}()
}

// cool makes chunks the first that their owners evict. It is only advice, so it
// does not hold a write up for long, and its failure is not the write's.
func (c *Coordinator) cool(ctx context.Context, op peer.ChunkOp, pool *store.Pool, ids wire.IDs) {
	if len(ids) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, 250*time.Millisecond)
	defer cancel()
	if _, err := c.Cluster.OnChunks(ctx, op, pool, ids, wire.WriteMemory); err != nil {
		c.Logger.Debug("could not cool a replaced value's chunks", "error", err)
	}
}
