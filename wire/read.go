package wire

import "encoding/binary"

// Tier is where bytes were found.
type Tier uint8

// The tiers, nearest first.
const (
	TierMemory Tier = iota
	TierDisk
	TierPeer
	TierOrigin
)

func (t Tier) String() string { return [...]string{"memory", "disk", "peer", "origin"}[t&3] }

// Get is the payload of a Get or a Check request.
//
//	u8 flags | u64 offset | u64 length | str key | flags&2: u64 version
type Get struct {
	Key []byte
	Range
	NoPromote bool
	// Version, if not 0, makes the request fail with CodeConflict when the
	// value has another.
	Version uint64
	// Brief, in a Check, leaves out the spans. In a Get it lets a node of a
	// cluster answer a range of several chunks with their descriptor.
	Brief bool
	// Continued marks a later request of one read, which is not counted again. In a brief
	// Check it says that the range has just been read from the chunks' owners.
	Continued bool
}

const (
	getNoPromote = 1 << iota
	getVersion
	getBrief
	getContinued
)

// Append encodes g.
func (g *Get) Append(b []byte) []byte {
	b = append(b, bit(g.NoPromote, getNoPromote)|bit(g.Version != 0, getVersion)|bit(g.Brief, getBrief)|bit(g.Continued, getContinued))
	b = binary.BigEndian.AppendUint64(b, g.Offset)
	b = appendStr(binary.BigEndian.AppendUint64(b, g.Length), g.Key)
	if g.Version != 0 {
		b = binary.BigEndian.AppendUint64(b, g.Version)
	}
	return b
}

// Parse decodes g.
func (g *Get) Parse(payload []byte) error {
	c := cursor{rest: payload}
	flags := c.u8()
	g.Offset, g.Length, g.Key = c.u64(), c.u64(), c.str()
	g.NoPromote, g.Brief, g.Continued, g.Version = flags&getNoPromote != 0, flags&getBrief != 0, flags&getContinued != 0, 0
	if flags&getVersion != 0 {
		g.Version = c.u64()
	}
	if err := c.end("Get"); err != nil {
		return err
	}
	if err := checkFlags("Get", flags, getNoPromote|getVersion|getBrief|getContinued); err != nil {
		return err
	}
	return CheckKey(g.Key)
}

// GetReplySize is the length of an encoded GetReply.
const GetReplySize = 17

// GetReply starts each frame of the answer to a Get. Data follows it.
//
//	u8 flags | u64 version | u64 size
type GetReply struct {
	More bool // further frames follow
	// Described says that the data is a Descriptor, or an excerpt of one that
	// begins at the range's first chunk. Only a Brief request gets one.
	Described bool
	Tier      Tier // of the range's first byte
	Version   uint64
	Size      uint64 // of the whole value
}

const (
	replyMore      = 1
	replyTierShift = 1
	replyDescribed = 8
)

// Append encodes r.
func (r GetReply) Append(b []byte) []byte {
	b = append(b, bit(r.More, replyMore)|uint8(r.Tier)<<replyTierShift|bit(r.Described, replyDescribed))
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, r.Version), r.Size)
}

// Parse decodes the first GetReplySize bytes of a payload.
func (r *GetReply) Parse(payload []byte) error {
	c := cursor{rest: payload}
	flags := c.u8()
	r.More, r.Described, r.Tier = flags&replyMore != 0, flags&replyDescribed != 0, Tier(flags>>replyTierShift&3)
	r.Version, r.Size = c.u64(), c.u64()
	return c.check("Get reply")
}

// Span is a run of a value's bytes that one tier holds.
type Span struct {
	Offset, Length uint64
	Tier           Tier
	Dirty          bool // in memory and waiting for the disk
}

// MaxSpans is the most spans in a CheckReply.
const MaxSpans = 1 << 14

// CheckReply answers a Check.
//
//	u8 flags | u64 version | u64 size | u64 expiry | u32 user flags | u32 chunks |
//	str content type | u32 count | count times: u64 offset, u64 length, u8 tier, u8 dirty |
//	flags&2: str metadata
type CheckReply struct {
	Version     uint64
	Size        uint64
	Expiry      int64 // Unix milliseconds; 0 is never
	Flags       uint32
	Chunks      uint32
	ContentType []byte
	Metadata    []byte // an encoded Metadata
	// Spans lists, in order, the cached parts of the range that was asked for,
	// each under the nearest tier that has it.
	Spans []Span
	// More says that Spans was cut at MaxSpans: ask again from its end.
	More bool
}

const (
	spanSize      = 18
	checkMetadata = 2
)

// Append encodes r.
func (r *CheckReply) Append(b []byte) []byte {
	b = binary.BigEndian.AppendUint64(append(b, bit(r.More, replyMore)|bit(len(r.Metadata) > 0, checkMetadata)), r.Version)
	b = binary.BigEndian.AppendUint64(b, r.Size)
	b = binary.BigEndian.AppendUint64(b, uint64(r.Expiry))
	b = binary.BigEndian.AppendUint32(b, r.Flags)
	b = appendStr(binary.BigEndian.AppendUint32(b, r.Chunks), r.ContentType)
	b = binary.BigEndian.AppendUint32(b, uint32(len(r.Spans)))
	for _, s := range r.Spans {
		b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, s.Offset), s.Length)
		b = append(b, uint8(s.Tier), bit(s.Dirty, 1))
	}
	if len(r.Metadata) > 0 {
		b = appendStr(b, r.Metadata)
	}
	return b
}

// Parse decodes r.
func (r *CheckReply) Parse(payload []byte) error {
	c := cursor{rest: payload}
	flags := c.u8()
	*r = CheckReply{More: flags&replyMore != 0}
	r.Version, r.Size, r.Expiry = c.u64(), c.u64(), int64(c.u64())
	r.Flags, r.Chunks, r.ContentType = c.u32(), c.u32(), c.str()
	for s := (cursor{rest: c.bytes(int(c.u32()) * spanSize)}); len(s.rest) > 0; {
		r.Spans = append(r.Spans, Span{Offset: s.u64(), Length: s.u64(), Tier: Tier(s.u8() & 3), Dirty: s.u8() != 0})
	}
	if flags&checkMetadata != 0 {
		r.Metadata = c.str()
	}
	return c.check("Check reply")
}
