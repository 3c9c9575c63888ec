package chunkdir

import (
	"encoding/binary"
	"hash/crc32"

	"github.com/ncw/directio"

	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

// A chunk file is a header of one page, and then the chunk, padded with zeros to
// a whole page:
//
//	"ELCC" | u16 format | u16 0 | u32 size | ID | a hash for each block |
//	u32 CRC-32C of all before | zeros
//
// The ID is the hash of the block hashes. So a reader verifies those against the ID, and
// any one block against its hash.
const (
	magic      = "ELCC\x00\x01\x00\x00"
	sumsOffset = len(magic) + 4 + wire.IDSize
	headerSize = vfs.PageSize

	// MinCost is the least that a chunk takes from the disk budget. It bounds the
	// number of files, and so how far directories grow.
	MinCost = 4 * vfs.PageSize
)

func fileSize(size int) int64 { return headerSize + vfs.RoundUp(int64(size)) }

// Cost returns the most that a chunk takes from the disk budget. It includes the block that
// ext4 adds to list the extents of a file that has more than four.
func Cost(size int) int64 {
	if n := fileSize(size); n > MinCost {
		return n + vfs.PageSize
	}
	return MinCost
}

// cost is Cost, without the block for extents if the file is known to have none.
func (e *entry) cost() int64 {
	if e.compact {
		return max(fileSize(int(e.size)), MinCost)
	}
	return Cost(int(e.size))
}

// isCompact reports whether a file takes no room beyond its content, given what du counts
// for it. That is known only with direct I/O: a buffered write gets its blocks later.
func (d *Dir) isCompact(size int, used int64) bool {
	return d.Mode == vfs.Direct && used == fileSize(size)
}

func checksum(b []byte) uint32 { return crc32.Checksum(b, crc32.MakeTable(crc32.Castagnoli)) }

func encodeHeader(id wire.ChunkID, size int, sums []byte) []byte {
	b := directio.AlignedBlock(headerSize)
	b = append(b[:0], magic...)
	b = append(append(binary.BigEndian.AppendUint32(b, uint32(size)), id[:]...), sums...)
	return binary.BigEndian.AppendUint32(b, checksum(b))[:headerSize]
}

// parseHeader returns the block hashes if b is the header of the given chunk.
func parseHeader(b []byte, hash wire.Hash, id wire.ChunkID, size int) (sums []byte, ok bool) {
	end := sumsOffset + wire.Blocks(size)*wire.IDSize
	if size < 1 || size > wire.ChunkSize || len(b) < end+4 {
		return nil, false
	}
	sums = b[sumsOffset:end]
	return sums, string(b[:len(magic)]) == magic &&
		binary.BigEndian.Uint32(b[len(magic):]) == uint32(size) &&
		wire.ChunkID(b[len(magic)+4:]) == id &&
		binary.BigEndian.Uint32(b[end:]) == checksum(b[:end]) &&
		hash.Sum(sums) == id
}

// blockLength returns how many of a chunk's bytes are in its i-th block.
func blockLength(size, i int) int { return min(wire.BlockSize, size-i*wire.BlockSize) }
