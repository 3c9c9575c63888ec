package peer

import (
	"encoding/binary"

	"golang.org/x/crypto/cryptobyte"

	"github.com/elcache/elcache/wire"
)

// Note says that the key with a hash was written or deleted at a version.
type Note struct{ Hash, Version uint64 }

// MaxNotes is how many notes fit in a frame.
const MaxNotes = wire.ChunkSize / 16

// Notes is what a member missed while it was away.
//
//	u8 lost | repeated: u64 hash, u64 version
type Notes struct {
	Lost bool // the list outgrew its bound, so anything may have changed
	List []Note
}

// Append encodes n.
func (n *Notes) Append(b []byte) []byte {
	b = append(b, Flag(n.Lost))
	for _, note := range n.List {
		b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, note.Hash), note.Version)
	}
	return b
}

// Parse decodes n.
func (n *Notes) Parse(payload []byte) error {
	if len(payload)%16 != 1 {
		return malformed("Notes")
	}
	n.Lost, n.List = payload[0] != 0, make([]Note, 0, len(payload)/16)
	for b := payload[1:]; len(b) > 0; b = b[16:] {
		n.List = append(n.List, Note{binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])})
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
//	u8 current | u24 length | descriptor, or nothing
type Copied struct {
	// Current says that the sender has heard of every write to the key.
	Current    bool
	Descriptor *wire.Descriptor
}

// Append encodes c.
func (c Copied) Append(b []byte) []byte {
	start := len(b)
	b = appendOptional(append(b, 0, 0, 0, 0), c.Descriptor)
	binary.BigEndian.PutUint32(b[start:], uint32(Flag(c.Current))<<24|uint32(len(b)-start-4))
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
		c := Copied{Current: current != 0}
		if c.Descriptor, err = parseWhole(encoded); err != nil {
			return nil, err
		}
		list = append(list, c)
	}
	return list, nil
}
