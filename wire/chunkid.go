package wire

import (
	"encoding/binary"
	"encoding/hex"
	"slices"

	"github.com/dgryski/go-farm"
	"lukechampine.com/blake3"

	"github.com/elcache/elcache/wire/internal/farmvec"
)

// IDSize is the length of a chunk ID and of a block's hash.
const IDSize = 16

// ChunkID names a chunk by its content: it is the hash of its blocks' hashes.
// The zero ID stands for a chunk that has not come from its origin yet.
type ChunkID [IDSize]byte

func (id ChunkID) String() string { return hex.EncodeToString(id[:]) }

// Point returns where id falls on the ring.
func (id ChunkID) Point() uint64 { return binary.BigEndian.Uint64(id[:]) }

// KeyPoint returns where key falls on the ring.
func KeyPoint(key []byte) uint64 { return farm.Fingerprint64(key) }

// Hash is the function that a cluster makes chunk IDs with.
type Hash uint8

// The chunk hashes.
const (
	HashFarm   Hash = iota // fastest, but collisions can be crafted
	HashBLAKE3             // for content that an attacker may choose
)

func (h Hash) String() string {
	if h == HashBLAKE3 {
		return "blake3"
	}
	return "farm"
}

func parseHash(b uint8) (Hash, error) {
	if Hash(b) > HashBLAKE3 {
		return 0, Errorf(CodeUnsupported, "unknown chunk hash %d", b)
	}
	return Hash(b), nil
}

// Sum hashes one block or, to give a chunk's ID, its blocks' hashes in order.
func (h Hash) Sum(b []byte) (sum [IDSize]byte) {
	if h == HashBLAKE3 {
		full := blake3.Sum256(b)
		return [IDSize]byte(full[:IDSize])
	}
	lo, hi := farm.Fingerprint128(b)
	binary.BigEndian.PutUint64(sum[:], hi)
	binary.BigEndian.PutUint64(sum[8:], lo)
	return sum
}

// HashBatch is how many blocks AppendSums needs at once to reach its full speed.
const HashBatch = farmvec.MaxLanes

// AppendSums adds the Sum of each block to sums. With vector instructions it is several
// times as fast as calling Sum for each.
func (h Hash) AppendSums(sums []byte, blocks [][]byte) []byte {
	if h != HashBLAKE3 {
		return farmvec.Append(sums, blocks)
	}
	for _, block := range blocks {
		sum := h.Sum(block)
		sums = append(sums, sum[:]...)
	}
	return sums
}

// ID returns the ID of a chunk.
func (h Hash) ID(chunk []byte) ChunkID {
	const most = ChunkSize / BlockSize
	blocks := slices.AppendSeq(make([][]byte, 0, most), slices.Chunk(chunk, BlockSize))
	return h.Sum(h.AppendSums(make([]byte, 0, most*IDSize), blocks))
}

// IDs is a list of chunk IDs, packed as it travels.
type IDs []byte

// Len returns the number of IDs.
func (l IDs) Len() int { return len(l) / IDSize }

// At returns the i-th ID.
func (l IDs) At(i int) ChunkID { return ChunkID(l[i*IDSize:]) }

// Add returns the list with id at its end.
func (l IDs) Add(id ChunkID) IDs { return append(l, id[:]...) }

// Chunks returns how many chunks hold size bytes.
func Chunks(size uint64) int { return int((size + ChunkSize - 1) / ChunkSize) }

// Blocks returns how many blocks hold size bytes.
func Blocks(size int) int { return (size + BlockSize - 1) / BlockSize }
