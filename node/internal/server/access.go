package server

import (
	"cmp"
	"errors"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// accessFor returns the access that a type of frame needs, and whether the type is known.
func accessFor(t wire.Type) (_ wire.Access, known bool) {
	switch t {
	case wire.TypeHello:
		return wire.AccessNone, true
	case wire.TypeGet, wire.TypeCheck, wire.TypeGetChunk, wire.TypeMembers, wire.TypeStats, wire.TypeList, wire.TypeKeys, wire.TypeTop:
		return wire.AccessRead, true
	case wire.TypePut, wire.TypeCommit, wire.TypeDelete, wire.TypePutChunk, wire.TypeHasChunk, wire.TypeDrain, wire.TypeForget, wire.TypeDeletePrefix:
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
	if need == wire.AccessPeer { // a node without secrets grants this to all, so the certificate decides
		return need, c.checkPeerCertificate()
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

// permitPool checks the grant against the pool that a frame names. A frame that names no key and
// is not listed here needs access to every pool.
func permitPool(g *auth.Grant, need wire.Access, t wire.Type, payload []byte) error {
	switch t {
	case wire.TypeList:
		return g.PermitAny(need, payload)
	case wire.TypeKeys:
		var f wire.Keys
		err := f.Parse(payload)
		return cmp.Or(err, g.PermitAny(need, []byte(f.Prefix)))
	case wire.TypeDeletePrefix:
		var f wire.DeletePrefix
		err := f.Parse(payload)
		return cmp.Or(err, g.PermitAll(need, f.Prefix))
	case wire.TypeMembers, wire.TypeTop: // every client needs Members to route, and Top is filtered by the grant
		return nil
	case wire.TypeStats, wire.TypeDrain, wire.TypeForget:
		return g.PermitNode(need)
	}
	key, err := keyOf(t, payload)
	switch {
	case errors.Is(err, errNoKey):
		return g.PermitAll(need, nil)
	case err != nil:
		return err
	}
	return g.Permit(need, key)
}

var errNoKey = errors.New("this type of frame names no key")

// keyOf returns the key that a client's frame names. For a chunk, that is any key of its pool.
func keyOf(t wire.Type, payload []byte) ([]byte, error) {
	switch t {
	case wire.TypeGet, wire.TypeCheck:
		var f wire.Get
		err := f.Parse(payload)
		return f.Key, err
	case wire.TypePut, wire.TypeCommit:
		var f wire.Put
		err := f.Parse(payload)
		return f.Key, err
	case wire.TypeDelete:
		var f wire.Delete
		err := f.Parse(payload)
		return f.Key, err
	case wire.TypeGetChunk:
		var f wire.GetChunk
		err := f.Parse(payload)
		return f.Pool, err
	case wire.TypePutChunk:
		var f wire.PutChunk
		err := f.Parse(payload)
		return f.Pool, err
	case wire.TypeHasChunk:
		var f wire.HasChunk
		err := f.Parse(payload)
		return f.Pool, err
	}
	return nil, errNoKey
}

// restricted reports whether some pool is closed to the request's client. Chunks are found by ID
// in any pool, so such a client must not get a chunk's bytes, or learn that it exists, merely by
// naming its ID.
func (r *request) restricted() bool { return r.grant.Least() < wire.AccessRead }
