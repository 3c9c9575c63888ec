// Command gen writes the assembly of package farmvec. It is a module of its own, so that
// users of ElCache do not depend on avo.
//
// This file describes Fingerprint128 of a 64 KiB block once, in terms of the interface machine,
// whose numbers have several lanes. avx2.go and avx512.go each implement that interface.
// Run go generate in package farmvec after a change.
package main

import (
	"github.com/mmcloughlin/avo/attr"
	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const (
	blockSize = 64 << 10
	maxLanes  = 8

	// A block is a seed and a body. Rounds take the body in pairs, as far as those go, and
	// the last 128 bytes are then mixed in from the end.
	seedSize  = 16
	roundSize = 64
	bodySize  = blockSize - seedSize
	roundsEnd = bodySize / (2 * roundSize) * (2 * roundSize)

	// FarmHash's multipliers.
	k0   = 0xC3A5C85C97CB3127
	k1   = 0xB492B66FBE98F273
	kMix = 0x9DDFEA08EB382D69
)

// number is 64 bits in each lane, in a register or in memory. Only the last operand of an
// instruction may be in memory.
type number = operand.Op

// machine emits instructions. Each result is a new register.
type machine interface {
	lanes() int
	register() reg.VecVirtual
	move(from, to operand.Op)
	constant(value uint64) number
	xor(a, b number) number
	times(a number, factor uint64) number
	rotateRight(a number, bits uint8) number
	// words returns the eight numbers at the given place of each lane's block.
	words(at func(lane int) operand.Mem) [8]number
}

func main() {
	build.ConstraintExpr("!purego")
	kernel("hashAVX512", func() machine { return newAVX512() })
	kernel("hashAVX2", func() machine { return newAVX2() })
	build.Generate()
}

// hasher is the state of the hash.
type hasher struct {
	machine
	blocks []reg.Register
	offset reg.Register // of the present round, in the body

	x, y, z number
	v, w    [2]number
}

func kernel(name string, newMachine func() machine) {
	build.TEXT(name, attr.Attribute(0), "func(in, out *byte)")
	h := hasher{machine: newMachine(), offset: build.GP64()}
	in := build.Load(build.Param("in"), build.GP64())
	for lane := range h.lanes() {
		h.blocks = append(h.blocks, build.GP64())
		build.MOVQ(operand.Mem{Base: in, Disp: 8 * lane}, h.blocks[lane])
	}
	build.Comment("Begin")
	h.begin()
	h.loop()
	build.Comment("Finish")
	lo, hi := h.finish()
	out := build.Load(build.Param("out"), build.GP64())
	h.move(lo, operand.Mem{Base: out})
	h.move(hi, operand.Mem{Base: out, Disp: 8 * maxLanes})
	build.VZEROUPPER()
	build.RET()
}

func (h *hasher) sum(a number, more ...number) number {
	for _, b := range more {
		r := h.register()
		build.VPADDQ(b, a, r)
		a = r
	}
	return a
}

func (h *hasher) inRegister(a number) number {
	r := h.register()
	h.move(a, r)
	return r
}

func (h *hasher) wordsAt(offset int) [8]number {
	return h.words(func(lane int) operand.Mem { return operand.Mem{Base: h.blocks[lane], Disp: offset} })
}

// rotateTimes rotates and then multiplies, which is the step that most of the hash is made of.
func (h *hasher) rotateTimes(a number, bits uint8, factor uint64) number {
	return h.times(h.rotateRight(a, bits), factor)
}

// absorb mixes four words into a pair of numbers.
func (h *hasher) absorb(s []number, a, b number) [2]number {
	first := h.sum(a, s[0])
	third := h.sum(first, s[1], s[2])
	b = h.sum(h.rotateRight(h.sum(b, s[3], first), 21), first)
	return [2]number{h.sum(third, s[3]), h.sum(b, h.rotateRight(third, 44))}
}

// fold mixes two numbers into one.
func (h *hasher) fold(a, b number) number {
	spread := func(a number) number {
		high := h.register()
		a = h.times(a, kMix)
		build.VPSRLQ(operand.U8(47), a, high)
		return h.xor(a, high)
	}
	return h.times(spread(h.xor(spread(h.xor(a, b)), b)), kMix)
}

func (h *hasher) begin() {
	s, length := h.wordsAt(0), uint64(bodySize)
	h.x = h.inRegister(s[0])
	h.y = h.sum(h.inRegister(s[1]), h.constant(k0))
	h.z = h.inRegister(h.constant(length * k1))
	h.v[0] = h.sum(h.rotateTimes(h.xor(h.y, h.constant(k1)), 49, k1), s[2])
	h.v[1] = h.sum(h.rotateTimes(h.v[0], 42, k1), s[3])
	h.w[0] = h.sum(h.rotateTimes(h.sum(h.y, h.z), 35, k1), h.x)
	h.w[1] = h.rotateTimes(h.sum(h.x, h.wordsAt(seedSize + 88)[0]), 53, k1)
}

func (h *hasher) state() []*number {
	return []*number{&h.x, &h.y, &h.z, &h.v[0], &h.v[1], &h.w[0], &h.w[1]}
}

func (h *hasher) loop() {
	build.XORQ(h.offset, h.offset)
	build.Label("rounds")
	before := *h
	for i := range 2 {
		build.Comment("A round")
		h.round(h.words(func(lane int) operand.Mem {
			return operand.Mem{Base: h.blocks[lane], Index: h.offset, Scale: 1, Disp: seedSize + i*roundSize}
		}))
	}
	for i, n := range h.state() {
		h.move(*n, *before.state()[i])
	}
	*h = before
	build.ADDQ(operand.U32(2*roundSize), h.offset)
	build.CMPQ(h.offset, operand.U32(roundsEnd))
	build.JB(operand.LabelRef("rounds"))
}

// round adds the words first, since they are ready long before the state is.
func (h *hasher) round(s [8]number) {
	x := h.xor(h.rotateTimes(h.sum(h.y, s[1], h.v[0], h.x), 37, k1), h.w[1])
	h.y = h.sum(h.rotateTimes(h.sum(h.y, s[6], h.v[1]), 42, k1), h.sum(h.v[0], s[5]))
	z := h.rotateTimes(h.sum(h.z, h.w[0]), 33, k1)
	h.v = h.absorb(s[:4], h.times(h.v[1], k1), h.sum(x, h.w[0]))
	h.w = h.absorb(s[4:], h.sum(z, h.w[1]), h.sum(h.y, s[2]))
	h.x, h.z = z, x
}

func (h *hasher) finish() (lo, hi number) {
	h.x = h.sum(h.x, h.rotateTimes(h.sum(h.v[0], h.z), 49, k0))
	h.y = h.sum(h.times(h.y, k0), h.rotateRight(h.w[1], 37))
	h.z = h.sum(h.times(h.z, k0), h.rotateRight(h.w[0], 27))
	h.w[0] = h.times(h.w[0], 9)
	h.v[0] = h.times(h.v[0], k0)
	for _, offset := range []int{blockSize - roundSize, blockSize - 2*roundSize} {
		s := h.wordsAt(offset)
		h.tailStep(s[4:])
		h.tailStep(s[:4])
	}
	x, y := h.fold(h.x, h.v[0]), h.fold(h.sum(h.y, h.z), h.w[0])
	return h.sum(h.fold(h.sum(x, h.v[1]), h.w[1]), y), h.fold(h.sum(x, h.w[1]), h.sum(y, h.v[1]))
}

func (h *hasher) tailStep(s []number) {
	h.y = h.sum(h.rotateTimes(h.sum(h.x, h.y), 42, k0), h.v[1])
	h.w[0] = h.sum(h.w[0], s[2])
	h.x = h.sum(h.times(h.x, k0), h.w[0])
	h.z = h.sum(h.z, h.w[1], s[0])
	h.w[1] = h.sum(h.w[1], h.v[0])
	h.v = h.absorb(s, h.sum(h.v[0], h.z), h.v[1])
	h.v[0] = h.times(h.v[0], k0)
}

// broadcast puts a value in every lane of a new register.
func broadcast(m machine, value uint64) reg.VecVirtual {
	scalar, r := build.GP64(), m.register()
	build.MOVQ(operand.U64(value), scalar)
	build.VMOVQ(scalar, r.AsX())
	build.VPBROADCASTQ(r.AsX(), r)
	return r
}

// result emits an instruction of two operands, and returns its new register.
func result(m machine, emit func(...operand.Op), a, b operand.Op) reg.VecVirtual {
	r := m.register()
	emit(b, a, r)
	return r
}
