package peer

import (
	"encoding/binary"
	"maps"
	"slices"

	"golang.org/x/crypto/cryptobyte"

	"github.com/elcache/elcache/wire"
)

// Hits names what the sender's clients have used, and the receiver owns.
//
//	u16 count | u64 points of keys | repeated: str pool's prefix, u16 count, chunk IDs
type Hits struct {
	Keys   []uint64
	Chunks map[string]wire.IDs
}

// Append encodes h.
func (h *Hits) Append(b []byte) []byte {
	b = AppendNumbers(binary.BigEndian.AppendUint16(b, uint16(len(h.Keys))), h.Keys...)
	for _, prefix := range slices.Sorted(maps.Keys(h.Chunks)) {
		ids := h.Chunks[prefix]
		b = append(binary.BigEndian.AppendUint16(appendStr(b, []byte(prefix)), uint16(ids.Len())), ids...)
	}
	return b
}

// Parse decodes h, whose IDs point into the payload.
func (h *Hits) Parse(payload []byte) error {
	s := cryptobyte.String(payload)
	var count uint16
	if !s.ReadUint16(&count) || len(s) < 8*int(count) {
		return malformed("Hits")
	}
	*h = Hits{Keys: make([]uint64, count), Chunks: map[string]wire.IDs{}}
	for i := range h.Keys {
		s.ReadUint64(&h.Keys[i])
	}
	for !s.Empty() {
		var prefix, ids []byte
		if !readStr(&s, &prefix) || !s.ReadUint16(&count) || !s.ReadBytes(&ids, int(count)*wire.IDSize) {
			return malformed("Hits")
		}
		h.Chunks[string(prefix)] = ids
	}
	return nil
}
