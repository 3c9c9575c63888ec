package cluster

import (
	"cmp"
	"context"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/wire"
)

// HintPrefix makes sure that the members which are down drop what they have under a prefix
// before they serve again. It returns the digest of the view for which that holds.
func (c *Cluster) HintPrefix(ctx context.Context, prefix []byte) (digest uint64, err error) {
	err = c.whileViewsDiffer(ctx, "the members cannot keep a hint of the prefix for those that are down", func(v *replication.View) error {
		if !v.CanHintPrefix() {
			return wire.Errorf(wire.CodeUnavailable, "a member is down, and others have yet to be upgraded")
		}
		ctx, cancel := context.WithTimeout(ctx, c.opts.RequestTimeout)
		defer cancel()
		// A member that is down may have versions from a clock that is ahead of this node's.
		if err := await(ctx, func(done func(error)) { c.ObserveClocks(v, done) }); err != nil {
			return err
		}
		digest = v.Digest()
		payload := peer.Numbers(digest, peer.PrefixHash(prefix), c.store.Clock())
		return cmp.Or(inParallel(liveMembers(v), func(_ int, p *replication.Peer) (err error) {
			switch {
			case p == nil:
				err = c.handleHintPrefix(ctx, payload)
			case p.Traits.Protocol > 0:
				_, err = c.call(ctx, p, peer.TrafficQuick, peer.TypeHintPrefix, payload)
			}
			return err
		})...)
	})
	return digest, err
}

func (c *Cluster) handleHintPrefix(ctx context.Context, payload []byte) error {
	var digest uint64
	var hint peer.Hint
	if _, err := peer.ParseNumbers(payload, &digest, &hint.Hash, &hint.Version); err != nil {
		return err
	}
	return await(ctx, func(done func(error)) { c.Machine.HintPrefix(digest, hint, done) })
}
