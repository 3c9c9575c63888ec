package peer

import (
	"encoding/binary"
	"math"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"github.com/elcache/elcache/wire"
)

// Lookup asks for a descriptor.
//
//	u8 flags | flags&2: u64 digest | wire.Get
type Lookup struct {
	Whole bool
	// Digest, if not 0, makes it an agreed request. It needs protocol 1.
	Digest uint64
	wire.Get
}

const (
	lookupWhole = 1 << iota
	lookupAgreed
)

// Append encodes l.
func (l *Lookup) Append(b []byte) []byte {
	b = append(b, Flag(l.Whole)*lookupWhole|Flag(l.Digest != 0)*lookupAgreed)
	if l.Digest != 0 {
		b = AppendNumbers(b, l.Digest)
	}
	return l.Get.Append(b)
}

// Parse decodes l.
func (l *Lookup) Parse(payload []byte) error {
	s := cryptobyte.String(payload)
	var flags uint8
	l.Digest = 0
	if !s.ReadUint8(&flags) || (flags&lookupAgreed != 0 && !s.ReadUint64(&l.Digest)) {
		return malformed("Lookup")
	}
	l.Whole = flags&lookupWhole != 0
	return l.Get.Parse(s)
}

// Found answers a Lookup.
//
//	u8 dirty | descriptor
type Found struct {
	Dirty bool
	wire.Descriptor
}

// Append encodes f.
func (f *Found) Append(b []byte) []byte { return f.Descriptor.Append(append(b, Flag(f.Dirty))) }

// Parse decodes f.
func (f *Found) Parse(payload []byte) error {
	if len(payload) == 0 {
		return malformed("Lookup reply")
	}
	f.Dirty = payload[0] != 0
	return f.Descriptor.Parse(payload[1:])
}

// Replicate is a write that its leader has ordered.
//
//	u8 mode | mode&0x80: write ID | u64 version | str key | descriptor, or nothing for a delete
type Replicate struct {
	Mode       wire.WriteMode
	ID         wire.WriteID // needs protocol 1
	Version    uint64
	Key        []byte
	Descriptor *wire.Descriptor
}

const replicateHasID = 0x80

// Append encodes r.
func (r *Replicate) Append(b []byte) []byte {
	if r.ID.Nonce == 0 {
		b = append(b, uint8(r.Mode))
	} else {
		b = appendWriteID(append(b, uint8(r.Mode)|replicateHasID), r.ID)
	}
	b = appendStr(binary.BigEndian.AppendUint64(b, r.Version), r.Key)
	return appendOptional(b, r.Descriptor)
}

// Parse decodes r, and its descriptor into d.
func (r *Replicate) Parse(payload []byte, d *wire.Descriptor) (err error) {
	s := cryptobyte.String(payload)
	var first uint8
	r.ID = wire.WriteID{}
	if !s.ReadUint8(&first) || (first&replicateHasID != 0 && !readWriteID(&s, &r.ID)) {
		return malformed("Replicate")
	}
	r.Mode = wire.WriteMode(first &^ replicateHasID)
	if r.Mode > wire.WriteThrough || !s.ReadUint64(&r.Version) || r.Version == 0 || !readKey(&s, &r.Key) {
		return malformed("Replicate")
	}
	r.Descriptor, err = parseWhole(s, d)
	return err
}

// Op is what a Write does.
type Op uint8

// The operations that a key's leader carries out.
const (
	OpPut        Op = iota // or append, as Put.Extend says
	OpDelete               // Descriptor is nil
	OpRevalidate           // ask the origin about the key, unless that is fresh
	OpRefill               // read all of it from the origin, unless it is cached or has another alias than IfMatch's
	// Only a pool with an s3:// origin has these, and so no member of protocol 0 gets them.
	OpExpire // make it due for revalidation
	OpRenew  // put its revalidation off, if IfMatch has the descriptor's own version
)

// Write is a write on its way to its key's leader. Its chunks are in place.
//
//	u8 op | op&0x80: u64 offset, u64 length | op&0x40: u64 milliseconds waited | wire.Put, whose data is the descriptor if there is one
type Write struct {
	Op Op
	// Read, in a write from an origin, is the range that a reader is waiting for. The leader may
	// then answer while the bytes are still arriving. Without it, the leader answers only when no
	// download is left running. It needs protocol 1.
	Read *wire.Range
	// Waited is how long that reader has queued at the sender. It needs protocol 1.
	Waited time.Duration
	wire.Put
	Descriptor *wire.Descriptor
}

const (
	writeHasRead   = 0x80
	writeHasWaited = 0x40
	writeOpMask    = 0x3F
)

// Append encodes w.
func (w *Write) Append(b []byte) []byte {
	put := w.Put
	put.Data = nil
	waited := uint64(w.Waited.Milliseconds())
	b = append(b, uint8(w.Op)|Flag(w.Read != nil)*writeHasRead|Flag(waited > 0)*writeHasWaited)
	if w.Read != nil {
		b = AppendNumbers(b, w.Read.Offset, w.Read.Length)
	}
	if waited > 0 {
		b = AppendNumbers(b, waited)
	}
	return appendOptional(put.Append(b), w.Descriptor)
}

// Parse decodes w, and its descriptor into d.
func (w *Write) Parse(payload []byte, d *wire.Descriptor) (err error) {
	if len(payload) == 0 || Op(payload[0]&writeOpMask) > OpRenew {
		return malformed("Forward")
	}
	rest := payload[1:]
	w.Op, w.Read, w.Waited = Op(payload[0]&writeOpMask), nil, 0
	if payload[0]&writeHasRead != 0 {
		w.Read = new(wire.Range)
		rest, err = ParseNumbers(rest, &w.Read.Offset, &w.Read.Length)
		if err != nil {
			return err
		}
	}
	if payload[0]&writeHasWaited != 0 {
		var waited uint64
		rest, err = ParseNumbers(rest, &waited)
		if err != nil {
			return err
		}
		w.Waited = time.Duration(min(waited, math.MaxUint32)) * time.Millisecond
	}
	if err := w.Put.Parse(rest); err != nil {
		return err
	}
	w.Descriptor, err = parseWhole(w.Data, d)
	if err == nil && (w.Op == OpPut) != (w.Descriptor != nil) {
		return malformed("Forward: only a put has a descriptor")
	}
	return err
}

// FromOrigin reports whether w has the leader consult an origin, or says when it is to do so next.
func (w *Write) FromOrigin() bool { return w.Op >= OpRevalidate }

// Written answers a Write.
//
//	u64 version | u64 size | u64 existed
type Written struct {
	Version, Size uint64
	Existed       bool
}

// Append encodes w.
func (w Written) Append(b []byte) []byte {
	return AppendNumbers(b, w.Version, w.Size, uint64(Flag(w.Existed)))
}

// Parse decodes w.
func (w *Written) Parse(payload []byte) error {
	var existed uint64
	_, err := ParseNumbers(payload, &w.Version, &w.Size, &existed)
	w.Existed = existed != 0
	return err
}

// Fill names one chunk of one version of an object at an origin.
//
//	u64 size | u32 index | ID, zero if unknown | str key | str validator
type Fill struct {
	Size      uint64 // of the object
	Index     uint32
	ID        wire.ChunkID
	Key       []byte
	Validator []byte
}

// Append encodes f.
func (f *Fill) Append(b []byte) []byte {
	b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(b, f.Size), f.Index)
	return appendStr(appendStr(append(b, f.ID[:]...), f.Key), f.Validator)
}

// Parse decodes f.
func (f *Fill) Parse(payload []byte) error {
	s := cryptobyte.String(payload)
	if !s.ReadUint64(&f.Size) || !s.ReadUint32(&f.Index) || !s.CopyBytes(f.ID[:]) || !readKey(&s, &f.Key) || !readStr(&s, &f.Validator) ||
		f.Size > wire.MaxValue || int(f.Index) >= wire.Chunks(f.Size) {
		return malformed("Fill")
	}
	return nil
}
