package server

import (
	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

func (r *request) keys() error {
	var q wire.Keys
	if err := q.Parse(r.payload); err != nil {
		return err
	}
	if err := r.held.Await(r.ctx, coordinator.KeyPageCost); err != nil {
		return err
	}
	visible := func(p *store.Pool) bool { return r.grant.Allows(wire.AccessRead, []byte(p.Prefix())) }
	reply, err := r.s.Coordinator.DescribeKeys(r.ctx, &q, visible)
	if err == nil {
		r.succeed(reply.Append(nil))
	}
	return err
}

func (r *request) deletePrefix() error {
	var d wire.DeletePrefix
	if err := d.Parse(r.payload); err != nil {
		return err
	}
	if err := r.held.Await(r.ctx, coordinator.KeyPageCost); err != nil {
		return err
	}
	reply := wire.DeletePrefixReply{More: true}
	err := r.s.Coordinator.RemovePrefix(r.ctx, &d, func(p *store.Pool) { r.s.requests.Deleted(p.Index()) }, func(count uint64) error {
		reply.Deleted = count
		r.succeed(reply.Append(nil))
		return r.awaitDrain()
	})
	if err == nil {
		reply.More = false
		r.succeed(reply.Append(nil))
	}
	return err
}
