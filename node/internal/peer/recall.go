package peer

import (
	"golang.org/x/crypto/cryptobyte"

	"github.com/elcache/elcache/wire"
)

const writeIDSize = 17

func appendWriteID(b []byte, id wire.WriteID) []byte {
	return append(AppendNumbers(b, id.Nonce, id.Clock), Flag(id.Retry))
}

func readWriteID(s *cryptobyte.String, id *wire.WriteID) bool {
	var retry uint8
	ok := s.ReadUint64(&id.Nonce) && s.ReadUint64(&id.Clock) && s.ReadUint8(&retry)
	id.Retry = retry != 0
	return ok && id.Nonce != 0
}

// Recall asks an owner of a key about an earlier attempt at a write.
//
//	u64 the key's point | write ID
type Recall struct {
	Point uint64
	ID    wire.WriteID
}

// Append encodes r.
func (r Recall) Append(b []byte) []byte { return appendWriteID(AppendNumbers(b, r.Point), r.ID) }

// Parse decodes r.
func (r *Recall) Parse(payload []byte) error {
	s := cryptobyte.String(payload)
	if !s.ReadUint64(&r.Point) || !readWriteID(&s, &r.ID) {
		return malformed("Recall")
	}
	return nil
}

// Recalled answers a Recall.
//
//	u8 flags: 1 certain, 2 unfollowed | Written
type Recalled struct {
	// Certain says that the node would know of any attempt that took effect.
	Certain bool
	// Unfollowed says that the node lost the lead during an attempt, and that no write to the
	// key has followed.
	Unfollowed bool
	// Written has a version if the node has applied the write.
	Written
}

// Append encodes r.
func (r Recalled) Append(b []byte) []byte {
	return r.Written.Append(append(b, Flag(r.Certain)|Flag(r.Unfollowed)<<1))
}

// Parse decodes r.
func (r *Recalled) Parse(payload []byte) error {
	if len(payload) == 0 {
		return malformed("Recall reply")
	}
	r.Certain, r.Unfollowed = payload[0]&1 != 0, payload[0]&2 != 0
	return r.Written.Parse(payload[1:])
}
