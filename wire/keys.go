package wire

import "encoding/binary"

// KeySource says where a listing takes its keys from.
type KeySource uint8

// The sources of a listing.
const (
	KeysCached    KeySource = iota // what the cluster holds
	KeysAll                        // the origin's objects in a pool that has one, else what is cached
	KeysAtOrigins                  // the origins' objects alone
)

// Keys asks any node for one page of the cluster's keys, in byte order.
//
//	u8 flags | u8 source | u16 limit | str prefix | str after | str delimiter
type Keys struct {
	CountCached bool // fill in KeyInfo.Cached, for which the node asks the owners of each value's chunks
	Source      KeySource
	Limit       uint16
	Prefix      string
	After       string // keys and common prefixes up to and including it are left out
	Delimiter   string // as in a KeyRange
}

const keysCountCached = 1

// Append encodes k.
func (k *Keys) Append(b []byte) []byte {
	b = binary.BigEndian.AppendUint16(append(b, bit(k.CountCached, keysCountCached), uint8(k.Source)), k.Limit)
	return appendStr(appendStr(appendStr(b, k.Prefix), k.After), k.Delimiter)
}

// Parse decodes k.
func (k *Keys) Parse(payload []byte) error {
	c := cursor{rest: payload}
	flags := c.u8()
	k.CountCached, k.Source, k.Limit = flags&keysCountCached != 0, KeySource(c.u8()), c.u16()
	k.Prefix, k.After, k.Delimiter = string(c.str()), string(c.str()), string(c.str())
	if err := checkFlags("Keys", flags, keysCountCached); err != nil {
		return err
	}
	if k.Source > KeysAtOrigins {
		return Errorf(CodeUnsupported, "Keys has the unknown source %d", k.Source)
	}
	return c.end("Keys")
}

// KeyInfo is a key in a KeysReply, or a common prefix, which has no other fields.
type KeyInfo struct {
	Key     string
	Common  bool
	Version uint64 // 0 in an origin's listing
	Size    uint64
	Cached  uint64
	// These are Unix milliseconds, or 0 for unknown or never.
	Modified, Expiry, Revalidate int64
}

// KeysReply is a page of a listing.
//
//	str next | repeated: u8 common, str key, then as u64 version, size, cached, modified, expiry, revalidate
type KeysReply struct {
	Next    string // the After of the next page, or "" if this is the last
	Entries []KeyInfo
}

// Append encodes r.
func (r *KeysReply) Append(b []byte) []byte {
	b = appendStr(b, r.Next)
	for _, e := range r.Entries {
		b = appendStr(append(b, bit(e.Common, 1)), e.Key)
		for _, n := range [...]uint64{e.Version, e.Size, e.Cached, uint64(e.Modified), uint64(e.Expiry), uint64(e.Revalidate)} {
			b = binary.BigEndian.AppendUint64(b, n)
		}
	}
	return b
}

// Parse decodes r.
func (r *KeysReply) Parse(payload []byte) error {
	c := cursor{rest: payload}
	r.Next, r.Entries = string(c.str()), nil
	for len(c.rest) > 0 {
		r.Entries = append(r.Entries, KeyInfo{
			Common: c.u8()&1 != 0, Key: string(c.str()), Version: c.u64(), Size: c.u64(), Cached: c.u64(),
			Modified: int64(c.u64()), Expiry: int64(c.u64()), Revalidate: int64(c.u64()),
		})
	}
	return c.check("Keys reply")
}

// DeletePrefix asks any node to delete every key under a prefix.
//
//	u8 mode | str prefix
type DeletePrefix struct {
	Mode   WriteMode
	Prefix []byte
}

// Append encodes d.
func (d *DeletePrefix) Append(b []byte) []byte { return appendStr(append(b, uint8(d.Mode)), d.Prefix) }

// Parse decodes d.
func (d *DeletePrefix) Parse(payload []byte) error {
	c := cursor{rest: payload}
	d.Mode, d.Prefix = WriteMode(c.u8()), c.str()
	if d.Mode > WriteThrough {
		return Errorf(CodeBadRequest, "DeletePrefix has the unknown write mode %d", d.Mode)
	}
	return c.end("DeletePrefix")
}

// DeletePrefixReply is one frame of the answer to a DeletePrefix.
//
//	u8 flags | u64 deleted
type DeletePrefixReply struct {
	More    bool   // the deletion goes on
	Deleted uint64 // keys so far
}

// Append encodes r.
func (r *DeletePrefixReply) Append(b []byte) []byte {
	return binary.BigEndian.AppendUint64(append(b, bit(r.More, replyMore)), r.Deleted)
}

// Parse decodes r.
func (r *DeletePrefixReply) Parse(payload []byte) error {
	c := cursor{rest: payload}
	r.More, r.Deleted = c.u8()&replyMore != 0, c.u64()
	return c.check("DeletePrefix reply")
}
