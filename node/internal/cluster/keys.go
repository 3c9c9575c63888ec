package cluster

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/node/internal/reserved"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/wire"
)

// Values is what the cluster asks of the coordinator.
type Values interface {
	replication.Values
	// Arriving returns the keys in r for which an origin's answer may yet be stored. A key
	// may be there twice.
	Arriving(r *wire.KeyRange) []string
}

// Keys returns the first entries of a range, merged from all live members under one view. It
// returns about limit entries, or fewer. The list is complete below next, or to the end of the
// range if next is "".
//
// Each entry is one that a member would serve, so it is as current as a read. forDelete is for a
// caller that deletes the keys. The list then has no heads, includes the keys that members withhold
// or are fetching from an origin, and does not fail because members are down.
func (c *Cluster) Keys(ctx context.Context, r wire.KeyRange, limit int, forDelete bool) (entries []peer.KeyEntry, next string, err error) {
	// A member may have to scan its disk, which takes longer than any other request.
	ctx, cancel := context.WithTimeout(ctx, budget.MaxWait)
	defer cancel()
	var lists []peer.KeyList
	err = c.whileViewsDiffer(ctx, "the listing may be incomplete", func(v *replication.View) (err error) {
		lists, err = c.askForKeys(ctx, v, c.keysRequest(v, r, limit, forDelete))
		if err == nil && !forDelete {
			err = c.checkComplete(lists)
		}
		return err
	})
	if err != nil {
		return nil, "", err
	}
	entries, next = mergeKeys(lists)
	if !forDelete {
		entries, err = c.addHeads(ctx, entries)
	}
	return entries, next, err
}

// whileViewsDiffer repeats try while it fails because a member is unreachable or has another view.
// It gives up one request timeout after the first failure, with an error that begins with what.
func (c *Cluster) whileViewsDiffer(ctx context.Context, what string, try func(*replication.View) error) error {
	var deadline time.Time
	// Each try costs every member a page, so they grow further apart.
	for delay := 10 * time.Millisecond; ; delay = min(2*delay, time.Second/2) {
		v, routable := c.Routable(time.Now())
		err := error(replication.ErrRetry)
		if routable {
			err = try(v)
		}
		switch {
		case err == nil:
			return nil
		case v.Phase().Ended():
			return replication.ErrStopped
		case deadline.IsZero():
			deadline = time.Now().Add(c.opts.RequestTimeout)
		}
		transient := !peer.Answered(err) || errors.Is(err, peer.CodeViewsDiffer) || errors.Is(err, wire.ReasonNotApplied)
		if !transient || time.Now().After(deadline) || ctx.Err() != nil {
			return replication.Unavailable(what, err)
		}
		select {
		case <-v.Replaced():
		case <-time.After(delay):
		case <-ctx.Done():
		}
	}
}

// keysRequest asks each member for a little more than its part of the entries.
func (c *Cluster) keysRequest(v *replication.View, r wire.KeyRange, limit int, forDelete bool) *peer.Keys {
	part := min(limit, limit*c.opts.Replicas/v.Size()*5/4+8)
	return &peer.Keys{Digest: v.Digest(), ForDelete: forDelete, Limit: uint32(part), Bytes: uint32(peer.MaxKeysBytes / v.Size()), KeyRange: r}
}

// liveMembers returns the peers, and nil for this node if it is live.
func liveMembers(v *replication.View) []*replication.Peer {
	members := slices.Clone(v.Peers())
	if v.Live() {
		members = append(members, nil)
	}
	return members
}

func (c *Cluster) askForKeys(ctx context.Context, v *replication.View, q *peer.Keys) ([]peer.KeyList, error) {
	members := liveMembers(v)
	lists, payload := make([]peer.KeyList, len(members)), q.Append(nil)
	errs := inParallel(members, func(i int, p *replication.Peer) (err error) {
		switch {
		case p == nil:
			lists[i], err = c.ownKeys(ctx, q)
		case p.Traits.Protocol == 0:
			lists[i], err = c.keysOfProtocol0(ctx, p, q)
		default:
			var reply []byte
			reply, err = c.call(ctx, p, peer.TrafficKeys, peer.TypeKeys, payload)
			if err == nil {
				err = lists[i].Parse(reply, int(q.Limit))
			}
		}
		return err
	})
	if c.View().Digest() != v.Digest() { // keys may have moved between the answers
		return nil, replication.ErrRetry
	}
	return lists, cmp.Or(errs...)
}

// checkComplete fails if every owner of some key may be unable to show it.
func (c *Cluster) checkComplete(lists []peer.KeyList) error {
	var failed, partial int
	for i := range lists {
		failed, partial = max(failed, int(lists[i].Unrepaired)), partial+int(peer.Flag(lists[i].Partial))
	}
	switch {
	case failed >= c.opts.Replicas:
		return wire.Errorf(wire.CodeUnavailable, "failed members (%d) may have the only copies of keys: start them, or forget them with elcache-cli", failed)
	case failed+partial >= c.opts.Replicas || partial == len(lists):
		return wire.Errorf(peer.CodeViewsDiffer, "members have failed (%d), or are catching up or without their disk (%d)", failed, partial)
	}
	return nil
}

// mergeKeys merges lists up to the first key beyond which one of them is incomplete. Of equal keys
// it keeps the highest version.
func mergeKeys(lists []peer.KeyList) (entries []peer.KeyEntry, next string) {
	for i := range lists {
		if end := lists[i].Next; end != "" && (next == "" || end < next) {
			next = end
		}
		entries = append(entries, lists[i].Entries...)
	}
	entries = slices.DeleteFunc(entries, func(e peer.KeyEntry) bool { return next != "" && e.Key >= next })
	slices.SortFunc(entries, func(a, b peer.KeyEntry) int {
		return cmp.Or(strings.Compare(a.Key, b.Key), cmp.Compare(b.Head.Version, a.Head.Version))
	})
	return slices.CompactFunc(entries, func(a, b peer.KeyEntry) bool { return a.Key == b.Key }), next
}

// KeysCost is the memory that answering another member's Keys takes.
func (c *Cluster) KeysCost() int { return 2 * peer.MaxKeysBytes / c.View().Size() }

func (c *Cluster) handleKeys(ctx context.Context, payload []byte) ([]byte, error) {
	var q peer.Keys
	if err := q.Parse(payload); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, budget.MaxWait)
	defer cancel()
	list, err := c.ownKeys(ctx, &q)
	if err != nil {
		return nil, err
	}
	return list.Append(nil), nil
}

var errListFull = errors.New("the list is full")

// ownKeys answers q from this node's store. It fails unless this node has q's view both before and
// after.
func (c *Cluster) ownKeys(ctx context.Context, q *peer.Keys) (list peer.KeyList, err error) {
	before, err := c.Agreed(q.Digest, time.Now())
	if err != nil {
		return list, err
	}
	list.Unrepaired = uint16(len(c.Unrepaired()))
	if before.Phase() == replication.CatchingUp && !q.ForDelete {
		list.Partial = true
		return list, nil
	}
	var arriving []string
	if q.ForDelete { // ask before the store is read, because these keys move into it
		arriving = c.opts.Values.Arriving(&q.KeyRange)
	}
	bytes := 0
	whole, err := c.store.Ascend(ctx, q.KeyRange, func(k store.Key) (bool, error) {
		if !q.ForDelete && reserved.Is(k.Bytes()) {
			return false, nil
		}
		e := peer.KeyEntry{Key: string(k.Bytes())}
		if len(list.Entries) == int(q.Limit) || bytes >= int(q.Bytes) {
			list.Next = cmp.Or(q.CommonPrefix(e.Key), e.Key)
			return false, errListFull
		}
		found, err := c.ownHead(ctx, k, q.ForDelete)
		if errors.Is(err, wire.CodeNotFound) {
			return false, nil
		} else if err != nil {
			return false, err
		}
		if common := q.CommonPrefix(e.Key); common != "" {
			e.Key, e.Common = common, true
		} else if !q.ForDelete {
			e.Head = headOf(found.Descriptor)
		}
		list.Entries, bytes = append(list.Entries, e), bytes+e.Cost()
		return true, nil
	})
	if err != nil && !errors.Is(err, errListFull) {
		return list, err
	}
	if q.ForDelete && !whole && list.Next == "" {
		// The keys on a disk that is down cannot be listed, and so will not be deleted. Audit makes
		// the store discard that disk's descriptors, so that it never serves them again.
		if err := c.store.Audit(ctx, func([]byte, *wire.Descriptor) error { return nil }); err != nil {
			return list, err
		}
	}
	addKeys(&list, arriving, q)
	list.Partial = !whole || before.Withholds()
	_, err = c.Agreed(q.Digest, time.Now())
	return list, err
}

// addKeys merges keys into a list, which then ends earlier if it is over q's limits.
func addKeys(list *peer.KeyList, keys []string, q *peer.Keys) {
	if len(keys) == 0 {
		return
	}
	var added peer.KeyList
	for _, key := range keys {
		added.Entries = append(added.Entries, peer.KeyEntry{Key: key})
	}
	list.Entries, list.Next = mergeKeys([]peer.KeyList{*list, added})
	bytes := 0
	for i, e := range list.Entries {
		if i == int(q.Limit) || bytes >= int(q.Bytes) {
			list.Entries, list.Next = list.Entries[:i], e.Key
			return
		}
		bytes += e.Cost()
	}
}

// ownHead looks a key up on this node alone.
func (c *Cluster) ownHead(ctx context.Context, key store.Key, forDelete bool) (store.Entry, error) {
	if forDelete {
		return c.store.Lookup(ctx, key, replication.HeadOnly)
	}
	k := c.calls.Get().(*call)
	k.key = key
	k.read = replication.LocalHead(&k.key)
	r := c.result(ctx, k, c.Read(&k.read, time.Now(), k, &k.inline))
	return r.Entry, r.Err
}

// headOf returns a head that keeps none of d's memory alive.
func headOf(d *wire.Descriptor) wire.Descriptor {
	head := *d
	head.CloneHead()
	head.First, head.IDs, head.Tail = 0, nil, nil
	return head
}
