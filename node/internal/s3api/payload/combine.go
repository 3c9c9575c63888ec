package payload

import (
	"encoding/binary"
	"hash/crc32"
)

// PartSum is the checksum and the length of one part of an object.
type PartSum struct {
	Sum  []byte
	Size uint64
}

// Composite returns the checksum of the parts' checksums.
func (a Algorithm) Composite(parts []PartSum) Checksum {
	h := a.newHash()
	for _, p := range parts {
		h.Write(p.Sum)
	}
	return Checksum{a, h.Sum(nil)}
}

// IsCRC reports whether Whole works for a.
func (a Algorithm) IsCRC() bool { return a >= CRC32 && a <= CRC64NVME }

// Whole returns the CRC of the parts' bytes in a row, without those bytes. A CRC is a
// remainder, so that of A followed by n bytes B is crc(A) * x^(8n) + crc(B).
func (a Algorithm) Whole(parts []PartSum) Checksum {
	g, size := a.generator(), a.newHash().Size()
	var crc, shift, shifted uint64
	for i, p := range parts {
		if i == 0 || p.Size != shifted { // parts mostly have one size
			shift, shifted = g.power(8*p.Size), p.Size
		}
		var sum [8]byte
		copy(sum[8-size:], p.Sum)
		crc = g.multiply(crc, shift) ^ binary.BigEndian.Uint64(sum[:])
	}
	return Checksum{a, binary.BigEndian.AppendUint64(nil, crc)[8-size:]}
}

// generator does arithmetic on polynomials over GF(2), modulo a CRC's. As in these
// CRCs, the highest bit stands for x^0.
type generator struct {
	polynomial uint64
	one        uint64
}

func (a Algorithm) generator() generator {
	switch a {
	case CRC32:
		return generator{crc32.IEEE, 1 << 31}
	case CRC32C:
		return generator{crc32.Castagnoli, 1 << 31}
	default:
		return generator{0x9a6c9329ac4bc9b5, 1 << 63}
	}
}

func (g generator) multiply(a, b uint64) (product uint64) {
	for term := g.one; term != 0; term >>= 1 {
		if a&term != 0 {
			product ^= b
		}
		b = b>>1 ^ (b&1)*g.polynomial // times x
	}
	return product
}

// power returns x^n.
func (g generator) power(n uint64) uint64 {
	result := g.one
	for square := g.one >> 1; n > 0; n >>= 1 {
		if n&1 != 0 {
			result = g.multiply(result, square)
		}
		square = g.multiply(square, square)
	}
	return result
}
