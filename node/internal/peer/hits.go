package peer

import (
	"encoding/binary"
	"maps"
	"slices"

	"golang.org/x/crypto/cryptobyte"

	"github.com/elcache/elcache/wire"
)

// Hits names what the sender's clients have used, and the receiver owns. The fields are
// those of store.Hits, with pools named by their prefixes.
//
//	u16 count | u64 points of keys | chunks | ranges
//	chunks and ranges: u16 pools | for each: str prefix, u16 count, chunk IDs
type Hits struct {
	Keys           []uint64
	Chunks, Ranges map[string]wire.IDs
}

// Append encodes h.
func (h *Hits) Append(b []byte) []byte {
	b = AppendNumbers(binary.BigEndian.AppendUint16(b, uint16(len(h.Keys))), h.Keys...)
	return appendByPool(appendByPool(b, h.Chunks), h.Ranges)
}

func appendByPool(b []byte, pools map[string]wire.IDs) []byte {
	b = binary.BigEndian.AppendUint16(b, uint16(len(pools)))
	for _, prefix := range slices.Sorted(maps.Keys(pools)) {
		ids := pools[prefix]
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
	*h = Hits{Keys: make([]uint64, count), Chunks: map[string]wire.IDs{}, Ranges: map[string]wire.IDs{}}
	for i := range h.Keys {
		s.ReadUint64(&h.Keys[i])
	}
	if !readByPool(&s, h.Chunks) || !readByPool(&s, h.Ranges) {
		return malformed("Hits")
	}
	return nil
}

func readByPool(s *cryptobyte.String, into map[string]wire.IDs) bool {
	var pools, count uint16
	if !s.ReadUint16(&pools) {
		return false
	}
	for range pools {
		var prefix, ids []byte
		if !readStr(s, &prefix) || !s.ReadUint16(&count) || !s.ReadBytes(&ids, int(count)*wire.IDSize) {
			return false
		}
		into[string(prefix)] = ids
	}
	return true
}
