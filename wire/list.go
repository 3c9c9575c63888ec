package wire

import "encoding/binary"

// Listed is one value in a ListReply.
type Listed struct {
	Key     []byte
	Version uint64
	Size    uint64
	Expiry  int64 // Unix milliseconds; 0 is never
}

// ListReply is one frame of the answer to a List, whose payload is a key
// prefix and nothing else. A node lists the values that it holds itself, in no
// order, and may name one twice.
//
//	u8 flags | repeated: str key, u64 version, u64 size, u64 expiry
type ListReply struct {
	More   bool // further frames follow
	Values []Listed
}

// Append encodes r.
func (r *ListReply) Append(b []byte) []byte {
	b = append(b, bit(r.More, replyMore))
	for _, v := range r.Values {
		b = binary.BigEndian.AppendUint64(appendStr(b, v.Key), v.Version)
		b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, v.Size), uint64(v.Expiry))
	}
	return b
}

// Parse decodes r.
func (r *ListReply) Parse(payload []byte) error {
	c := cursor{rest: payload}
	r.More, r.Values = c.u8()&replyMore != 0, r.Values[:0]
	for len(c.rest) > 0 {
		r.Values = append(r.Values, Listed{Key: c.str(), Version: c.u64(), Size: c.u64(), Expiry: int64(c.u64())})
	}
	return c.check("List reply")
}
