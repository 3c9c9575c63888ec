package coordinator

import (
	"context"
	"errors"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// An origin's listing says of each object what a revalidation would. So readers who list
// first, as most do, need no request to the origin for the objects that are cached.

const (
	// maxApplyTime bounds the time from asking for a page to the last use of what it says.
	// Objects that are not reached by then are revalidated as usual.
	maxApplyTime = 10 * time.Second
	// applyWorkers is how many of a page's objects are dealt with at once.
	applyWorkers = 16
	// renewalsPerTTL bounds how often an object is renewed, since each time is a write.
	renewalsPerTTL = 10
)

// applyListing renews the cached objects that entries confirm, and drops those that they contradict.
func (c *Coordinator) applyListing(ctx context.Context, p *store.Pool, entries []origin.Entry, asked time.Time) {
	ctx, cancel := context.WithDeadline(ctx, asked.Add(maxApplyTime))
	defer cancel()
	var workers errgroup.Group
	for first := range min(applyWorkers, len(entries)) {
		workers.Go(func() (failure error) {
			for i := first; i < len(entries) && ctx.Err() == nil; i += applyWorkers {
				if err := c.applyEntry(ctx, p, entries[i]); err != nil {
					failure = err
				}
			}
			return failure
		})
	}
	if err := workers.Wait(); err != nil {
		c.Logger.Debug("could not compare a listing with the cached objects", "pool", p.Prefix(), "error", err)
	}
}

// applyEntry makes its writes on condition of what it has looked up. So a listing that is older
// than a write to the origin can cost a miss, but cannot bring the older object back.
func (c *Coordinator) applyEntry(ctx context.Context, p *store.Pool, listed origin.Entry) error {
	key := []byte(p.Prefix() + listed.Name)
	if listed.Common || listed.ETag == "" || len(key) > wire.MaxKey {
		return nil
	}
	k := c.Store.Key(key)
	e, err := c.Cluster.Lookup(ctx, k, replication.HeadOnly)
	if errors.Is(err, wire.CodeNotFound) {
		return nil
	}
	var cached wire.Metadata
	if err != nil || cached.Parse(e.Metadata) != nil || cached.ETag == "" {
		return err
	}
	w, ttl := &peer.Write{Put: wire.Put{Key: key}}, c.settings(p).TTL
	switch {
	case strings.Trim(cached.ETag, `"`) != strings.Trim(listed.ETag, `"`) || int64(e.Size) != listed.Size:
		w.Op, w.IfMatch = peer.OpDelete, []uint64{replication.PublicVersion(e.Descriptor)}
	case listed.Modified.Unix() > cached.Modified.Unix(): // the same bytes were written again, perhaps with other metadata
		w.Op = peer.OpExpire
	case time.Until(time.UnixMilli(e.Fresh)) < ttl-ttl/renewalsPerTTL:
		w.Op, w.IfMatch = peer.OpRenew, []uint64{e.Version}
	default:
		return nil
	}
	if err := c.writeOwn(ctx, k, w); !FailedCondition(err) {
		return err
	}
	return nil
}
