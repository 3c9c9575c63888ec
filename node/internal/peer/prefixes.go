package peer

import "github.com/elcache/elcache/wire"

// A Hint can stand for all keys under a prefix, up to its version. Its hash then is
//
//	24 bits of prefixMark | the low 8 bits of the prefix's length | 32 bits of its hash
//
// So it is kept, saved and sent like any other. A key whose own hash looks like one only
// makes the member look through its store.
const prefixMark = 0xD3_1E_7E

// PrefixHash returns the hash in the hint for a prefix.
func PrefixHash(prefix []byte) uint64 {
	return prefixMark<<40 | uint64(uint8(len(prefix)))<<32 | wire.KeyPoint(prefix)>>32
}

// PrefixLength reports whether h is for a prefix, and returns its length modulo 256.
func (h Hint) PrefixLength() (length uint8, ok bool) {
	return uint8(h.Hash >> 32), h.Hash>>40 == prefixMark
}

// ForPrefix reports whether h stands for all keys under a prefix.
func (h Hint) ForPrefix() bool {
	_, ok := h.PrefixLength()
	return ok
}
