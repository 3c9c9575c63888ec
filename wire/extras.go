package wire

import (
	"encoding/binary"
	"math"
	"slices"
)

// AnyVersion stands, in a condition, for every version of a value that exists.
const AnyVersion uint64 = math.MaxUint64

// Extras holds the optional fields of a request, each encoded as
//
//	u8 tag | str value
//
// A reader skips unknown tags from 128 up, and refuses lower ones.
type Extras struct {
	ContentType []byte
	Metadata    []byte   // an encoded Metadata, without Modified; needs protocol 1
	Flags       uint32   // the user's own, stored with the value
	IfMatch     []uint64 // write only if the value has one of these versions
	IfNoneMatch []uint64 // write only if it has none of them
	// Incarnation, if not 0, makes a node with another one refuse the write:
	// it was paused, and the write may have been retried elsewhere long ago.
	Incarnation uint64
	// Pool, in a request about chunks, is the key that they belong to, or any
	// prefix of it that selects the same pool.
	Pool []byte
	// ValueSize, in a HasChunk, is the least that the whole value will have.
	ValueSize uint64
	// WriteID, in a write, makes it take effect at most once however often it is sent.
	WriteID WriteID
}

// WriteID names one write in all of its attempts. The zero one names none.
//
//	u64 nonce | u64 clock | u8 retry
type WriteID struct {
	Nonce uint64 // random, and not 0
	// Clock is a Cluster.Clock that was read before the first attempt.
	Clock uint64
	// Retry says that an earlier attempt may have been applied.
	Retry bool
}

const (
	tagContentType = iota + 1
	tagFlags
	tagIfMatch
	tagIfNoneMatch
	tagIncarnation
	tagPool
	tagValueSize
	tagMetadata
	tagOptional = 128
	tagWriteID  = 129
)

const maxConditions = 64

// Conditional reports whether x puts a condition on a write.
func (x *Extras) Conditional() bool { return len(x.IfMatch)+len(x.IfNoneMatch) > 0 }

// Allows reports whether x's conditions hold for a value with the given
// version, where 0 means that there is no value.
func (x *Extras) Allows(version uint64) bool {
	in := func(list []uint64) bool {
		return version != 0 && (slices.Contains(list, version) || slices.Contains(list, AnyVersion))
	}
	return (len(x.IfMatch) == 0 || in(x.IfMatch)) && !in(x.IfNoneMatch)
}

// append encodes x as a str.
func (x *Extras) append(b []byte) []byte {
	b = append(b, 0, 0)
	start := len(b)
	if len(x.ContentType) > 0 {
		b = appendStr(append(b, tagContentType), x.ContentType[:min(len(x.ContentType), MaxContentType+1)])
	}
	if x.Flags != 0 {
		b = binary.BigEndian.AppendUint32(append(b, tagFlags, 0, 4), x.Flags)
	}
	b = appendVersions(b, tagIfMatch, x.IfMatch)
	b = appendVersions(b, tagIfNoneMatch, x.IfNoneMatch)
	if x.Incarnation != 0 {
		b = binary.BigEndian.AppendUint64(append(b, tagIncarnation, 0, 8), x.Incarnation)
	}
	if len(x.Pool) > 0 {
		b = appendStr(append(b, tagPool), x.Pool[:min(len(x.Pool), MaxKey)])
	}
	if x.ValueSize != 0 {
		b = binary.BigEndian.AppendUint64(append(b, tagValueSize, 0, 8), x.ValueSize)
	}
	if len(x.Metadata) > 0 {
		b = appendStr(append(b, tagMetadata), x.Metadata[:min(len(x.Metadata), MaxMetadata+1)])
	}
	if id := x.WriteID; id.Nonce != 0 {
		b = binary.BigEndian.AppendUint64(append(b, tagWriteID, 0, 17), id.Nonce)
		b = append(binary.BigEndian.AppendUint64(b, id.Clock), bit(id.Retry, 1))
	}
	binary.BigEndian.PutUint16(b[start-2:], uint16(len(b)-start))
	return b
}

func appendVersions(b []byte, tag uint8, versions []uint64) []byte {
	if len(versions) == 0 {
		return b
	}
	versions = versions[:min(len(versions), maxConditions+1)] // one too many, to be refused
	b = binary.BigEndian.AppendUint16(append(b, tag), uint16(8*len(versions)))
	for _, v := range versions {
		b = binary.BigEndian.AppendUint64(b, v)
	}
	return b
}

func (x *Extras) parse(b []byte) error {
	*x = Extras{}
	for c := (cursor{rest: b}); len(c.rest) > 0; {
		tag, value := c.u8(), c.str()
		if c.short {
			return malformed("extras")
		}
		if err := x.set(tag, value); err != nil {
			return err
		}
	}
	return nil
}

func (x *Extras) set(tag uint8, value []byte) (err error) {
	c := cursor{rest: value}
	switch tag {
	case tagContentType:
		x.ContentType = value
		return CheckContentType(value)
	case tagFlags:
		x.Flags = c.u32()
		return c.end("user flags")
	case tagIfMatch:
		x.IfMatch, err = parseVersions(c)
	case tagIfNoneMatch:
		x.IfNoneMatch, err = parseVersions(c)
	case tagIncarnation:
		x.Incarnation = c.u64()
		return c.end("incarnation")
	case tagPool:
		x.Pool = value
	case tagValueSize:
		x.ValueSize = c.u64()
		return c.end("value size")
	case tagMetadata:
		x.Metadata = value
		return checkPutMetadata(value)
	case tagWriteID:
		x.WriteID = WriteID{Nonce: c.u64(), Clock: c.u64(), Retry: c.u8() != 0}
		if x.WriteID.Nonce == 0 {
			return Errorf(CodeBadRequest, "a write ID takes 17 bytes, and a nonce that is not 0")
		}
		return c.end("write ID")
	default:
		if tag < tagOptional {
			return Errorf(CodeUnsupported, "unknown extra %d", tag)
		}
	}
	return err
}

func parseVersions(c cursor) ([]uint64, error) {
	n := len(c.rest) / 8
	if n == 0 || n > maxConditions {
		return nil, Errorf(CodeBadRequest, "a condition takes 1 to %d versions", maxConditions)
	}
	versions := make([]uint64, n)
	for i := range versions {
		versions[i] = c.u64()
	}
	return versions, c.end("condition")
}

// CheckContentType reports why t cannot be stored as a content type, or nil.
// Control characters are refused because t comes back as an HTTP header.
func CheckContentType(t []byte) error { return checkText("the content type", t, MaxContentType) }
