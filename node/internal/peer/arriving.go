package peer

import (
	"golang.org/x/crypto/cryptobyte"

	"github.com/elcache/elcache/wire"
)

// ErrArriving answers a write from an origin that would have to keep its key locked until a
// download ends. The leader has changed nothing, and the sender should ask again.
var ErrArriving = &wire.Error{Code: wire.CodeConflict, Reason: ReasonArriving, Message: "the object is still arriving from its origin"}

// Stream asks a key's leader for the bytes of an object without a length, which has no
// descriptor until it has all arrived.
//
//	u64 reply | u64 offset | key
type Stream struct {
	// Reply numbers the origin's reply that the bytes must be of. With 0 the leader names the
	// present one, if a block of it has arrived, and gives no bytes.
	Reply, Offset uint64
	Key           []byte
}

// Append encodes s.
func (s *Stream) Append(b []byte) []byte {
	return append(AppendNumbers(b, s.Reply, s.Offset), s.Key...)
}

// Parse decodes s.
func (s *Stream) Parse(payload []byte) (err error) {
	s.Key, err = ParseNumbers(payload, &s.Reply, &s.Offset)
	if err != nil {
		return err
	}
	return wire.CheckKey(s.Key)
}

// Streamed answers a Stream. If it has neither a Chunk nor Data, the bytes have yet to arrive.
//
//	u64 reply | chunk ID | str content type | str metadata | data
type Streamed struct {
	Reply                 uint64       // 0 if that reply is not arriving, or no longer
	Chunk                 wire.ChunkID // the full chunk that has the offset, if it is stored
	ContentType, Metadata []byte       // for a request without a Reply
	Data                  []byte       // from the offset on, at most a block
}

// Append encodes s.
func (s *Streamed) Append(b []byte) []byte {
	b = append(AppendNumbers(b, s.Reply), s.Chunk[:]...)
	return append(appendStr(appendStr(b, s.ContentType), s.Metadata), s.Data...)
}

// Parse decodes s.
func (s *Streamed) Parse(payload []byte) error {
	rest := cryptobyte.String(payload)
	whole := rest.ReadUint64(&s.Reply) && rest.CopyBytes(s.Chunk[:]) &&
		rest.ReadUint16LengthPrefixed((*cryptobyte.String)(&s.ContentType)) && rest.ReadUint16LengthPrefixed((*cryptobyte.String)(&s.Metadata))
	if !whole || len(rest) > wire.BlockSize {
		return malformed("Stream reply")
	}
	s.Data = rest
	return nil
}
