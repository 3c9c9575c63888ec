package coordinator

import (
	"bytes"
	"context"

	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// tailSlack is by how much a recycled buffer may exceed twice the length of its tail.
const tailSlack = 1 << 10

// GetRecycled is GetWithin for a caller that releases the value once, and keeps nothing of its
// descriptor or its bytes after that. A small value is then copied into the buffer of an
// earlier one, and leaves no garbage.
func (c *Coordinator) GetRecycled(ctx context.Context, reservation *governor.Reservation, k store.Key, g *wire.Get, choose Choose) (Value, error) {
	if c.HasOrigin(k.Pool()) { // work for an origin may outlive the request
		return c.GetWithin(ctx, reservation, k, g, choose)
	}
	d, found := c.descriptors.Get().(*wire.Descriptor)
	if !found {
		d = new(wire.Descriptor)
	}
	e, err := c.Cluster.Lookup(ctx, k, store.LookupOptions{Range: g.Range, NoPromote: g.NoPromote, Into: d})
	if e.Descriptor != d {
		c.recycle(d)
	} else if cap(d.Tail) > 2*len(d.Tail)+tailSlack { // the reservation covers only its length
		d.Tail = bytes.Clone(d.Tail)
	}
	if err != nil {
		return Value{}, err
	}
	v, err := c.Resume(ctx, reservation, k, g, e, choose)
	// Only chunks are read ahead, by goroutines that may still have the descriptor.
	if err == nil && e.Descriptor == d && v.Descriptor() == d && d.Chunked == 0 {
		v.recycler = c
	}
	return v, err
}

func (c *Coordinator) recycle(d *wire.Descriptor) {
	*d = wire.Descriptor{Tail: d.Tail[:0]}
	c.descriptors.Put(d)
}
