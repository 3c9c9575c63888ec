package client

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/elcache/elcache/client/internal/route"
	"github.com/elcache/elcache/wire"
)

// Listing says what Keys returns.
type Listing struct {
	Prefix string
	// After leaves out the keys and common prefixes up to and including it.
	After string
	// Delimiter, unless it is empty, folds the keys that have it after Prefix into one entry
	// for each common prefix, as folders do with their files.
	Delimiter string
	// Source is wire.KeysCached by default. The others fail with ErrUnsupported where an
	// origin cannot be listed.
	Source wire.KeySource
	// CountCached fills in KeyInfo.Cached, at the cost of a look at each value's chunks.
	CountCached bool
}

// KeyInfo is a value in a listing, or a common prefix, which has only a Key.
type KeyInfo struct {
	Entry
	Common     bool
	Cached     int64     // bytes, or -1 if they were not counted
	Modified   time.Time // zero if it is not known
	Revalidate time.Time // when a value's origin is next asked about it; zero if never
}

const keysPage = 1000

// Keys lists the cluster's keys in byte order, a page at a time. Unlike List, it never shows
// a key whose delete was acknowledged before its page was asked for, and it fails with
// ErrUnavailable rather than leave out a key. An error ends the sequence.
//
// If the node that is asked is too old for that, the cached keys come from List.
func (c *Client) Keys(ctx context.Context, l Listing) iter.Seq2[KeyInfo, error] {
	return func(yield func(KeyInfo, error) bool) {
		for l := l; ; {
			entries, next, err := c.keysPage(ctx, &l)
			if errors.Is(err, ErrUnsupported) && l.Source == wire.KeysCached {
				entries, err = c.keysByList(ctx, &l)
			}
			if err != nil {
				yield(KeyInfo{}, err)
				return
			}
			for _, e := range entries {
				if !yield(e, nil) {
					return
				}
			}
			if next == "" {
				return
			}
			l.After = next
		}
	}
}

func (c *Client) keysPage(ctx context.Context, l *Listing) (entries []KeyInfo, next string, err error) {
	request := wire.Keys{CountCached: l.CountCached, Source: l.Source, Limit: keysPage, Prefix: l.Prefix, After: l.After, Delimiter: l.Delimiter}
	var reply wire.KeysReply
	err = c.router.Do(ctx, route.Request{Point: wire.KeyPoint([]byte(l.Prefix)), Size: route.Bulk}, func(link route.Link) error {
		payload, err := link.Call(ctx, wire.TypeKeys, request.Append(nil))
		if err != nil {
			return err
		}
		return reply.Parse(payload)
	})
	if err != nil {
		return nil, "", err
	}
	if reply.Next != "" && reply.Next <= l.After {
		return nil, "", badReply("its pages do not advance")
	}
	for _, e := range reply.Entries {
		info := KeyInfo{
			Entry:  Entry{Key: e.Key, Version: e.Version, Size: int64(e.Size), Expiry: timeOf(e.Expiry)},
			Common: e.Common, Cached: -1, Modified: timeOf(e.Modified), Revalidate: timeOf(e.Revalidate),
		}
		if l.CountCached {
			info.Cached = int64(e.Cached)
		}
		entries = append(entries, info)
	}
	return entries, reply.Next, nil
}

// keysByList returns all that is left of a listing, by the List frame that every release knows.
func (c *Client) keysByList(ctx context.Context, l *Listing) (entries []KeyInfo, err error) {
	all, err := c.List(ctx, l.Prefix)
	r, after := wire.KeyRange{Prefix: l.Prefix, Delimiter: l.Delimiter}, l.After
	for _, e := range all {
		info := KeyInfo{Entry: e, Cached: -1}
		if common := r.CommonPrefix(e.Key); common != "" {
			info.Entry, info.Common = Entry{Key: common}, true
		}
		if info.Key > after {
			entries, after = append(entries, info), info.Key
		}
	}
	return entries, err
}

// DeletePrefix deletes every key under a prefix, which must not be empty, and returns how
// many there were. A node that is down drops its own when it returns. Origins keep their
// objects. It is not atomic: a key that is put meanwhile may stay or go, and after an error
// some keys may be left. Of the options only Mode applies.
//
// progress, unless it is nil, is told the count now and then, and must not block.
func (c *Client) DeletePrefix(ctx context.Context, prefix string, progress func(deleted int64), options ...WriteOption) (deleted int64, err error) {
	if prefix == "" {
		return 0, wire.Errorf(ErrBadRequest, "the prefix is empty, which would delete every key")
	}
	put, err := newPut(prefix, options)
	if err != nil {
		return 0, err
	}
	if put.Conditional() {
		return 0, wire.Errorf(ErrBadRequest, "a prefix cannot be deleted on a condition")
	}
	request := wire.DeletePrefix{Mode: put.Mode, Prefix: put.Key}
	err = c.router.Do(ctx, route.Request{Point: wire.KeyPoint(put.Key), Size: route.Bulk, Kind: route.WriteWithoutID}, func(link route.Link) error {
		earlier := deleted // each attempt counts from zero
		return link.StreamPayloads(ctx, wire.TypeDeletePrefix, request.Append(nil), func(payload []byte) (more bool, err error) {
			var reply wire.DeletePrefixReply
			if err := reply.Parse(payload); err != nil {
				return false, err
			}
			deleted = earlier + int64(reply.Deleted)
			if progress != nil {
				progress(deleted)
			}
			return reply.More, nil
		})
	})
	if errors.Is(err, ErrUnsupported) {
		err = wire.Errorf(ErrUnsupported, "a prefix cannot be deleted until every member is upgraded: %v", err)
	}
	return deleted, err
}
