package coordinator

import (
	"context"

	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Head is GetWithin for a caller that will not choose WantBytes, so that nothing is
// loaded and no origin is asked for bytes. Unless g.NoPromote is set, it counts as a
// use of the value: a client that finds it there will not upload it again.
func (c *Coordinator) Head(ctx context.Context, reservation *governor.Reservation, k store.Key, g *wire.Get, choose Choose) (Value, error) {
	quiet := *g
	quiet.NoPromote = true
	v, err := c.getWithin(ctx, reservation, k, &quiet, nil, store.Entry{}, choose)
	if err == nil && !g.NoPromote {
		c.use(ctx, k, v.Descriptor(), v.Remaining())
	}
	return v, err
}

// use counts a use of this node's copies of a descriptor and of the chunks of a range.
func (c *Coordinator) use(ctx context.Context, k store.Key, d *wire.Descriptor, span wire.Range) {
	c.Store.Use(k)
	k.Pool().Use(d.IDs)
	if len(d.IDs) > 0 {
		next := uint64(d.First+d.IDs.Len()) * wire.ChunkSize
		c.eachExcerpt(ctx, k, d.Version, next, min(span.Offset+span.Length, d.Chunked), func(d *wire.Descriptor) { k.Pool().Use(d.IDs) })
	}
}

// eachExcerpt visits the excerpts of one version that name the chunks of the bytes [from, to).
func (c *Coordinator) eachExcerpt(ctx context.Context, k store.Key, version, from, to uint64, visit func(*wire.Descriptor)) {
	for from < to {
		e, err := c.lookup(ctx, k, store.LookupOptions{Range: wire.Range{Offset: from}, NoPromote: true}, version)
		if err != nil || len(e.IDs) == 0 {
			return // the value has gone since it was seen, and there is nothing left to keep
		}
		visit(e.Descriptor)
		from = uint64(e.First+e.IDs.Len()) * wire.ChunkSize
	}
}
