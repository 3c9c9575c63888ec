// Package farmvec gives FarmHash's Fingerprint128 of several blocks at once, one in each
// lane of the processor's vector registers. The results are those of go-farm, which also
// hashes whatever the vector code does not take: a short block, fewer than three blocks in
// a row, and everything on a processor without AVX2.
//
// The package only reads the blocks, and keeps no reference to them. The program in gen
// writes kernels_amd64.s, so make changes there and run go generate.
package farmvec

import (
	"encoding/binary"

	"github.com/dgryski/go-farm"
)

//go:generate go run -C gen . -out ../kernels_amd64.s

const (
	// BlockSize is the only length that the vector code takes.
	BlockSize = 64 << 10
	// MaxLanes is the most blocks that the vector code takes at once.
	MaxLanes = 8
	// minLanes is the fewest blocks for which the vector code is faster than go-farm.
	minLanes = 3
)

type (
	// inputs has a block for each lane.
	inputs [MaxLanes]*[BlockSize]byte
	// outputs has the halves of each lane's fingerprint.
	outputs struct{ lo, hi [MaxLanes]uint64 }
)

// Append adds each block's fingerprint to dst, as 16 big-endian bytes.
func Append(dst []byte, blocks [][]byte) []byte { return appendWith(usableLanes(), dst, blocks) }

func appendWith(lanes int, dst []byte, blocks [][]byte) []byte {
	for len(blocks) > 0 {
		n := 0
		for n < min(lanes, len(blocks)) && len(blocks[n]) == BlockSize {
			n++
		}
		if n < minLanes {
			lo, hi := farm.Fingerprint128(blocks[0])
			dst, blocks = appendSum(dst, lo, hi), blocks[1:]
			continue
		}
		var in inputs
		var out outputs
		for i := range in {
			in[i] = (*[BlockSize]byte)(blocks[min(i, n-1)]) // spare lanes repeat the last
		}
		hashLanes(lanes, &in, &out)
		for i := range n {
			dst = appendSum(dst, out.lo[i], out.hi[i])
		}
		blocks = blocks[n:]
	}
	return dst
}

func appendSum(dst []byte, lo, hi uint64) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(dst, hi), lo)
}
