package coordinator

import (
	"context"
	"errors"

	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Precheck returns the error of a put that would fail now, before its bytes are
// uploaded and evict others. size is 0 if it is not known. A put that passes is
// checked again when it is made.
func (c *Coordinator) Precheck(ctx context.Context, k store.Key, p *wire.Put, size uint64) error {
	mayOutgrow := p.Extend && c.MaxValueSize != 0
	if err := c.checkFit(ctx, k.Pool(), p.Mode, size); err != nil || (!p.Conditional() && !mayOutgrow) {
		return err
	}
	d, err := c.Current(ctx, k)
	if err != nil && !errors.Is(err, wire.CodeNotFound) {
		return err
	}
	if err := checkConditions(&p.Extras, d); err != nil || d == nil || !mayOutgrow {
		return err
	}
	return c.checkSize(k.Pool(), d.Size+size)
}

// Current returns the head of the descriptor that a write's conditions are about, under
// its public version. Unlike Check, it never asks an origin.
func (c *Coordinator) Current(ctx context.Context, k store.Key) (*wire.Descriptor, error) {
	e, err := c.Cluster.Lookup(ctx, k, replication.HeadOnly)
	if err != nil {
		return nil, err
	}
	e.Version = replication.PublicVersion(e.Descriptor)
	return e.Descriptor, nil
}
