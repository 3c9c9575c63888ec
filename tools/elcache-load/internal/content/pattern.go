// Package content makes the values that the load generator stores, and checks
// any range of one without knowing which put wrote it.
//
// A value is a function of its key and of a generation that no two puts share.
// Each 64 KiB block of it is
//
//	u64 generation^a | u64 generation^b | filler
//
// where a and b are hashes of the key and the block's number. The filler is a
// window on one shared random buffer, so it is sent without being copied and
// checked without being computed. The window's place follows from the key, the
// block's number and the generation's low six bits, its variant.
package content

import (
	"encoding/binary"

	"github.com/elcache/elcache/wire"
)

// StampSize is the length of what precedes a block's filler.
const StampSize = 16

const (
	variants      = 64
	variantStride = 2039
	// Few enough places that the buffer stays in a core's own cache.
	places = 128 << 10
	golden = 0x9e3779b97f4a7c15
)

// Value names one version of a value.
type Value struct {
	Key        uint64 // a hash of the key
	Generation uint64
}

// Pattern holds the shared buffer. It is the same in every process.
type Pattern struct {
	filler [places + wire.BlockSize]byte
}

// NewPattern returns the pattern.
func NewPattern() *Pattern {
	p := new(Pattern)
	for i := 0; i < len(p.filler); i += 8 {
		binary.LittleEndian.PutUint64(p.filler[i:], Scramble(uint64(i)))
	}
	return p
}

// Scramble maps each number to another, distinct one that looks random.
func Scramble(x uint64) uint64 {
	x = (x + golden) * 0xd6e8feb86659fd93
	x = (x ^ x>>32) * 0xd6e8feb86659fd93
	return x ^ x>>32
}

func masks(key, block uint64) (a, b uint64) {
	a = Scramble(key + block*golden)
	return a, Scramble(a)
}

// window returns a whole block's worth of filler. The stamp covers its start.
func (p *Pattern) window(b, variant uint64) []byte {
	return p.filler[(b+variant*variantStride)%places:][:wire.BlockSize]
}

// Block adds to dst the stamp of the block of v that starts at offset, and
// returns the filler that follows it, which must not be changed. Together they
// are n bytes long, or a whole block if that is less.
func (p *Pattern) Block(dst []byte, v Value, offset, n uint64) (stamped, filler []byte) {
	a, b := masks(v.Key, offset/wire.BlockSize)
	dst = binary.LittleEndian.AppendUint64(dst, v.Generation^a)
	dst = binary.LittleEndian.AppendUint64(dst, v.Generation^b)
	if n < StampSize {
		return dst[:len(dst)-StampSize+int(n)], nil
	}
	return dst, p.window(b, v.Generation%variants)[StampSize:min(n, wire.BlockSize)]
}

// Append adds to dst n bytes of v, from an offset at the start of a block.
func (p *Pattern) Append(dst []byte, v Value, offset, n uint64) []byte {
	for end := offset + n; offset < end; offset += wire.BlockSize {
		stamped, filler := p.Block(dst, v, offset, end-offset)
		dst = stamped
		dst = append(dst, filler...)
	}
	return dst
}
