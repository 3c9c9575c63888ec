package coordinator

import (
	"context"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/elcache/elcache/node/internal/reserved"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

const (
	parallelDeletes = 32
	// maxPasses bounds how often a prefix is gone through because the members have changed.
	maxPasses = 16
)

// RemovePrefix deletes every key under a prefix, on every node. One that is down drops
// its own when it returns. A key that is put meanwhile may stay or go. The caller has
// reserved KeyPageCost.
//
// removed is called for each value that existed, on any goroutine, and progress after
// each page. An error from progress ends the deletion.
func (c *Coordinator) RemovePrefix(ctx context.Context, d *wire.DeletePrefix, removed func(*store.Pool), progress func(count uint64) error) error {
	if len(d.Prefix) == 0 {
		return wire.Errorf(wire.CodeBadRequest, "the prefix is empty, which would delete every key")
	}
	if err := wire.CheckKey(d.Prefix); err != nil {
		return err
	}
	var count atomic.Uint64
	counted := func(k store.Key) {
		count.Add(1)
		removed(k.Pool())
	}
	for range maxPasses {
		digest, err := c.Cluster.HintPrefix(ctx, d.Prefix)
		if err != nil {
			return err
		}
		for r := (wire.KeyRange{Prefix: string(d.Prefix), From: string(d.Prefix)}); r.From != ""; {
			var entries []KeyEntry
			entries, r.From, err = c.Cluster.Keys(ctx, r, MaxKeyPage, true)
			if err != nil {
				return err
			}
			if err := c.removeAll(ctx, entries, d.Mode, counted); err != nil {
				return err
			}
			if err := progress(count.Load()); err != nil {
				return err
			}
		}
		// Otherwise a member may have failed without the hint, or have come back before it.
		if c.Cluster.View().Digest() == digest {
			return nil
		}
	}
	return wire.Errorf(wire.CodeUnavailable, "unavailable: the cluster's members keep changing, so keys may be left under the prefix")
}

// Arriving returns the keys in r for which an origin's answer may yet be stored. That answer
// may be from before a change at the origin, so deleting a prefix must delete them too.
func (c *Coordinator) Arriving(r *wire.KeyRange) []string {
	// An answer passes from a write to a whole read, and from there to another write.
	keys := c.Cluster.AskingOrigin(r)
	c.wholeReads.mu.Lock()
	for key := range c.wholeReads.byKey {
		if r.Contains(key) {
			keys = append(keys, key)
		}
	}
	c.wholeReads.mu.Unlock()
	return append(keys, c.Cluster.AskingOrigin(r)...)
}

func (c *Coordinator) removeAll(ctx context.Context, entries []KeyEntry, mode wire.WriteMode, removed func(store.Key)) error {
	var deletes errgroup.Group
	deletes.SetLimit(parallelDeletes)
	var failed atomic.Bool // cancelling the others would leave them in doubt
	for i := 0; i < len(entries) && !failed.Load(); i++ {
		deletes.Go(func() error {
			k := c.Store.Key([]byte(entries[i].Key))
			existed, err := c.Remove(ctx, k, &wire.Delete{Key: k.Bytes(), Mode: mode})
			if err != nil {
				failed.Store(true)
			} else if existed && !reserved.Is(k.Bytes()) {
				removed(k)
			}
			return err
		})
	}
	return deletes.Wait()
}
