package wire

import (
	"bytes"
	"encoding/binary"
)

// Descriptor says what one version of a value consists of: Chunked bytes, cut
// at multiples of ChunkSize, and then an inline tail.
//
// The descriptor of a large value may be an excerpt, with only some of the IDs
// and with or without the tail.
//
//	u8 present | u64 version | uvarint size
//	present&1:  u64 expiry
//	present&2:  u32 flags
//	present&4:  str content type
//	present&8:  u64 fresh | u64 alias | str validator
//	present&16: u64 chunked | u32 first | u32 count
//	present&32: str metadata
//	count IDs | tail
type Descriptor struct {
	Version     uint64
	Size        uint64
	Expiry      int64 // Unix milliseconds; 0 is never
	Flags       uint32
	ContentType []byte
	// Metadata is an encoded Metadata. Nodes and clients of protocol 0 cannot parse
	// a descriptor that has any.
	Metadata []byte

	// Fresh is when a value from an origin must be revalidated, in Unix
	// milliseconds. It is 0 for every other value.
	Fresh int64
	// Alias is the version that clients are given for a value from an origin.
	// Unlike Version, it stays the same for as long as the object does.
	Alias     uint64
	Validator []byte

	Chunked uint64
	First   int // the index of the chunk that IDs starts with
	IDs     IDs
	Tail    []byte
}

const (
	hasExpiry = 1 << iota
	hasFlags
	hasContentType
	hasOrigin
	hasChunks
	hasMetadata
)

const maxValidator = 2 << 10

// MaxDescriptorHead bounds what AppendHead writes.
const MaxDescriptorHead = 128 + MaxContentType + maxValidator + MaxMetadata

// HeadBytes returns the total length of ContentType, Validator and Metadata. They are the variable
// part of the head, which is all of d but its IDs and tail.
func (d *Descriptor) HeadBytes() int { return len(d.ContentType) + len(d.Validator) + len(d.Metadata) }

// CloneHead copies ContentType, Validator and Metadata, so that they outlive the buffer that d was
// parsed from.
func (d *Descriptor) CloneHead() {
	d.ContentType, d.Validator, d.Metadata = bytes.Clone(d.ContentType), bytes.Clone(d.Validator), bytes.Clone(d.Metadata)
}

// Append encodes d.
func (d *Descriptor) Append(b []byte) []byte {
	return append(append(d.AppendHead(b), d.IDs...), d.Tail...)
}

// AppendHead encodes all of d that comes before its IDs and tail.
func (d *Descriptor) AppendHead(b []byte) []byte {
	present := bit(d.Expiry != 0, hasExpiry) | bit(d.Flags != 0, hasFlags) |
		bit(len(d.ContentType) > 0, hasContentType) | bit(d.Fresh != 0, hasOrigin) | bit(d.Chunked != 0, hasChunks) |
		bit(len(d.Metadata) > 0, hasMetadata)
	b = binary.BigEndian.AppendUint64(append(b, present), d.Version)
	b = binary.AppendUvarint(b, d.Size)
	if present&hasExpiry != 0 {
		b = binary.BigEndian.AppendUint64(b, uint64(d.Expiry))
	}
	if present&hasFlags != 0 {
		b = binary.BigEndian.AppendUint32(b, d.Flags)
	}
	if present&hasContentType != 0 {
		b = appendStr(b, d.ContentType)
	}
	if present&hasOrigin != 0 {
		b = binary.BigEndian.AppendUint64(b, uint64(d.Fresh))
		b = appendStr(binary.BigEndian.AppendUint64(b, d.Alias), d.Validator)
	}
	if present&hasChunks != 0 {
		b = binary.BigEndian.AppendUint64(b, d.Chunked)
		b = binary.BigEndian.AppendUint64(b, uint64(d.First)<<32|uint64(d.IDs.Len()))
	}
	if present&hasMetadata != 0 {
		b = appendStr(b, d.Metadata)
	}
	return b
}

// Parse decodes d, which may be an excerpt.
func (d *Descriptor) Parse(b []byte) error {
	c := cursor{rest: b}
	count, err := d.parseHead(&c)
	if err != nil {
		return err
	}
	d.IDs, d.Tail = c.bytes(count*IDSize), c.rest
	if n := uint64(len(d.Tail)); n != d.Size-d.Chunked && (n != 0 || d.Chunked == 0) {
		return Errorf(CodeBadRequest, "malformed descriptor: a tail of %d bytes, not %d", n, d.Size-d.Chunked)
	}
	return c.check("descriptor")
}

// ParseHead decodes what AppendHead wrote, and leaves IDs and Tail empty.
func (d *Descriptor) ParseHead(b []byte) error {
	_, err := d.parseHead(&cursor{rest: b})
	return err
}

func (d *Descriptor) parseHead(c *cursor) (count int, err error) {
	present := c.u8()
	*d = Descriptor{}
	d.Version, d.Size = c.u64(), c.uvarint()
	if present&hasExpiry != 0 {
		d.Expiry = int64(c.u64())
	}
	if present&hasFlags != 0 {
		d.Flags = c.u32()
	}
	if present&hasContentType != 0 {
		d.ContentType = c.str()
	}
	if present&hasOrigin != 0 {
		d.Fresh, d.Alias, d.Validator = int64(c.u64()), c.u64(), c.str()
	}
	if present&hasChunks != 0 {
		d.Chunked, d.First, count = c.u64(), int(c.u32()), int(c.u32())
	}
	if c.short {
		return 0, malformed("descriptor")
	}
	if present&hasMetadata != 0 {
		d.Metadata = c.str()
	}
	if present >= hasMetadata<<1 || (present&hasMetadata != 0 && len(d.Metadata) == 0) ||
		!d.inLimits() || d.First+count > Chunks(d.Chunked) {
		return 0, Errorf(CodeBadRequest, "malformed descriptor: its fields contradict each other")
	}
	return count, nil
}

func (d *Descriptor) inLimits() bool {
	return d.Size <= MaxValue && d.Chunked <= d.Size && d.Size-d.Chunked <= BlockSize &&
		len(d.ContentType) <= MaxContentType && len(d.Validator) <= maxValidator && len(d.Metadata) <= MaxMetadata
}

// Whole reports whether d is well formed and has all of its IDs and its tail.
func (d *Descriptor) Whole() bool {
	return d.inLimits() && d.First == 0 && len(d.IDs) == Chunks(d.Chunked)*IDSize &&
		uint64(len(d.Tail)) == d.Size-d.Chunked
}

// Chunk returns the ID and the length of the value's i-th chunk. ok is false
// if d is an excerpt without that ID.
func (d *Descriptor) Chunk(i int) (id ChunkID, length int, ok bool) {
	if i < d.First || i >= d.First+d.IDs.Len() {
		return id, 0, false
	}
	return d.IDs.At(i - d.First), int(min(ChunkSize, d.Chunked-uint64(i)*ChunkSize)), true
}

// Range is a span of a value. A Length of 0 means up to the end.
type Range struct {
	Offset, Length uint64
}

// Cut returns the bounds of r within a value of the given size, or an error
// with CodePastEnd.
func (r Range) Cut(size uint64) (start, end uint64, err error) {
	if r.Offset > size {
		return 0, 0, Errorf(CodePastEnd, "offset %d is past the end of a value of %d bytes", r.Offset, size)
	}
	if r.Length == 0 || r.Length > size-r.Offset {
		return r.Offset, size, nil
	}
	return r.Offset, r.Offset + r.Length, nil
}
