package recordlog

import (
	"encoding/binary"
	"hash/crc32"
	"math"

	"github.com/elcache/elcache/wire"
)

// A record, big-endian like everything on disk:
//
//	header  u32 header sum | u32 body sum | summary
//	summary u64 key hash | u32 size of the record | u32 expiry
//	body    u64 version | u16 key length | key | descriptor
//
// A tombstone is a header alone. Expiry is in Unix seconds, rounded up, and 0
// for never. Sums are CRC-32C. The header's covers the rest of the header and
// starts from the log's salt and the record's position, so a record is valid
// only in the place where it was written.
const (
	summarySize = 16
	headerSize  = 8 + summarySize
	keyOffset   = headerSize + 10

	// MaxDescriptor is the length of the longest descriptor.
	MaxDescriptor = wire.MaxDescriptorHead + wire.MaxValue/wire.ChunkSize*wire.IDSize + wire.BlockSize
	maxRecord     = keyOffset + wire.MaxKey + MaxDescriptor
)

func checksum(seed uint32, b []byte) uint32 {
	return crc32.Update(seed, crc32.MakeTable(crc32.Castagnoli), b)
}

// salt is drawn at random for each log, so that another log's records never pass for its
// own.
type salt uint64

func (s salt) at(pos int64) uint32 {
	return uint32((uint64(s) ^ uint64(pos)) * 0x9E3779B97F4A7C15 >> 32)
}

// summary is what the index needs to know of a record.
type summary struct {
	hash   uint64
	size   int
	expiry uint32
}

func (s summary) tombstone() bool { return s.size == headerSize }

func (s summary) append(b []byte) []byte {
	b = binary.BigEndian.AppendUint64(b, s.hash)
	b = binary.BigEndian.AppendUint32(b, uint32(s.size))
	return binary.BigEndian.AppendUint32(b, s.expiry)
}

func parseSummary(b []byte) (s summary, ok bool) {
	s = summary{binary.BigEndian.Uint64(b), int(binary.BigEndian.Uint32(b[8:])), binary.BigEndian.Uint32(b[12:])}
	return s, s.tombstone() || (s.size >= keyOffset && s.size <= maxRecord)
}

func expirySecond(ms int64) uint32 {
	if ms == 0 {
		return 0
	}
	return uint32(min(max((ms-1)/1000+1, 1), math.MaxUint32))
}

// appendHeader appends a header whose checksums sealBody and sealHeader fill in later.
func appendHeader(b []byte, s summary) []byte {
	return s.append(binary.BigEndian.AppendUint64(b, 0))
}

func appendBody(b []byte, version uint64, key []byte, descriptor [][]byte) []byte {
	b = binary.BigEndian.AppendUint64(b, version)
	b = append(binary.BigEndian.AppendUint16(b, uint16(len(key))), key...)
	for _, piece := range descriptor {
		b = append(b, piece...)
	}
	return b
}

func sealBody(record []byte) {
	binary.BigEndian.PutUint32(record[4:], checksum(0, record[headerSize:]))
}

func (s salt) sealHeader(record []byte, pos int64) {
	binary.BigEndian.PutUint32(record, checksum(s.at(pos), record[4:headerSize]))
}

func (s salt) parseHeader(b []byte, pos int64) (summary, bool) {
	if len(b) < headerSize {
		return summary{}, false
	}
	sum, ok := parseSummary(b[8:])
	return sum, ok && binary.BigEndian.Uint32(b) == checksum(s.at(pos), b[4:headerSize])
}

// body points into the bytes that it was parsed from.
type body struct {
	version         uint64
	key, descriptor []byte
}

// parseBody takes a whole record, with its header. If only the checksum is wrong, it still
// returns the body, so that the caller can report which key was lost.
func parseBody(record []byte) (b body, ok bool) {
	if len(record) < keyOffset {
		return b, false
	}
	end := keyOffset + int(binary.BigEndian.Uint16(record[keyOffset-2:]))
	if end > len(record) {
		return b, false
	}
	b = body{binary.BigEndian.Uint64(record[headerSize:]), record[keyOffset:end:end], record[end:]}
	return b, binary.BigEndian.Uint32(record[4:]) == checksum(0, record[headerSize:])
}
