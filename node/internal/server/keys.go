package server

import (
	"bytes"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// keys answers a Keys frame with one page of the whole cluster's keys.
func (r *request) keys() error {
	var q wire.Keys
	if err := q.Parse(r.payload); err != nil {
		return err
	}
	if err := r.reservation.Await(r.ctx, coordinator.KeyPageCost); err != nil {
		return err
	}
	visible := func(p *store.Pool) bool { return r.grant.Allows(wire.AccessRead, []byte(p.Prefix())) }
	reply, err := r.s.Coordinator.DescribeKeys(r.ctx, &q, visible)
	if err == nil {
		r.sendReply(reply.Append(nil))
	}
	return err
}

// deletePrefix answers a DeletePrefix frame, and reports its progress in frames of its own.
func (r *request) deletePrefix() error {
	var d wire.DeletePrefix
	if err := d.Parse(r.payload); err != nil {
		return err
	}
	if err := r.reservation.Await(r.ctx, coordinator.KeyPageCost); err != nil {
		return err
	}
	reply := wire.DeletePrefixReply{More: true}
	err := r.s.Coordinator.RemovePrefix(r.ctx, &d, func(p *store.Pool) { r.s.requests.Deleted(p.Index()) }, func(count uint64) error {
		reply.Deleted = count
		r.sendReply(reply.Append(nil))
		return r.awaitSent()
	})
	if err == nil {
		reply.More = false
		r.sendReply(reply.Append(nil))
	}
	return err
}

const (
	// listFrame is about the size of each frame of a list.
	listFrame = 32 << 10
	// listedSize is what an entry of a list takes beside its key.
	listedSize = 2 + 3*8
	// listCost covers a few such frames, and one step of the store's scan.
	listCost = 512 << 10
)

// list answers a List frame with the keys that this node has.
func (r *request) list() error {
	if err := r.reservation.Await(r.ctx, listCost); err != nil {
		return err
	}
	frame, size := wire.ListReply{More: true}, 0
	err := r.s.Coordinator.List(r.ctx, r.payload, func(v wire.Listed) error {
		if !r.grant.Allows(wire.AccessRead, v.Key) {
			return nil
		}
		v.Key = bytes.Clone(v.Key)
		frame.Values, size = append(frame.Values, v), size+len(v.Key)+listedSize
		if size < listFrame {
			return nil
		}
		r.sendReply(frame.Append(nil))
		frame.Values, size = frame.Values[:0], 0
		return r.awaitSent()
	})
	if err == nil {
		frame.More = false
		r.sendReply(frame.Append(nil))
	}
	return err
}
