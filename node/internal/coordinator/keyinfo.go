package coordinator

import (
	"context"
	"errors"
	"math"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// DescribeKeys returns a page of a listing as clients of ELCA and HTTP see it. visible is as
// in a KeyQuery, but not nil. The caller has reserved KeyPageCost.
func (c *Coordinator) DescribeKeys(ctx context.Context, request *wire.Keys, visible func(*store.Pool) bool) (*wire.KeysReply, error) {
	page, err := c.pageFrom(ctx, request, visible)
	if err != nil {
		return nil, err
	}
	reply := &wire.KeysReply{Next: page.Next, Entries: make([]wire.KeyInfo, len(page.Entries))}
	counts, ctx := errgroup.WithContext(ctx)
	counts.SetLimit(4)
	for i := range page.Entries {
		e, info := &page.Entries[i], &reply.Entries[i]
		*info = infoOf(e)
		switch {
		case !request.CountCached || e.Common:
		case e.Head.Version != 0 && e.Head.Chunked == 0:
			info.Cached = e.Head.Size
		default:
			counts.Go(func() (err error) {
				info.Cached, err = c.cachedBytes(ctx, c.Store.Key([]byte(e.Key)))
				info.Cached = min(info.Cached, info.Size) // it may have been replaced
				return err
			})
		}
	}
	return reply, counts.Wait()
}

func (c *Coordinator) pageFrom(ctx context.Context, request *wire.Keys, visible func(*store.Pool) bool) (KeyPage, error) {
	q := KeyQuery{Prefix: request.Prefix, After: request.After, Delimiter: request.Delimiter, Limit: int(request.Limit), Visible: visible}
	switch request.Source {
	case wire.KeysCached:
		return c.ListKeys(ctx, q)
	case wire.KeysAtOrigins:
		q.Visible = func(p *store.Pool) bool { return visible(p) && c.HasOrigin(p) }
		inside := func(p *store.Pool) bool { return q.Visible(p) && strings.HasPrefix(p.Prefix(), q.Prefix) }
		if !q.Visible(c.Store.Pool([]byte(q.Prefix))) && !slices.ContainsFunc(c.Store.Pools(), inside) {
			return KeyPage{}, wire.Errorf(wire.CodeUnsupported, "no pool under %.80q has an origin", q.Prefix)
		}
	}
	return c.ListObjects(ctx, q)
}

func infoOf(e *KeyEntry) wire.KeyInfo {
	head := &e.Head
	info := wire.KeyInfo{Key: e.Key, Common: e.Common, Version: replication.PublicVersion(head), Size: head.Size, Expiry: head.Expiry}
	if head.Fresh != math.MaxInt64 {
		info.Revalidate = head.Fresh
	}
	// Metadata that does not parse costs the entry its date. A read of the key names the fault.
	var m wire.Metadata
	if m.Parse(head.Metadata) == nil && !m.LastModified(info.Version).IsZero() {
		info.Modified = m.LastModified(info.Version).UnixMilli()
	}
	return info
}

// cachedBytes returns how much of a value the cluster has. It asks no origin.
func (c *Coordinator) cachedBytes(ctx context.Context, k store.Key) (uint64, error) {
	ctx, cancel := c.stepContext(ctx)
	defer cancel()
	e, done, err := c.lookupWhole(ctx, func(o store.LookupOptions) (store.Entry, error) { return c.Cluster.Lookup(ctx, k, o) })
	if errors.Is(err, wire.CodeNotFound) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	defer done()
	statuses, err := c.Cluster.OnChunks(ctx, peer.ChunksStat, k.Pool(), e.IDs, wire.WriteMemory)
	cached := e.Size - e.Chunked
	for _, h := range statuses {
		cached += uint64(h.Size())
	}
	return cached, err
}
