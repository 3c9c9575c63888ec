package server

import (
	"bytes"
	"encoding/binary"
	"encoding/json"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/telemetry"
	"github.com/elcache/elcache/wire"
)

func (r *request) forget() error {
	if len(r.payload) != 8 {
		return wire.Errorf(wire.CodeBadRequest, "Forget takes a member's ID of 8 bytes, and %d came", len(r.payload))
	}
	err := r.s.Cluster.Forget(r.ctx, wire.NodeID(binary.BigEndian.Uint64(r.payload)))
	if err == nil {
		r.sendReply(nil)
	}
	return err
}

// handleAdmin answers Members, Stats and Drain, which take no payload.
func (r *request) handleAdmin() (err error) {
	if len(r.payload) > 0 {
		return wire.Errorf(wire.CodeBadRequest, "a frame of type %#04x takes no payload", uint16(r.header.Type))
	}
	if err := r.reservation.Await(r.ctx, r.s.Reporter.Footprint()); err != nil {
		return err
	}
	var reply []byte
	switch r.header.Type {
	case wire.TypeMembers:
		members := r.s.Cluster.Members()
		reply = members.Append(nil)
	case wire.TypeStats:
		reply, err = json.Marshal(r.s.Reporter.Stats())
	default:
		err = r.s.Cluster.Drain(r.ctx)
	}
	if err == nil {
		r.sendReply(reply)
	}
	return err
}

func (r *request) top() (err error) {
	var reply []byte
	switch {
	case len(r.payload) == 0:
		if err := r.reservation.Await(r.ctx, telemetry.TopFootprint); err != nil {
			return err
		}
		reply, err = json.Marshal(r.s.Reporter.Top(r.grant))
	case !bytes.Equal(r.payload, []byte{telemetry.TopLocal}):
		return wire.Errorf(wire.CodeBadRequest, "Top takes no payload")
	case r.grant.Least() < wire.AccessPeer:
		return auth.Refusal(wire.AccessPeer)
	default:
		r.reservation.Set(telemetry.TopFootprint) // without waiting: two members that ask each other could deadlock
		reply, err = r.s.Reporter.OwnTop()
	}
	if err == nil {
		r.sendReply(reply)
	}
	return err
}
