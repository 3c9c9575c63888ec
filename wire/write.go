package wire

import (
	"encoding/binary"
	"math"
)

// WriteMode says when a write reaches the disk.
type WriteMode uint8

// The write modes.
const (
	WriteDefault WriteMode = iota // the pool's
	WriteMemory                   // never
	WriteBack                     // within sync_delay
	WriteThrough                  // before the acknowledgement
)

const modeMask = 3

func (m WriteMode) String() string {
	return [...]string{"default", "memory", "back", "through"}[m&modeMask]
}

// ParseWriteMode returns the mode called memory, back or through.
func ParseWriteMode(name string) (WriteMode, error) {
	for m := WriteMemory; m <= WriteThrough; m++ {
		if name == m.String() {
			return m, nil
		}
	}
	return 0, Errorf(CodeBadRequest, "unknown write mode %q: use memory, back or through", name)
}

// TTLNever keeps a value from expiring whatever its pool's TTL is.
const TTLNever uint32 = math.MaxUint32

// Put is the payload of a Put or a Commit request.
//
//	u8 flags | u32 TTL | str key | str extras | data
//
// The data of a Commit is a Manifest.
type Put struct {
	Key  []byte
	Mode WriteMode
	// Extend appends the data to the value instead of replacing it.
	Extend bool
	TTL    uint32 // seconds; 0 is the pool's
	Extras
	Data []byte
}

const putExtend = 4

// Append encodes p. A sender may leave Data empty and write it afterwards.
func (p *Put) Append(b []byte) []byte {
	b = binary.BigEndian.AppendUint32(append(b, uint8(p.Mode)|bit(p.Extend, putExtend)), p.TTL)
	return append(p.append(appendStr(b, p.Key)), p.Data...)
}

// Parse decodes p from a payload, or from as much of one as reaches the data.
func (p *Put) Parse(payload []byte) error {
	c := cursor{rest: payload}
	flags := c.u8()
	p.Mode, p.Extend = WriteMode(flags&modeMask), flags&putExtend != 0
	p.TTL, p.Key = c.u32(), c.str()
	extras := c.str()
	p.Data = c.rest
	if err := c.check("Put"); err != nil {
		return err
	}
	if err := checkFlags("Put", flags, modeMask|putExtend); err != nil {
		return err
	}
	if err := CheckKey(p.Key); err != nil {
		return err
	}
	return p.parse(extras)
}

// Manifest is the data of a Commit: the chunks that make up a value.
//
//	u64 size | IDs
type Manifest struct {
	Size uint64
	IDs  IDs
}

// Append encodes m.
func (m Manifest) Append(b []byte) []byte {
	return append(binary.BigEndian.AppendUint64(b, m.Size), m.IDs...)
}

// Parse decodes m.
func (m *Manifest) Parse(data []byte) error {
	c := cursor{rest: data}
	m.Size, m.IDs = c.u64(), c.rest
	switch {
	case c.short:
		return malformed("Commit")
	case m.Size > MaxValue:
		return Errorf(CodeTooLarge, "value of %d bytes is over the limit of 1 TiB", m.Size)
	case len(m.IDs) != Chunks(m.Size)*IDSize:
		return Errorf(CodeBadRequest, "a value of %d bytes takes %d chunk IDs, but %d bytes of them came", m.Size, Chunks(m.Size), len(m.IDs))
	}
	return nil
}

// PutReply answers a Put or a Commit.
//
//	u64 version | after an append: u64 size
type PutReply struct {
	Version  uint64
	Extended bool
	Size     uint64 // sent only if Extended
}

// Append encodes r.
func (r PutReply) Append(b []byte) []byte {
	b = binary.BigEndian.AppendUint64(b, r.Version)
	if r.Extended {
		b = binary.BigEndian.AppendUint64(b, r.Size)
	}
	return b
}

// Parse decodes r.
func (r *PutReply) Parse(payload []byte) error {
	c := cursor{rest: payload}
	*r = PutReply{Version: c.u64()}
	if len(c.rest) > 0 {
		r.Extended, r.Size = true, c.u64()
	}
	return c.check("Put reply")
}

// Delete is the payload of a Delete request. Its reply is one byte: 1 if the
// value existed, else 0.
//
//	u8 flags | str key | flags&8: str extras
type Delete struct {
	Key  []byte
	Mode WriteMode
	// MemoryOnly moves the value out of memory and keeps it on disk.
	MemoryOnly bool
	Extras
}

const (
	deleteMemoryOnly = 4
	deleteExtras     = 8
)

// Append encodes d.
func (d *Delete) Append(b []byte) []byte {
	extras := d.Conditional() || d.Incarnation != 0 || d.WriteID.Nonce != 0
	b = appendStr(append(b, uint8(d.Mode)|bit(d.MemoryOnly, deleteMemoryOnly)|bit(extras, deleteExtras)), d.Key)
	if extras {
		b = d.append(b)
	}
	return b
}

// Parse decodes d.
func (d *Delete) Parse(payload []byte) error {
	c := cursor{rest: payload}
	flags := c.u8()
	d.Mode, d.MemoryOnly, d.Key = WriteMode(flags&modeMask), flags&deleteMemoryOnly != 0, c.str()
	var extras []byte
	if flags&deleteExtras != 0 {
		extras = c.str()
	}
	if err := c.end("Delete"); err != nil {
		return err
	}
	if err := checkFlags("Delete", flags, modeMask|deleteMemoryOnly|deleteExtras); err != nil {
		return err
	}
	if err := CheckKey(d.Key); err != nil {
		return err
	}
	return d.parse(extras)
}
