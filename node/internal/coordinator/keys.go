package coordinator

import (
	"context"
	"slices"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// KeyQuery asks for one page of a listing.
type KeyQuery struct {
	Prefix string
	// After leaves out the keys and common prefixes up to and including it.
	After string
	// Delimiter, unless it is empty, folds the keys that have it after Prefix.
	Delimiter string
	Limit     int // of keys and common prefixes together, from 1 to MaxKeyPage
	// Visible, unless it is nil, says which pools' keys exist for the caller.
	Visible func(*store.Pool) bool
}

// KeyEntry is a key with the head of its descriptor, or a common prefix.
type KeyEntry = peer.KeyEntry

// KeyPage is a part of a listing, in byte order. Long keys or metadata can make it
// shorter than was asked for.
type KeyPage struct {
	Entries []KeyEntry
	Next    string // the After of the next page, or "" if this is the last
}

const (
	// MaxKeyPage is the most entries in a page.
	MaxKeyPage = 1000
	// KeyPageCost is the memory that a caller reserves for a page: for the members' answers,
	// the page, and its encoding as a stream.
	KeyPageCost = 3 * peer.MaxKeysBytes
	// maxPageBytes ends a page early.
	maxPageBytes = 3 * peer.MaxKeysBytes / 2
)

func (q *KeyQuery) check() error {
	if q.Limit < 1 || q.Limit > MaxKeyPage {
		return wire.Errorf(wire.CodeBadRequest, "a page has from 1 to %d entries, not %d", MaxKeyPage, q.Limit)
	}
	if longest := max(len(q.Prefix), len(q.After), len(q.Delimiter)); longest > wire.MaxKey {
		return wire.Errorf(wire.CodeTooLarge, "a prefix, delimiter or key of %d bytes is over the limit of %d", longest, wire.MaxKey)
	}
	return nil
}

// ListKeys returns a page of the keys that are cached anywhere in the cluster. Each entry
// is as current as a read would be, and no key that is cached throughout is left out: where
// that cannot be known, it fails with wire.CodeUnavailable. It counts as no use.
func (c *Coordinator) ListKeys(ctx context.Context, q KeyQuery) (page KeyPage, err error) {
	if err := q.check(); err != nil {
		return page, err
	}
	r := wire.KeyRange{Prefix: q.Prefix, Delimiter: q.Delimiter, From: q.Prefix}
	// advance reports whether anything is left from the given key on.
	advance := func(to string) bool {
		r.From, r.To = max(r.From, to), ""
		return to != "" && r.Contains(r.From)
	}
	if q.After != "" && !advance(r.After(q.After)) {
		return page, nil
	}
	for bytes := 0; ; {
		visible, end := c.visibleAt(r.From, q.Visible)
		var entries []KeyEntry
		var next string
		if visible {
			// One entry beyond the page tells whether it is the last.
			r.To = end
			entries, next, err = c.Cluster.Keys(ctx, r, q.Limit-len(page.Entries)+1, false)
			if err != nil {
				return KeyPage{}, err
			}
		}
		for _, e := range entries {
			if n := len(page.Entries); n == q.Limit || bytes >= maxPageBytes {
				page.Next = page.Entries[n-1].Key
				return page, nil
			}
			page.Entries, bytes = append(page.Entries, e), bytes+e.Cost()
		}
		if next == "" {
			next = end
		}
		// A common prefix can reach beyond the end of what is visible.
		if !advance(next) || (len(entries) > 0 && !advance(r.After(entries[len(entries)-1].Key))) {
			return page, nil
		}
	}
}

// visibleAt reports whether a key is in a visible pool, and returns the first key from there on
// for which that is different, or "".
func (c *Coordinator) visibleAt(key string, isVisible func(*store.Pool) bool) (visible bool, end string) {
	if isVisible == nil {
		return true, ""
	}
	var bounds []string
	for _, p := range c.Store.Pools() {
		bounds = append(bounds, p.Prefix(), wire.PrefixEnd(p.Prefix()))
	}
	slices.Sort(bounds)
	visible = isVisible(c.Store.Pool([]byte(key)))
	for _, bound := range bounds {
		if bound > key && isVisible(c.Store.Pool([]byte(bound))) != visible {
			return visible, bound
		}
	}
	return visible, ""
}
