package wire

import "encoding/binary"

// cursor reads fields off a payload. A read past the end gives zeros and sets
// short, so a decoder checks once, after its last field.
type cursor struct {
	rest  []byte
	short bool
}

func (c *cursor) bytes(n int) []byte {
	if n < 0 || n > len(c.rest) {
		c.rest, c.short = nil, true
		return nil
	}
	b := c.rest[:n:n]
	c.rest = c.rest[n:]
	return b
}

func (c *cursor) u8() uint8 {
	if b := c.bytes(1); b != nil {
		return b[0]
	}
	return 0
}

func (c *cursor) u16() uint16 {
	if b := c.bytes(2); b != nil {
		return binary.BigEndian.Uint16(b)
	}
	return 0
}

func (c *cursor) u32() uint32 {
	if b := c.bytes(4); b != nil {
		return binary.BigEndian.Uint32(b)
	}
	return 0
}

func (c *cursor) u64() uint64 {
	if b := c.bytes(8); b != nil {
		return binary.BigEndian.Uint64(b)
	}
	return 0
}

func (c *cursor) uvarint() uint64 {
	v, n := binary.Uvarint(c.rest)
	if n <= 0 {
		c.rest, c.short = nil, true
		return 0
	}
	c.rest = c.rest[n:]
	return v
}

func (c *cursor) str() []byte { return c.bytes(int(c.u16())) }

func (c *cursor) id() (id ChunkID) {
	copy(id[:], c.bytes(IDSize))
	return id
}

// check fails if a field was cut short. Replies end with it, so that a later
// release can add fields to them.
func (c *cursor) check(what string) error {
	if c.short {
		return malformed(what)
	}
	return nil
}

// end also fails if bytes are left over.
func (c *cursor) end(what string) error {
	if len(c.rest) > 0 {
		return Errorf(CodeBadRequest, "malformed %s: %d bytes after the last field", what, len(c.rest))
	}
	return c.check(what)
}

func malformed(what string) error {
	return Errorf(CodeBadRequest, "malformed %s: it ends inside a field", what)
}

// checkFlags refuses bits that mean nothing yet: ignoring one could drop a
// guarantee that a newer client counts on.
func checkFlags(what string, flags, known uint8) error {
	if flags&^known != 0 {
		return Errorf(CodeUnsupported, "%s has unknown flags %#02x", what, flags&^known)
	}
	return nil
}
