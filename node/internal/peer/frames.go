package peer

import (
	"encoding/binary"
	"errors"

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
	// TypeChunks acts on chunks that the node holds: Chunks, then a Presence for each.
	TypeChunks wire.Type = 0x0408
	// TypeBarrier (agreed) is answered when the writes under way have ended.
	TypeBarrier wire.Type = 0x040A
	// TypeHints (agreed) is a barrier that takes a u64 node ID, from protocol 1 on
	// a u8 protocol, and returns the Hints kept for that node.
	TypeHints wire.Type = 0x040C
	// TypeHintsApplied takes a u64 node ID and its u64 incarnation.
	TypeHintsApplied wire.Type = 0x040E
	// TypeOffer (agreed) is one batch of a handoff. It is answered when the node has copied
	// what it lacks of the Offer.
	TypeOffer wire.Type = 0x0410
	// TypeCopy takes a Copy, and returns Copied descriptors for its first keys.
	TypeCopy wire.Type = 0x0412
	// TypeOffered takes the u64 digest of a placement, and is answered with a u8:
	// whether the node has finished its handoff for that placement.
	TypeOffered wire.Type = 0x0414
	// TypeFill reads a chunk from an origin: Fill, then its ID and a u8 tier.
	TypeFill wire.Type = 0x0416
	// TypeLearn tells a descriptor the ID of a chunk: Fill, then nothing.
	TypeLearn wire.Type = 0x0418

	// The rest need protocol 1.

	// TypeOpen takes the sender's u64 ID, and makes the connection its stream. From
	// then on the node refuses what comes on the sender's earlier streams.
	TypeOpen wire.Type = 0x041A
	// TypeRecall (agreed) asks whether the node has applied a write: Recall, then Recalled.
	TypeRecall wire.Type = 0x041C
	// TypeRelay takes a member's address. After the empty reply, the connection
	// leads to that member.
	TypeRelay wire.Type = 0x041E
	// TypePools takes nothing, and returns the node's Pools.
	TypePools wire.Type = 0x0420
	// TypeFollow is a Fill that is answered as blocks arrive: Follow, then Progress.
	TypeFollow wire.Type = 0x0422
	// TypeHits takes Hits, and returns nothing.
	TypeHits wire.Type = 0x0424
	// TypeKeys (agreed) lists the node's keys in order: Keys, then KeyList.
	TypeKeys wire.Type = 0x0426
	// TypeStream reads an object without a length while it arrives: Stream, then Streamed.
	TypeStream wire.Type = 0x0428
	// TypeAdmit admits an upload to memory alone: Admission, then a u8.
	TypeAdmit wire.Type = 0x042A
	// TypeHintPrefix (agreed) takes the u64 hash and version of a Hint for a prefix, and is
	// answered once the node keeps that for the members that are down.
	TypeHintPrefix wire.Type = 0x042C
)

// Protocol is the revision of these frames. Each member gossips its own in its traits.
const Protocol = 1

// Owns reports whether t is a type that only nodes send.
func Owns(t wire.Type) bool { return t >= TypeExchange && t <= TypeHintPrefix && t%2 == 0 }

// Error codes that pass between nodes only.
const (
	CodeViewsDiffer wire.Code = 0x8000 + iota // nothing was done; exchange views and try again
	CodeOriginFailed
	CodeOriginTimeout
	CodeGone // a relay's connection was refused
)

// Reasons that pass between nodes only.
const (
	// ReasonDeposed: the leader lost the key after some owners may have applied the write.
	ReasonDeposed wire.Reason = 128 + iota
	// ReasonNoRanges: the origin gives the object only in one piece.
	ReasonNoRanges
	// ReasonArriving: see ErrArriving.
	ReasonArriving
)

// ErrorOf returns the frame that reports err.
func ErrorOf(err error) *wire.Error {
	e := &wire.Error{Code: wire.CodeOf(err), Message: err.Error()}
	if inner, ok := errors.AsType[*wire.Error](err); ok && inner.Code == e.Code {
		e.Reason = inner.Reason
	}
	return e
}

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
func Numbers(values ...uint64) []byte { return AppendNumbers(nil, values...) }

// AppendNumbers adds u64s to a payload.
func AppendNumbers(b []byte, values ...uint64) []byte {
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

// parseWhole decodes into d a descriptor that is to be stored. It returns d, or nil
// for no bytes.
func parseWhole(b []byte, d *wire.Descriptor) (*wire.Descriptor, error) {
	if len(b) == 0 {
		return nil, nil
	}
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
