package server

import (
	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// accessFor returns the access that a type of frame needs, and whether the type is known.
func accessFor(t wire.Type) (_ wire.Access, known bool) {
	switch t {
	case wire.TypeHello:
		return wire.AccessNone, true
	case wire.TypeGet, wire.TypeCheck, wire.TypeGetChunk, wire.TypeMembers, wire.TypeStats, wire.TypeList:
		return wire.AccessRead, true
	case wire.TypePut, wire.TypeCommit, wire.TypeDelete, wire.TypePutChunk, wire.TypeHasChunk, wire.TypeDrain, wire.TypeForget:
		return wire.AccessWrite, true
	}
	return wire.AccessPeer, t == wire.TypeGossipPush || peer.Owns(t)
}

// permitType returns why the connection may not send any frame of a type, or nil.
func (c *conn) permitType(t wire.Type) (need wire.Access, _ error) {
	need, known := accessFor(t)
	if !known {
		return need, wire.Errorf(wire.CodeUnsupported, "unknown frame type %#04x", uint16(t))
	}
	c.grant = c.grant.Current()
	if c.grant.Most() < need {
		return need, auth.Refusal(need)
	}
	return need, nil
}

// permit returns why the connection may not send a frame, or nil. The payload of
// an upload may lack its data.
func (c *conn) permit(t wire.Type, payload []byte) error {
	need, err := c.permitType(t)
	if err != nil || c.grant.Least() >= need {
		return err
	}
	return permitPool(c.grant, need, t, payload)
}

// permitPool checks the pool that a frame names. A type that is not listed here is
// taken to concern every pool.
func permitPool(g *auth.Grant, need wire.Access, t wire.Type, payload []byte) error {
	var key []byte
	var err error
	switch t {
	case wire.TypeGet, wire.TypeCheck:
		var f wire.Get
		err = f.Parse(payload)
		key = f.Key
	case wire.TypePut, wire.TypeCommit:
		var f wire.Put
		err = f.Parse(payload)
		key = f.Key
	case wire.TypeDelete:
		var f wire.Delete
		err = f.Parse(payload)
		key = f.Key
	case wire.TypeGetChunk:
		var f wire.GetChunk
		err = f.Parse(payload)
		key = f.Pool
	case wire.TypePutChunk:
		var f wire.PutChunk
		err = f.Parse(payload)
		key = f.Pool
	case wire.TypeHasChunk:
		var f wire.HasChunk
		err = f.Parse(payload)
		key = f.Pool
	case wire.TypeList:
		return g.PermitAny(need, payload)
	case wire.TypeMembers: // every client routes by them
		return nil
	case wire.TypeStats, wire.TypeDrain, wire.TypeForget:
		return g.PermitNode(need)
	default:
		return g.PermitAll(need, nil)
	}
	if err != nil {
		return err
	}
	return g.Permit(need, key)
}

// confined reports whether some pool is closed to the request's client. All pools share
// their chunks, so for such a client a chunk's ID must not stand for its bytes.
func (r *request) confined() bool { return r.grant.Least() < wire.AccessRead }
