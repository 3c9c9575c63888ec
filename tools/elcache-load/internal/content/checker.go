package content

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"

	"github.com/elcache/elcache/wire"
)

// Checker verifies that a stream of bytes, cut anywhere, is a range of exactly
// one version of a value. It learns the generation from the bytes themselves.
type Checker struct {
	pattern         *Pattern
	key             uint64
	start, pos, end uint64

	generation uint64
	known      uint64 // the bits of generation that a stamp has shown
	candidates uint64 // a bit for each variant that fits so far; none: wrong bytes
	wrongAt    uint64
}

// Expect starts a check of n bytes from offset of the key with the given hash.
func (c *Checker) Expect(p *Pattern, key, offset, n uint64) {
	c.pattern, c.key = p, key
	c.start, c.pos, c.end = offset, offset, offset+n
	c.generation, c.known, c.candidates = 0, 0, math.MaxUint64
}

// Feed checks the next bytes.
func (c *Checker) Feed(data []byte) {
	for len(data) > 0 && c.candidates != 0 {
		at := c.pos % wire.BlockSize
		n := min(uint64(len(data)), wire.BlockSize-at)
		c.wrongAt = c.pos
		c.block(data[:n], at)
		c.pos, data = c.pos+n, data[n:]
	}
	c.pos += uint64(len(data))
}

// block checks data, which lies within one block and starts at bytes into it.
func (c *Checker) block(data []byte, at uint64) {
	a, b := masks(c.key, c.pos/wire.BlockSize)
	if at == 0 && len(data) >= StampSize {
		c.learn(binary.LittleEndian.Uint64(data)^a, math.MaxUint64)
		c.learn(binary.LittleEndian.Uint64(data[8:])^b, math.MaxUint64)
		data, at = data[StampSize:], StampSize
	}
	for ; at < StampSize && len(data) > 0; data, at = data[1:], at+1 {
		shift := at % 8 * 8
		c.learn(uint64(data[0])<<shift^[2]uint64{a, b}[at/8], 0xff<<shift)
	}
	for rest := c.candidates; rest != 0; rest &= rest - 1 {
		variant := uint64(bits.TrailingZeros64(rest))
		if !bytes.Equal(data, c.pattern.window(b, variant)[at:][:len(data)]) {
			c.candidates &^= 1 << variant
		}
	}
}

// learn takes in the bits of a generation that mask selects.
func (c *Checker) learn(generation, mask uint64) {
	if (generation^c.generation)&mask&c.known != 0 {
		c.candidates = 0
	}
	c.generation |= generation & mask
	c.known |= mask
	if mask&1 != 0 {
		c.candidates &= 1 << (generation % variants)
	}
}

// Partial says what is wrong with the bytes so far, if anything.
func (c *Checker) Partial() error {
	if c.candidates == 0 {
		return fmt.Errorf("wrong bytes, or two versions mixed, in block %d at or after offset %d", c.wrongAt/wire.BlockSize, c.wrongAt)
	}
	return nil
}

// Finish says what is wrong with the bytes as a complete reply, if anything.
func (c *Checker) Finish() error {
	if c.pos != c.end {
		return fmt.Errorf("%d bytes came, not %d", c.pos-c.start, c.end-c.start)
	}
	return c.Partial()
}
