package coordinator

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// ListObjects is like ListKeys, but lists all that can be read, whether or not it is cached. A pool
// with an origin is listed by asking the origin, and the listing fails if that does. An origin's
// entry has only a size, and an ETag and a date in its metadata. Every page but the last has at
// least one entry.
func (c *Coordinator) ListObjects(ctx context.Context, q KeyQuery) (KeyPage, error) {
	if err := q.check(); err != nil {
		return KeyPage{}, err
	}
	for {
		page, err := c.mergePools(ctx, q)
		if err != nil || len(page.Entries) > 0 || page.Next == "" {
			return page, err
		}
		q.After = page.Next // an inner pool has hidden all of an origin's page
	}
}

// mergePools returns the first page of all the pools that q reaches into.
func (c *Coordinator) mergePools(ctx context.Context, q KeyQuery) (page KeyPage, err error) {
	var own []*store.Pool
	for _, p := range c.Store.Pools() {
		reached := p == c.Store.Pool([]byte(q.Prefix)) || strings.HasPrefix(p.Prefix(), q.Prefix)
		switch {
		case !reached || (q.Visible != nil && !q.Visible(p)):
		case !c.HasOrigin(p):
			own = append(own, p)
		default:
			part, err := c.listOrigin(ctx, p, q)
			if err != nil {
				return KeyPage{}, err
			}
			page = page.merge(part, q.Limit)
		}
	}
	if len(own) == 0 {
		return page, nil
	}
	q.Visible = func(p *store.Pool) bool { return slices.Contains(own, p) }
	part, err := c.ListKeys(ctx, q)
	return page.merge(part, q.Limit), err
}

// merge joins two pages that start at the same place, as far as both are complete.
func (p KeyPage) merge(other KeyPage, limit int) KeyPage {
	if p.Next == "" || (other.Next != "" && other.Next < p.Next) {
		p.Next = other.Next
	}
	entries := slices.Concat(p.Entries, other.Entries)
	slices.SortFunc(entries, func(a, b KeyEntry) int { return strings.Compare(a.Key, b.Key) })
	entries = slices.CompactFunc(entries, func(a, b KeyEntry) bool { return a.Key == b.Key })
	p.Entries = slices.DeleteFunc(entries, func(e KeyEntry) bool { return p.Next != "" && e.Key > p.Next })
	if len(p.Entries) > limit {
		p.Entries, p.Next = p.Entries[:limit], p.Entries[limit-1].Key
	}
	return p
}

// listOrigin returns a page of the keys that p has at its origin.
func (c *Coordinator) listOrigin(ctx context.Context, p *store.Pool, q KeyQuery) (page KeyPage, _ error) {
	prefix := p.Prefix()
	ask := origin.Query{Delimiter: q.Delimiter, Limit: q.Limit}
	if strings.HasPrefix(q.Prefix, prefix) {
		ask.Prefix = q.Prefix[len(prefix):]
	}
	// The whole pool may lie within one common prefix. Then it only matters that it is not empty.
	common, folded := q.fold(prefix)
	switch {
	case folded && common <= q.After:
		return page, nil
	case folded:
		ask.Limit = 1
	case strings.HasPrefix(q.After, prefix):
		ask.After = q.After[len(prefix):]
	case q.After > prefix:
		return page, nil
	}
	asked := time.Now()
	entries, more, err := c.settings(p).Origin.List(ctx, ask)
	if err != nil || len(entries) == 0 {
		return page, err
	}
	if folded {
		return KeyPage{Entries: []KeyEntry{{Key: common, Common: true}}}, nil
	}
	if more {
		page.Next = prefix + entries[len(entries)-1].Name
	}
	entries = slices.DeleteFunc(entries, func(e origin.Entry) bool { return c.Store.Pool([]byte(prefix+e.Name)) != p })
	c.applyListing(ctx, p, entries, asked)
	for _, e := range entries {
		entry := KeyEntry{Key: prefix + e.Name, Common: e.Common}
		if !e.Common {
			m := wire.Metadata{ETag: e.ETag, Modified: e.Modified}
			if m.Check() != nil {
				m.ETag = ""
			}
			entry.Head = wire.Descriptor{Size: uint64(e.Size), Metadata: m.Append(nil)}
		}
		page.Entries = append(page.Entries, entry)
	}
	return page, nil
}

// fold returns the common prefix that every key which starts with start is listed under, if there is one.
func (q *KeyQuery) fold(start string) (common string, ok bool) {
	rest, within := strings.CutPrefix(start, q.Prefix)
	i := strings.Index(rest, q.Delimiter)
	if !within || q.Delimiter == "" || i < 0 {
		return "", false
	}
	return start[:len(q.Prefix)+i+len(q.Delimiter)], true
}
