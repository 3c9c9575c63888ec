package client

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/elcache/elcache/client/internal/route"
	"github.com/elcache/elcache/wire"
)

// Info describes one version of a value.
type Info struct {
	Version     uint64
	Size        int64
	Expiry      time.Time // zero if it never expires
	ContentType string
	Flags       uint32
	Chunks      int

	metadata string // encoded, which keeps an Info comparable
}

// Metadata returns what the value keeps beside its content type and flags.
func (i Info) Metadata() wire.Metadata {
	var m wire.Metadata
	_ = m.Parse([]byte(i.metadata)) // it was parsed when it came
	return m
}

// Modified returns the time of the value's last put or append, or of the object's last
// change at its origin. It is zero if that is not known.
func (i Info) Modified() time.Time {
	m := i.Metadata()
	return m.LastModified(i.Version)
}

func infoOf(r wire.CheckReply) Info {
	return Info{
		Version: r.Version, Size: int64(r.Size), Expiry: timeOf(r.Expiry),
		ContentType: string(r.ContentType), Flags: r.Flags, Chunks: int(r.Chunks), metadata: string(r.Metadata),
	}
}

func timeOf(unixMilli int64) time.Time {
	if unixMilli == 0 {
		return time.Time{}
	}
	return time.UnixMilli(unixMilli)
}

// Stat describes a value without reading or warming it. Parts of the value may
// have been evicted; Check tells.
func (c *Client) Stat(ctx context.Context, key string) (Info, error) {
	get, err := newGet(key, nil)
	if err != nil {
		return Info{}, err
	}
	reply, err := c.check(ctx, wire.Get{Key: get.Key, Brief: true})
	return infoOf(reply), err
}

// Check is Stat, and also lists in order the cached parts of the value, or of
// the Range of it. Tiers are as the key's owner sees them.
func (c *Client) Check(ctx context.Context, key string, options ...ReadOption) (Info, []wire.Span, error) {
	get, err := newGet(key, options)
	if err != nil {
		return Info{}, nil, err
	}
	get.Brief = get.Length == 0
	var spans []wire.Span
	for end := get.Offset + get.Length; ; {
		reply, err := c.check(ctx, get)
		if err != nil {
			return Info{}, nil, err
		}
		spans = append(spans, reply.Spans...)
		if !reply.More || len(reply.Spans) == 0 {
			return infoOf(reply), spans, nil
		}
		last := spans[len(spans)-1]
		next := last.Offset + last.Length
		if next >= end {
			return infoOf(reply), spans, nil
		}
		if next <= get.Offset {
			return Info{}, nil, badReply("its spans do not advance")
		}
		get.Range, get.Version = wire.Range{Offset: next, Length: end - next}, reply.Version
	}
}

func (c *Client) check(ctx context.Context, get wire.Get) (reply wire.CheckReply, err error) {
	err = c.router.Do(ctx, route.Request{Point: wire.KeyPoint(get.Key)}, func(link route.Link) error {
		payload, err := link.Call(ctx, wire.TypeCheck, get.Append(scratch(get.Key)))
		if err != nil {
			return err
		}
		if err := reply.Parse(payload); err != nil {
			return err
		}
		return new(wire.Metadata).Parse(reply.Metadata)
	})
	return reply, err
}

// Entry is one value in a listing.
type Entry struct {
	Key     string
	Version uint64
	Size    int64
	Expiry  time.Time // zero if it never expires
}

// List returns the values whose keys start with prefix, sorted by key. It asks
// every live node, and succeeds if fewer of them fail than there are replicas. It is
// not a snapshot: a key that was just deleted may show.
func (c *Client) List(ctx context.Context, prefix string) ([]Entry, error) {
	if len(prefix) > wire.MaxKey {
		return nil, wire.CheckKey([]byte(prefix))
	}
	var mu sync.Mutex
	newest := map[string]Entry{}
	receive := func(payload []byte) (more bool, err error) {
		var reply wire.ListReply
		if err := reply.Parse(payload); err != nil {
			return false, err
		}
		mu.Lock()
		defer mu.Unlock()
		for _, v := range reply.Values {
			if v.Version >= newest[string(v.Key)].Version {
				key := string(v.Key)
				newest[key] = Entry{Key: key, Version: v.Version, Size: int64(v.Size), Expiry: timeOf(v.Expiry)}
			}
		}
		return reply.More, nil
	}
	err := c.router.Each(ctx, func(link route.Link) error {
		return link.StreamPayloads(ctx, wire.TypeList, []byte(prefix), receive)
	})
	if err != nil {
		return nil, err
	}
	return slices.SortedFunc(maps.Values(newest), func(a, b Entry) int { return strings.Compare(a.Key, b.Key) }), nil
}

// Members returns the cluster's nodes, as one of them sees them now.
func (c *Client) Members(ctx context.Context) ([]wire.Member, error) {
	return c.router.Members(ctx)
}

// Stats returns the JSON that the node at address serves at /stats. An empty
// address means any node that answers, which at first is the first configured.
func (c *Client) Stats(ctx context.Context, address string) (json.RawMessage, error) {
	return c.router.Direct(ctx, address, wire.TypeStats)
}

// Drain makes the node at address hand all of its data to the others and leave
// the cluster for good. It returns when that is done, which may take long. A
// node with no active peer refuses with ErrConflict.
func (c *Client) Drain(ctx context.Context, address string) error {
	if address == "" {
		return wire.Errorf(ErrBadRequest, "draining needs the address of a node")
	}
	_, err := c.router.Direct(ctx, address, wire.TypeDrain)
	return err
}

// Forget removes a failed member from the cluster for good. It fails with
// ErrNotFound if there is no such member, with ErrConflict if the member is live,
// and with ErrUnsupported if the node that is asked is too old to do it.
func (c *Client) Forget(ctx context.Context, id wire.NodeID) error {
	_, err := c.router.Direct(ctx, "", wire.TypeForget, binary.BigEndian.AppendUint64(nil, uint64(id)))
	if errors.Is(err, ErrUnsupported) {
		return wire.Errorf(ErrUnsupported, "the node that answered is too old to forget a member: upgrade it, or ask another")
	}
	return err
}
