package peer

import (
	"encoding/binary"

	"golang.org/x/crypto/cryptobyte"

	"github.com/elcache/elcache/wire"
)

// AdmitOp is what a Admission says of its upload.
type AdmitOp uint8

// The operations.
const (
	AdmitMore     AdmitOp = iota // it needs room for so many more chunks
	AdmitProgress                // its client has not stalled
	AdmitEnd                     // it has ended
)

// Admission asks for room for an upload whose chunks stay in memory alone, or reports on that
// upload. It goes to the one member that admits such uploads for the pool. The answer is a u8,
// which is 0 if the upload must keep waiting. The sender then repeats the request with Chunks set
// to 0, because its chunks have been counted.
//
//	u8 op | u8 write mode | u64 size | u32 chunks | str pool's prefix | upload's name
type Admission struct {
	Op         AdmitOp
	Mode       wire.WriteMode
	Size       int64 // of the value, or -1
	Chunks     uint32
	Pool, Name []byte
}

// Append encodes c.
func (c *Admission) Append(b []byte) []byte {
	b = AppendNumbers(append(b, uint8(c.Op), uint8(c.Mode)), uint64(c.Size))
	return append(appendStr(binary.BigEndian.AppendUint32(b, c.Chunks), c.Pool), c.Name...)
}

// Parse decodes c.
func (c *Admission) Parse(payload []byte) error {
	s := cryptobyte.String(payload)
	var size uint64
	whole := s.ReadUint8((*uint8)(&c.Op)) && s.ReadUint8((*uint8)(&c.Mode)) && s.ReadUint64(&size) &&
		s.ReadUint32(&c.Chunks) && s.ReadUint16LengthPrefixed((*cryptobyte.String)(&c.Pool))
	c.Size, c.Name = int64(size), s
	if !whole || c.Op > AdmitEnd || c.Mode > wire.WriteThrough || c.Size < -1 || c.Size > wire.MaxValue {
		return malformed("Admission")
	}
	return nil
}
