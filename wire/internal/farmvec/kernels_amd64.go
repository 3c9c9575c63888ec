//go:build !purego

package farmvec

import "github.com/klauspost/cpuid/v2"

// usableLanes returns how many blocks this processor hashes at once.
func usableLanes() int {
	switch {
	case cpuid.CPU.Has(cpuid.AVX512F) && cpuid.CPU.Has(cpuid.AVX512DQ):
		return 8
	case cpuid.CPU.Has(cpuid.AVX2):
		return 4
	}
	return 1
}

func hashLanes(lanes int, in *inputs, out *outputs) {
	if lanes == 8 {
		hashAVX512(in, out)
	} else {
		hashAVX2(in, out)
	}
}

//go:noescape
func hashAVX512(in *inputs, out *outputs)

//go:noescape
func hashAVX2(in *inputs, out *outputs)
