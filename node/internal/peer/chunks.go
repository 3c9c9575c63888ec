package peer

import (
	"encoding/binary"

	"github.com/elcache/elcache/wire"
)

// ChunkOp is what a Chunks request does.
type ChunkOp uint8

// The operations on chunks. Most call the method of store.Pool with the same name.
const (
	ChunksStat    ChunkOp = iota // only reports what is there
	ChunksKeep                   // pins them for a commit
	ChunksCommit                 // counts them as used by a value
	ChunksCool                   // makes them the first to be evicted
	ChunksDemote                 // moves them out of memory
	ChunksRelease                // unpins them
	// ChunksAwaitPushes waits for the copies that the node has yet to send to others.
	ChunksAwaitPushes
	// DescriptorDemote moves the descriptor of the key in Pool out of memory.
	DescriptorDemote
	// ChunksUploaded gives 1 for each chunk that a client has lately sent to the node for the pool.
	ChunksUploaded
	// ChunksCoolUncommitted needs protocol 1. It is only advice, so a refusal does no harm.
	ChunksCoolUncommitted
)

// Chunks acts on a node's own copies.
//
//	u8 op | wire.HasChunk
type Chunks struct {
	Op ChunkOp
	wire.HasChunk
}

// Append encodes c.
func (c *Chunks) Append(b []byte) []byte { return c.HasChunk.Append(append(b, uint8(c.Op))) }

// Parse decodes c.
func (c *Chunks) Parse(payload []byte) error {
	if len(payload) == 0 || ChunkOp(payload[0]) > ChunksCoolUncommitted {
		return malformed("Chunks")
	}
	c.Op = ChunkOp(payload[0])
	return c.HasChunk.Parse(payload[1:])
}

// Presence is a u32 that says what a node has of a chunk: its length if all of it is
// there, else 0, and in the top bit whether it is dirty.
type Presence uint32

// PresenceDirty is the top bit of a Presence.
const PresenceDirty Presence = 1 << 31

// Size returns the chunk's length, or 0.
func (h Presence) Size() int { return int(h &^ PresenceDirty) }

// AppendPresence encodes the answer to a Chunks request.
func AppendPresence(b []byte, list []Presence) []byte {
	for _, h := range list {
		b = binary.BigEndian.AppendUint32(b, uint32(h))
	}
	return b
}

// ParsePresence decodes the answer to a request about count chunks.
func ParsePresence(payload []byte, count int) ([]Presence, error) {
	if len(payload) != 4*count {
		return nil, malformed("Chunks reply")
	}
	list := make([]Presence, count)
	for i := range list {
		list[i] = Presence(binary.BigEndian.Uint32(payload[4*i:]))
	}
	return list, nil
}
