package cluster

import (
	"errors"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// TryLookup answers a peer's Lookup without waiting, by adding the reply to dst if
// the key is found. If ok is false, Handle must answer.
func (c *Cluster) TryLookup(dst, payload []byte) (_ []byte, found, ok bool) {
	var l peer.Lookup
	if l.Parse(payload) != nil || l.Whole {
		return dst, false, false
	}
	e, err := c.lookupHere(c.ctx, c.store.Key(l.Key), store.LookupOptions{Range: l.Range, NoPromote: l.NoPromote, NoWait: true})
	if err != nil {
		return dst, false, errors.Is(err, wire.CodeNotFound)
	}
	reply := peer.Found{Dirty: e.Dirty, Descriptor: *e.Descriptor}
	return reply.Append(dst), true, true
}

// TryReplicate makes a leader's write without waiting, if it is small and no member
// is owed a note. The answer may leave once the receipt is settled. If ok is false,
// nothing was done and Handle must answer.
func (c *Cluster) TryReplicate(payload []byte, now time.Time) (_ peer.Written, _ store.Receipt, ok bool) {
	var r peer.Replicate
	v, rest, err := c.agree(payload)
	if err != nil || len(v.absent) > 0 || r.Parse(rest) != nil {
		return peer.Written{}, store.Receipt{}, false
	}
	k := c.store.Key(r.Key)
	if !v.owns(k.Point()) || !c.applying.TryLock(k.Point()) {
		return peer.Written{}, store.Receipt{}, false
	}
	permit, err := c.permitLocked(v, k, r.Version)
	if err != nil {
		return peer.Written{}, store.Receipt{}, false
	}
	defer permit.end()
	changed, receipt, ok := c.store.TryApply(k, store.Change{Descriptor: r.Descriptor, Version: r.Version, Mode: r.Mode}, now)
	if ok {
		c.ledger.Load().record(k.Point(), r.Version)
	}
	return peer.Written{Version: changed.Version, Existed: changed.Existed}, receipt, ok
}
