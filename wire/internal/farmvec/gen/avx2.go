package main

import (
	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// avx2 has four lanes. With only 16 registers, it keeps constants and words on the stack.
// It has to piece together its multiplications and rotations.
type avx2 struct {
	constants map[uint64]number
	slots     operand.Mem // for words
}

const avx2Bytes = 32

func newAVX2() *avx2 {
	m := &avx2{constants: map[uint64]number{}, slots: build.AllocLocal(8 * avx2Bytes)}
	m.constant(k1) // outside the loop
	m.constant(k1 >> 32)
	return m
}

func (*avx2) lanes() int               { return 4 }
func (*avx2) register() reg.VecVirtual { return build.YMM() }
func (*avx2) move(from, to operand.Op) { build.VMOVDQU(from, to) }

func (m *avx2) xor(a, b number) number {
	r := m.register()
	build.VPXOR(b, a, r)
	return r
}

func (m *avx2) constant(value uint64) number {
	if m.constants[value] == nil {
		m.constants[value] = build.AllocLocal(avx2Bytes)
		m.move(broadcast(m, value), m.constants[value])
	}
	return m.constants[value]
}

func (m *avx2) times(a number, factor uint64) number {
	low, high := m.constant(factor), m.constant(factor>>32)
	upper := result(m, build.VPSRLQ, a, operand.U8(32))
	cross := result(m, build.VPADDQ, result(m, build.VPMULUDQ, upper, low), result(m, build.VPMULUDQ, a, high))
	return result(m, build.VPADDQ, result(m, build.VPSLLQ, cross, operand.U8(32)), result(m, build.VPMULUDQ, a, low))
}

func (m *avx2) rotateRight(a number, bits uint8) number {
	return m.xor(result(m, build.VPSRLQ, a, operand.U8(bits)), result(m, build.VPSLLQ, a, operand.U8(64-bits)))
}

// words keeps its results in slots, so each call overwrites those of the call before.
func (m *avx2) words(at func(lane int) operand.Mem) (s [8]number) {
	for i := 0; i < len(s); i += 2 {
		var pairs [2]reg.VecVirtual // of the even lanes, and of the odd ones
		for lane := range pairs {
			pairs[lane] = m.register()
			build.VBROADCASTI128(at(lane).Offset(8*i), pairs[lane])
			build.VINSERTI128(operand.U8(1), at(lane+2).Offset(8*i), pairs[lane], pairs[lane])
		}
		s[i], s[i+1] = m.slots.Offset(i*avx2Bytes), m.slots.Offset((i+1)*avx2Bytes)
		m.move(result(m, build.VPUNPCKLQDQ, pairs[0], pairs[1]), s[i])
		m.move(result(m, build.VPUNPCKHQDQ, pairs[0], pairs[1]), s[i+1])
	}
	return s
}
