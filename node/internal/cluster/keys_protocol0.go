package cluster

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/node/internal/reserved"
	"github.com/elcache/elcache/wire"
)

// keysOfProtocol0 answers q for a member that knows only the List frame. For every page, such a
// member sends all of its keys under the prefix, in no order and without their descriptors' heads.
func (c *Cluster) keysOfProtocol0(ctx context.Context, p *replication.Peer, q *peer.Keys) (peer.KeyList, error) {
	// A member that is catching up lists nothing, and does not say so.
	list := peer.KeyList{Partial: p.State == wire.StateJoining}
	bytes := 0
	keep := func(key string) {
		common := q.CommonPrefix(key)
		e := peer.KeyEntry{Key: cmp.Or(common, key), Common: common != ""}
		i, found := slices.BinarySearchFunc(list.Entries, e, func(a, b peer.KeyEntry) int { return strings.Compare(a.Key, b.Key) })
		if found || !q.Contains(key) || (list.Next != "" && e.Key >= list.Next) {
			return
		}
		list.Entries, bytes = slices.Insert(list.Entries, i, e), bytes+e.Cost()
		for n := len(list.Entries); n > int(q.Limit) || (n > 1 && bytes > int(q.Bytes)); n-- {
			last := &list.Entries[n-1]
			list.Entries, list.Next, bytes = list.Entries[:n-1], last.Key, bytes-last.Cost()
		}
	}
	receive := func(payload []byte) (more bool, err error) {
		var reply wire.ListReply
		if err := reply.Parse(payload); err != nil {
			return false, err
		}
		for _, v := range reply.Values {
			if q.ForDelete || !reserved.Is(v.Key) {
				keep(string(v.Key))
			}
		}
		return reply.More, nil
	}
	err := c.linkTo(p).Use(ctx, peer.TrafficKeys, func(conn *transport.Conn) error {
		return conn.StreamPayloads(ctx, wire.TypeList, []byte(q.Prefix), receive)
	})
	return list, c.recordFailure(ctx, p, err)
}

// addHeads reads the keys that only members of protocol 0 have listed, and leaves out
// those that have gone.
func (c *Cluster) addHeads(ctx context.Context, entries []peer.KeyEntry) ([]peer.KeyEntry, error) {
	headless := func(e peer.KeyEntry) bool { return !e.Common && e.Head.Version == 0 }
	var reads errgroup.Group
	reads.SetLimit(8)
	for i := range entries {
		if !headless(entries[i]) {
			continue
		}
		reads.Go(func() error {
			found, err := c.Lookup(ctx, c.store.Key([]byte(entries[i].Key)), replication.HeadOnly)
			if err == nil {
				entries[i].Head = headOf(found.Descriptor)
			} else if !errors.Is(err, wire.CodeNotFound) {
				return err
			}
			return nil
		})
	}
	err := reads.Wait()
	return slices.DeleteFunc(entries, headless), err
}
