// Package wire encodes and decodes the ELCA protocol: frames, payloads, chunk
// IDs and descriptors. It does no I/O. docs/reference/protocol.md is its specification.
//
// Every Append method adds an encoding to the caller's buffer. Every Parse
// method leaves the byte slices of its receiver pointing into the payload, so
// they live only as long as the payload does. A decoder checks every length against
// the payload before it allocates, and fails with an *Error.
//
// The comment on each type draws its layout. Integers are big-endian, and str is a u16
// length followed by that many bytes. Start with Header, Get and Put. "Protocol 0" is
// the protocol between the nodes of the first release: see Traits.
package wire

import (
	"encoding/binary"
	"math"
)

// Sizes that the protocol fixes, in bytes.
const (
	HeaderSize     = 24
	BlockSize      = 64 << 10 // the unit of checksum, and the longest inline tail
	ChunkSize      = 4 << 20
	MaxPayload     = ChunkSize + 128<<10
	MaxKey         = 8 << 10
	MaxValue       = 1 << 40
	MaxContentType = 1 << 10
)

const (
	magic           = "ELCA"
	protocolVersion = 1
)

// Where the header's fields start.
const (
	versionOffset   = 4
	typeOffset      = 6
	lengthOffset    = 8
	idOffset        = 12
	timestampOffset = 16
)

// Type says what a frame holds.
type Type uint16

// The types of requests, and of the one reply that may answer any of them.
// Types from 0x0400 to 0x04FF pass between nodes only.
const (
	TypeHello      Type = 0x0001
	TypeGossipPush Type = 0x0010
	TypeGet        Type = 0x0100
	TypePut        Type = 0x0102
	TypeDelete     Type = 0x0104
	TypeCheck      Type = 0x0106
	TypeCommit     Type = 0x0108
	TypeGetChunk   Type = 0x0200
	TypePutChunk   Type = 0x0202
	TypeHasChunk   Type = 0x0204
	TypeMembers    Type = 0x0300
	TypeStats      Type = 0x0302
	TypeList       Type = 0x0304
	TypeDrain      Type = 0x0306
	TypeForget     Type = 0x0308
	TypeError      Type = 0xFFFF

	// A node of protocol 0 answers these with CodeUnsupported.
	TypeKeys         Type = 0x030A
	TypeDeletePrefix Type = 0x030C
	TypeTop          Type = 0x030E // no payload; the reply is the cluster's totals and hottest keys, as JSON
)

// Reply returns the type of a successful answer to a request of type t.
func (t Type) Reply() Type { return t + 1 }

// Header starts every frame.
//
//	"ELCA" | u16 version | u16 type | u32 length | u32 request ID | u64 timestamp
type Header struct {
	Type      Type
	Length    uint32 // of the payload
	ID        uint32 // the sender's choice, echoed in every reply frame
	Timestamp uint64 // Unix milliseconds, or 0
}

// Append encodes h.
func (h Header) Append(b []byte) []byte {
	b = append(b, magic...)
	b = binary.BigEndian.AppendUint32(b, protocolVersion<<16|uint32(h.Type))
	b = binary.BigEndian.AppendUint64(b, uint64(h.Length)<<32|uint64(h.ID))
	return binary.BigEndian.AppendUint64(b, h.Timestamp)
}

// Parse decodes the first HeaderSize bytes of b. After an error the stream
// cannot be framed any further; h.ID is still set when the magic was right.
func (h *Header) Parse(b []byte) error {
	if len(b) < HeaderSize {
		return malformed("frame header")
	}
	if string(b[:4]) != magic {
		*h = Header{}
		return Errorf(CodeBadRequest, "bad magic %q: this port speaks ELCA", string(b[:4]))
	}
	h.Type = Type(binary.BigEndian.Uint16(b[typeOffset:]))
	h.Length = binary.BigEndian.Uint32(b[lengthOffset:])
	h.ID = binary.BigEndian.Uint32(b[idOffset:])
	h.Timestamp = binary.BigEndian.Uint64(b[timestampOffset:])
	if v := binary.BigEndian.Uint16(b[versionOffset:]); v != protocolVersion {
		return Errorf(CodeUnsupported, "protocol version %d is not supported, only %d", v, protocolVersion)
	}
	if h.Length > MaxPayload {
		return Errorf(CodeTooLarge, "payload of %d bytes is over the limit of %d", h.Length, MaxPayload)
	}
	return nil
}

// CheckKey reports why key cannot name a value, or nil if it can.
func CheckKey(key []byte) error {
	switch {
	case len(key) == 0:
		return Errorf(CodeBadRequest, "the key is empty")
	case len(key) > MaxKey:
		return Errorf(CodeTooLarge, "key of %d bytes is over the limit of %d", len(key), MaxKey)
	}
	return nil
}

// appendStr cuts what a u16 cannot count, so that the frame stays well formed
// and its reader refuses the field for its length.
func appendStr[S ~string | ~[]byte](b []byte, s S) []byte {
	s = s[:min(len(s), math.MaxUint16)]
	return append(binary.BigEndian.AppendUint16(b, uint16(len(s))), s...)
}

// bit returns mask if set is true, else 0.
func bit(set bool, mask uint8) uint8 {
	if set {
		return mask
	}
	return 0
}
