// Package peer is how nodes talk to each other: the frames that only they use,
// and their connections.
package peer

import (
	"encoding/binary"

	"golang.org/x/crypto/cryptobyte"

	"github.com/elcache/elcache/wire"
)

// The frame types between nodes. A payload marked "agreed" starts with the u64
// digest of the sender's view, and is refused with CodeViewsDiffer by a node
// whose own differs.
const (
	// TypeExchange swaps views: wire.Cluster both ways.
	TypeExchange wire.Type = 0x0400
	// TypeLookup reads a descriptor that the node holds: Lookup, then Found.
	TypeLookup wire.Type = 0x0402
	// TypeReplicate (agreed) applies a write: Replicate, then Written with
	// the version that the node has afterwards.
	TypeReplicate wire.Type = 0x0404
	// TypeForward (agreed) hands a write to its key's leader: Write, then Written.
	TypeForward wire.Type = 0x0406
	// TypeChunks acts on chunks that the node holds: Chunks, then a Held for each.
	TypeChunks wire.Type = 0x0408
	// TypeBarrier (agreed) is answered when the writes under way have ended.
	TypeBarrier wire.Type = 0x040A
	// TypeNotes (agreed) is a barrier that takes a u64 node ID and returns the
	// Notes kept for that node.
	TypeNotes wire.Type = 0x040C
	// TypeNotesApplied takes a u64 node ID and its u64 incarnation.
	TypeNotesApplied wire.Type = 0x040E
	// TypeOffer (agreed) is answered when the node has copied what it lacks of an Offer.
	TypeOffer wire.Type = 0x0410
	// TypeCopy takes a Copy, and returns Copied descriptors for its first keys.
	TypeCopy wire.Type = 0x0412
	// TypeOffered takes the u64 digest of a placement, and is answered with a u8:
	// whether the node has made all of its offers for that placement.
	TypeOffered wire.Type = 0x0414
	// TypeFill reads a chunk from an origin: Fill, then its ID and a u8 tier.
	TypeFill wire.Type = 0x0416
	// TypeLearn tells a descriptor the ID of a chunk: Fill, then nothing.
	TypeLearn wire.Type = 0x0418
)

// Owns reports whether t is a type that only nodes send.
func Owns(t wire.Type) bool { return t >= TypeExchange && t <= TypeLearn && t%2 == 0 }

// Error codes that pass between nodes only.
const (
	CodeViewsDiffer wire.Code = 0x8000 + iota // nothing was done; exchange views and try again
	CodeOriginFailed
	CodeOriginTimeout
)

func malformed(what string) error { return wire.Errorf(wire.CodeBadRequest, "malformed %s", what) }

func appendStr(b, s []byte) []byte {
	return append(binary.BigEndian.AppendUint16(b, uint16(len(s))), s...)
}

func readStr(s *cryptobyte.String, to *[]byte) bool {
	return s.ReadUint16LengthPrefixed((*cryptobyte.String)(to))
}

func readKey(s *cryptobyte.String, to *[]byte) bool {
	return readStr(s, to) && wire.CheckKey(*to) == nil
}

// Flag encodes a bool.
func Flag(set bool) uint8 {
	if set {
		return 1
	}
	return 0
}

// Numbers encodes a payload of u64s.
func Numbers(values ...uint64) []byte { return appendNumbers(nil, values...) }

func appendNumbers(b []byte, values ...uint64) []byte {
	for _, v := range values {
		b = binary.BigEndian.AppendUint64(b, v)
	}
	return b
}

// ParseNumbers decodes the u64s that a payload starts with, and returns the rest.
func ParseNumbers(payload []byte, into ...*uint64) ([]byte, error) {
	s := cryptobyte.String(payload)
	for _, v := range into {
		if !s.ReadUint64(v) {
			return nil, malformed("peer request")
		}
	}
	return s, nil
}

// parseWhole decodes a descriptor that is to be stored, or nil from no bytes.
func parseWhole(b []byte) (*wire.Descriptor, error) {
	if len(b) == 0 {
		return nil, nil
	}
	d := new(wire.Descriptor)
	if err := d.Parse(b); err != nil {
		return nil, err
	}
	if !d.Whole() {
		return nil, malformed("descriptor: it is only an excerpt")
	}
	return d, nil
}

func appendOptional(b []byte, d *wire.Descriptor) []byte {
	if d == nil {
		return b
	}
	return d.Append(b)
}
