package peer

import (
	"golang.org/x/crypto/cryptobyte"

	"github.com/elcache/elcache/wire"
)

// Follow asks for a chunk from an origin, and is answered as soon as the block First has
// arrived. With a Count of 0 it is answered when the whole chunk is stored.
//
//	u8 flags | u8 first | u8 count | Fill
type Follow struct {
	// Passive starts no download, and only joins one that is under way.
	Passive bool
	// Ahead says that no reader waits yet, and Small that one waits for just a few blocks.
	Ahead, Small bool
	// Resumed says that the reader has had blocks of this chunk from its download.
	Resumed      bool
	First, Count int
	Fill
}

const (
	followPassive = 1 << iota
	followAhead
	followSmall
	followResumed
)

// Append encodes f.
func (f *Follow) Append(b []byte) []byte {
	flags := Flag(f.Passive)*followPassive | Flag(f.Ahead)*followAhead | Flag(f.Small)*followSmall | Flag(f.Resumed)*followResumed
	return f.Fill.Append(append(b, flags, uint8(f.First), uint8(f.Count)))
}

// Parse decodes f.
func (f *Follow) Parse(payload []byte) error {
	if len(payload) < 3 {
		return malformed("Follow")
	}
	flags := payload[0]
	f.Passive, f.Ahead = flags&followPassive != 0, flags&followAhead != 0
	f.Small, f.Resumed = flags&followSmall != 0, flags&followResumed != 0
	f.First, f.Count = int(payload[1]), int(payload[2])
	if err := f.Fill.Parse(payload[3:]); err != nil {
		return err
	}
	if f.First+max(f.Count, 1) > wire.Blocks(f.ChunkSize()) {
		return malformed("Follow: its blocks are not in the chunk")
	}
	return nil
}

// ChunkSize returns the length of the chunk that f names.
func (f *Fill) ChunkSize() int {
	return int(min(wire.ChunkSize, f.Size-uint64(f.Index)*wire.ChunkSize))
}

// State is how far a chunk from an origin has come.
type State uint8

// The states.
const (
	Stored  State = iota // an owner has it
	Arrived              // a GetChunk for the Progress's ID gives the blocks
	Pending              // ask again; the download ends if nobody does before it has begun
	Absent               // there is no download for a passive request to join
)

// Progress answers a Follow. That of a stored chunk also answers a Fill.
//
//	ID | u8 tier | not Stored: u8 state | the hashes of the blocks that have arrived, from First on
type Progress struct {
	ID    wire.ChunkID // until the chunk is stored, a name for its download
	Tier  wire.Tier
	State State
	Sums  []byte
}

// Append encodes p.
func (p *Progress) Append(b []byte) []byte {
	b = append(append(b, p.ID[:]...), uint8(p.Tier))
	if p.State == Stored {
		return b
	}
	return append(append(b, uint8(p.State)), p.Sums...)
}

// Parse decodes p.
func (p *Progress) Parse(payload []byte) error {
	s := cryptobyte.String(payload)
	*p = Progress{}
	if !s.CopyBytes(p.ID[:]) || !s.ReadUint8((*uint8)(&p.Tier)) || p.Tier > wire.TierOrigin {
		return malformed("Follow reply")
	}
	if !s.ReadUint8((*uint8)(&p.State)) {
		return nil
	}
	p.Sums = s
	if p.State == Stored || p.State > Absent || (p.State == Arrived) != (len(s) > 0) || len(s)%wire.IDSize != 0 {
		return malformed("Follow reply")
	}
	return nil
}
