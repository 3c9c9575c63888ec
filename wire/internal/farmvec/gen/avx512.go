package main

import (
	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// avx512 has eight lanes, and registers enough for everything.
type avx512 struct{ constants map[uint64]number }

func newAVX512() *avx512 {
	m := &avx512{constants: map[uint64]number{}}
	m.constant(k1) // outside the loop
	return m
}

func (*avx512) lanes() int               { return 8 }
func (*avx512) register() reg.VecVirtual { return build.ZMM() }
func (*avx512) move(from, to operand.Op) { build.VMOVDQU64(from, to) }
func (m *avx512) xor(a, b number) number { return result(m, build.VPXORQ, a, b) }

func (m *avx512) constant(value uint64) number {
	if m.constants[value] == nil {
		m.constants[value] = broadcast(m, value)
	}
	return m.constants[value]
}

func (m *avx512) times(a number, factor uint64) number {
	// On some of Intel's cores the instruction waits for its destination's old value.
	r := m.register()
	m.move(a, r)
	build.VPMULLQ(m.constant(factor), r, r)
	return r
}

func (m *avx512) rotateRight(a number, bits uint8) number {
	return result(m, build.VPRORQ, a, operand.U8(bits))
}

// words transposes 8 x 8 numbers. Each 16 bytes of a block are a pair of words.
func (m *avx512) words(at func(lane int) operand.Mem) (s [8]number) {
	const evenPairs, oddPairs = 0b10_00_10_00, 0b11_01_11_01
	split := func(a, b number) (even, odd number) {
		even, odd = m.register(), m.register()
		build.VSHUFI64X2(operand.U8(evenPairs), b, a, even)
		build.VSHUFI64X2(operand.U8(oddPairs), b, a, odd)
		return even, odd
	}
	var halves [2][4]number // the even words and the odd ones, of two lanes each
	for i := range 4 {
		a, b := m.register(), m.register()
		m.move(at(2*i), a)
		m.move(at(2*i+1), b)
		halves[0][i], halves[1][i] = result(m, build.VPUNPCKLQDQ, a, b), result(m, build.VPUNPCKHQDQ, a, b)
	}
	for i, half := range halves {
		lowEven, lowOdd := split(half[0], half[1])
		highEven, highOdd := split(half[2], half[3])
		s[i], s[i+4] = split(lowEven, highEven)
		s[i+2], s[i+6] = split(lowOdd, highOdd)
	}
	return s
}
