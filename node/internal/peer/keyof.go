package peer

import (
	"encoding/binary"

	"github.com/elcache/elcache/wire"
)

// KeyOf finds the key in a small read or write, a client's or a peer's, without decoding
// the rest. It returns nil for any other frame. If the payload decodes, that is its key.
func KeyOf(t wire.Type, payload []byte) (key []byte, write bool) {
	const digest, inGet, inPut = 8, 1 + 8 + 8, 1 + 4
	var at int
	switch {
	case t == wire.TypeGet:
		at = inGet
	case t == wire.TypePut:
		at, write = inPut, true
	case len(payload) <= digest:
		return nil, false
	case t == TypeLookup:
		at = 1 + digest*int(Flag(payload[0]&lookupAgreed != 0)) + inGet
	case t == TypeForward:
		at, write = digest+1+inPut, true
	case t == TypeReplicate:
		at, write = digest+1+writeIDSize*int(Flag(payload[digest]&replicateHasID != 0))+8, true
	default:
		return nil, false
	}
	if at+2 > len(payload) {
		return nil, false
	}
	end := at + 2 + int(binary.BigEndian.Uint16(payload[at:]))
	return payload[at+2 : min(end, len(payload))], write
}
