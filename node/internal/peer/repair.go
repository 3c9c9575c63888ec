package peer

import (
	"encoding/binary"

	"golang.org/x/crypto/cryptobyte"

	"github.com/elcache/elcache/wire"
)

// Hint says that the key with a hash was written or deleted at a version.
type Hint struct{ Hash, Version uint64 }

// MaxHints is how many hints fit in a frame.
const MaxHints = wire.ChunkSize / 16

// Hints is what a member missed while it was away.
//
//	u8 flags | repeated: u64 hash, u64 version
type Hints struct {
	Lost bool // the list outgrew its bound, so anything may have changed
	// LostEarlier says that the loss dates from before the sender last started. It needs
	// protocol 1.
	LostEarlier bool
	// Doubtful says that the sender is itself catching up, or withholds keys. It
	// needs protocol 1.
	Doubtful bool
	List     []Hint
}

// Append encodes h.
func (h *Hints) Append(b []byte) []byte {
	b = append(b, Flag(h.Lost)|Flag(h.Doubtful)<<1|Flag(h.LostEarlier)<<2)
	for _, hint := range h.List {
		b = AppendNumbers(b, hint.Hash, hint.Version)
	}
	return b
}

// Parse decodes h.
func (h *Hints) Parse(payload []byte) error {
	if len(payload)%16 != 1 {
		return malformed("Hints")
	}
	h.Lost, h.Doubtful, h.LostEarlier = payload[0]&1 != 0, payload[0]&2 != 0, payload[0]&4 != 0
	h.List = make([]Hint, 0, len(payload)/16)
	for b := payload[1:]; len(b) > 0; b = b[16:] {
		h.List = append(h.List, Hint{binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])})
	}
	return nil
}

// OfferedKey is a descriptor in an Offer.
type OfferedKey struct {
	Key     []byte
	Version uint64
}

// OfferedChunk is a chunk in an Offer.
type OfferedChunk struct {
	Pool []byte
	ID   wire.ChunkID
	Size uint32
}

// Offer lists what its sender holds and its receiver owns.
//
//	u64 from | u32 count | count times: str key, u64 version | repeated: str pool, ID, u32 size
type Offer struct {
	From   wire.NodeID
	Keys   []OfferedKey
	Chunks []OfferedChunk
}

// Append encodes o.
func (o *Offer) Append(b []byte) []byte {
	b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(b, uint64(o.From)), uint32(len(o.Keys)))
	for _, k := range o.Keys {
		b = binary.BigEndian.AppendUint64(appendStr(b, k.Key), k.Version)
	}
	for _, c := range o.Chunks {
		b = binary.BigEndian.AppendUint32(append(appendStr(b, c.Pool), c.ID[:]...), c.Size)
	}
	return b
}

// MaxOffered bounds the keys, and the chunks, of one Offer or Copy.
const MaxOffered = 2048

// Parse decodes o.
func (o *Offer) Parse(payload []byte) error {
	s := cryptobyte.String(payload)
	var count uint32
	if !s.ReadUint64((*uint64)(&o.From)) || !s.ReadUint32(&count) || count > MaxOffered {
		return malformed("Offer")
	}
	o.Keys, o.Chunks = make([]OfferedKey, count), nil
	for i := range o.Keys {
		if k := &o.Keys[i]; !readKey(&s, &k.Key) || !s.ReadUint64(&k.Version) {
			return malformed("Offer")
		}
	}
	for !s.Empty() {
		var c OfferedChunk
		if !readStr(&s, &c.Pool) || !s.CopyBytes(c.ID[:]) || !s.ReadUint32(&c.Size) || c.Size == 0 || c.Size > wire.ChunkSize || len(o.Chunks) == MaxOffered {
			return malformed("Offer")
		}
		o.Chunks = append(o.Chunks, c)
	}
	return nil
}

// Copy asks for the descriptors of keys.
//
//	repeated: str key
type Copy [][]byte

// Append encodes c.
func (c Copy) Append(b []byte) []byte {
	for _, key := range c {
		b = appendStr(b, key)
	}
	return b
}

// Parse decodes c.
func (c *Copy) Parse(payload []byte) error {
	*c = nil
	for s := cryptobyte.String(payload); !s.Empty(); {
		var key []byte
		if !readKey(&s, &key) || len(*c) == MaxOffered {
			return malformed("Copy")
		}
		*c = append(*c, key)
	}
	return nil
}

// Copied is one descriptor in the answer to a Copy.
//
//	u8 1 if current, 2 if current at return | u24 length | descriptor, or nothing
type Copied struct {
	// Current says that the sender has heard of every write to the key.
	Current bool
	// CurrentAtReturn says that it had when it caught up, and has not owned the key
	// since. It needs protocol 1.
	CurrentAtReturn bool
	Descriptor      *wire.Descriptor
}

// Append encodes c.
func (c Copied) Append(b []byte) []byte {
	start := len(b)
	b = appendOptional(append(b, 0, 0, 0, 0), c.Descriptor)
	binary.BigEndian.PutUint32(b[start:], uint32(Flag(c.Current)|Flag(c.CurrentAtReturn)<<1)<<24|uint32(len(b)-start-4))
	return b
}

// ParseCopied decodes the answer to a Copy of at most count keys.
func ParseCopied(payload []byte, count int) (list []Copied, err error) {
	for s := cryptobyte.String(payload); !s.Empty() || len(list) == 0; {
		var current uint8
		var encoded cryptobyte.String
		if !s.ReadUint8(&current) || !s.ReadUint24LengthPrefixed(&encoded) || len(list) == count {
			return nil, malformed("Copy reply")
		}
		c := Copied{Current: current&1 != 0, CurrentAtReturn: current&2 != 0}
		c.Descriptor, err = parseWhole(encoded, new(wire.Descriptor))
		if err != nil {
			return nil, err
		}
		list = append(list, c)
	}
	return list, nil
}
