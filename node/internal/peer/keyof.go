package peer

import (
	"encoding/binary"

	"github.com/elcache/elcache/wire"
)

// KeyOf finds the key in a small read or write, a client's or a peer's, without decoding
// the rest. It returns nil for any other frame. If the payload decodes, that is its key.
func KeyOf(t wire.Type, payload []byte) (key []byte, write bool) {
	const digest = 8
	switch {
	case t == wire.TypeGet, t == wire.TypePut:
		return wire.PeekKey(t, payload), t == wire.TypePut
	case len(payload) <= digest:
		return nil, false
	case t == TypeLookup:
		return wire.PeekKey(wire.TypeGet, payload[1+digest*int(Flag(payload[0]&lookupAgreed != 0)):]), false
	case t == TypeForward:
		return wire.PeekKey(wire.TypePut, payload[digest+1:]), true
	case t != TypeReplicate:
		return nil, false
	}
	at := digest + 1 + writeIDSize*int(Flag(payload[digest]&replicateHasID != 0)) + 8
	if at+2 > len(payload) {
		return nil, false
	}
	end := at + 2 + int(binary.BigEndian.Uint16(payload[at:]))
	return payload[at+2 : min(end, len(payload))], true
}
