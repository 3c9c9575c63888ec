package wire

import "encoding/binary"

const (
	chunkLocal     = 4
	chunkHashes    = 1
	chunkNoPromote = 2
)

// GetChunk is the payload of a GetChunk request. The reply is one frame.
//
//	ID | u32 offset | u32 length | optionally: u8 flags, str extras
type GetChunk struct {
	ID             ChunkID
	Offset, Length uint32 // a Length of 0 means up to the end
	// Hashes puts the chunk's length as a u32, and then all of its blocks'
	// hashes, before the data.
	Hashes    bool
	NoPromote bool
	Local     bool // do not ask other nodes
	Pool      []byte
}

// Append encodes g.
func (g *GetChunk) Append(b []byte) []byte {
	b = binary.BigEndian.AppendUint32(append(b, g.ID[:]...), g.Offset)
	b = binary.BigEndian.AppendUint32(b, g.Length)
	flags := bit(g.Hashes, chunkHashes) | bit(g.NoPromote, chunkNoPromote) | bit(g.Local, chunkLocal)
	if flags == 0 && len(g.Pool) == 0 {
		return b
	}
	return appendPool(append(b, flags), g.Pool)
}

// Parse decodes g.
func (g *GetChunk) Parse(payload []byte) error {
	c := cursor{rest: payload}
	*g = GetChunk{ID: c.id(), Offset: c.u32(), Length: c.u32()}
	if len(c.rest) == 0 {
		return c.check("GetChunk")
	}
	flags := c.u8()
	g.Hashes, g.NoPromote, g.Local = flags&chunkHashes != 0, flags&chunkNoPromote != 0, flags&chunkLocal != 0
	x, err := parseChunkExtras(&c, "GetChunk", flags)
	g.Pool = x.Pool
	if err != nil {
		return err
	}
	return c.end("GetChunk")
}

// PutChunk is the payload of a PutChunk request. Its reply is empty.
//
//	u8 flags | ID | str extras | data
type PutChunk struct {
	ID    ChunkID
	Mode  WriteMode
	Local bool // a copy for this node, which it does not pass on; peers only
	Pool  []byte
	Data  []byte
}

// Append encodes p. A sender may leave Data empty and write it afterwards.
func (p *PutChunk) Append(b []byte) []byte {
	b = append(append(b, uint8(p.Mode)|bit(p.Local, chunkLocal)), p.ID[:]...)
	return append(appendPool(b, p.Pool), p.Data...)
}

// Parse decodes p from a payload, or from as much of one as reaches the data.
func (p *PutChunk) Parse(payload []byte) error {
	c := cursor{rest: payload}
	flags := c.u8()
	p.ID, p.Mode, p.Local = c.id(), WriteMode(flags&modeMask), flags&chunkLocal != 0
	x, err := parseChunkExtras(&c, "PutChunk", flags)
	p.Pool, p.Data = x.Pool, c.rest
	return err
}

// HasChunk is the payload of a HasChunk request. The reply has a byte for each
// ID: 1 if the chunk is there, and will be kept for a Commit, else 0.
//
//	u8 flags | str extras | IDs
type HasChunk struct {
	Mode WriteMode // of the coming Commit
	Pool []byte
	// ValueSize is the least that the whole value will have. If that cannot fit,
	// the request fails before the value's chunks have evicted anything.
	ValueSize uint64
	IDs       IDs
}

// Append encodes h.
func (h *HasChunk) Append(b []byte) []byte {
	x := Extras{Pool: h.Pool, ValueSize: h.ValueSize}
	return append(x.append(append(b, uint8(h.Mode))), h.IDs...)
}

// Parse decodes h.
func (h *HasChunk) Parse(payload []byte) error {
	c := cursor{rest: payload}
	flags := c.u8()
	h.Mode = WriteMode(flags & modeMask)
	x, err := parseChunkExtras(&c, "HasChunk", flags)
	if err != nil {
		return err
	}
	h.Pool, h.ValueSize = x.Pool, x.ValueSize
	h.IDs = c.rest
	if len(h.IDs)%IDSize != 0 {
		return malformed("HasChunk")
	}
	return checkFlags("HasChunk", flags, modeMask)
}

func appendPool(b, pool []byte) []byte {
	x := Extras{Pool: pool}
	return x.append(b)
}

func parseChunkExtras(c *cursor, what string, flags uint8) (x Extras, err error) {
	extras := c.str()
	if c.short {
		return x, malformed(what)
	}
	if err := checkFlags(what, flags, modeMask|chunkLocal); err != nil {
		return x, err
	}
	err = x.parse(extras)
	return x, err
}
