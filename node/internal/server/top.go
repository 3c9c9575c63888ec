package server

import (
	"bytes"
	"encoding/json"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/telemetry"
	"github.com/elcache/elcache/wire"
)

func (r *request) top() (err error) {
	var reply []byte
	switch {
	case len(r.payload) == 0:
		if err := r.held.Await(r.ctx, telemetry.TopFootprint); err != nil {
			return err
		}
		reply, err = json.Marshal(r.s.Reporter.Top(r.grant))
	case !bytes.Equal(r.payload, []byte{telemetry.TopLocal}):
		return wire.Errorf(wire.CodeBadRequest, "Top takes no payload")
	case r.grant.Least() < wire.AccessPeer:
		return auth.Refusal(wire.AccessPeer)
	default:
		r.held.Set(telemetry.TopFootprint) // no wait: the member that asks holds its own memory for requests
		reply, err = r.s.Reporter.OwnTop()
	}
	if err == nil {
		r.succeed(reply)
	}
	return err
}
