package coordinator

import (
	"context"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// A value that cannot fit would evict all else before it failed, so it is refused as soon
// as its size is known.

// largestValue returns the size of the largest value that a pool takes.
func (c *Coordinator) largestValue(ctx context.Context, pool *store.Pool, mode wire.WriteMode) (int64, error) {
	ctx, cancel := c.stepContext(ctx)
	defer cancel()
	capacity, err := c.Cluster.Capacity(ctx, pool, mode)
	return min(capacity, c.sizeLimit(pool)), err
}

// sizeLimit returns the size that no value may exceed, by appends or otherwise. MaxValueSize does
// not apply to an origin's objects, because clients did not put them, and they can be read by
// ranges at any size.
func (c *Coordinator) sizeLimit(pool *store.Pool) int64 {
	if c.MaxValueSize == 0 || c.HasOrigin(pool) {
		return wire.MaxValue
	}
	return min(c.MaxValueSize, wire.MaxValue)
}

// checkSize refuses a value that is over sizeLimit.
func (c *Coordinator) checkSize(pool *store.Pool, size uint64) error {
	switch limit := c.sizeLimit(pool); {
	case size <= uint64(limit):
		return nil
	case limit == wire.MaxValue:
		return wire.Errorf(wire.CodeTooLarge, "a value of %d bytes is over the limit of 1 TiB", size)
	default:
		return wire.Errorf(wire.CodeTooLarge, "a value of %d bytes is over limits.max_value_size, which is %d", size, limit)
	}
}

// checkFit refuses a value that is too large for the pool. Size 0 is unknown.
func (c *Coordinator) checkFit(ctx context.Context, pool *store.Pool, mode wire.WriteMode, size uint64) error {
	if err := c.checkSize(pool, size); err != nil || size <= wire.BlockSize {
		return err
	}
	room, err := c.largestValue(ctx, pool, mode)
	if err == nil && size > uint64(room) {
		return wire.Errorf(wire.CodeTooLarge, "a value of %d bytes does not fit: there is room for at most %d", size, room)
	}
	return err
}
