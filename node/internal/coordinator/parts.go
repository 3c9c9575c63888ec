package coordinator

import (
	"context"
	"encoding/binary"
	"io"
	"maps"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// MaxPartSize keeps a part's entry within a tail.
const MaxPartSize = 5 << 30

// Part is one entry of an upload's log.
//
//	u16 number | u64 size | u64 Unix milliseconds | u8 shared |
//	u8 length, ETag | u8 length, checksum | an ID for each chunk of size
type Part struct {
	Number   uint16
	Size     uint64
	Modified time.Time
	// Shared says that the chunks came from Share, so that a value is using them.
	Shared bool
	// ETag and Checksum are the caller's own, of at most 255 bytes.
	ETag     string
	Checksum []byte

	ids wire.IDs
}

func (p *Part) append(b []byte) []byte {
	b = binary.BigEndian.AppendUint16(b, p.Number)
	b = append(peer.AppendNumbers(b, p.Size, uint64(p.Modified.UnixMilli())), peer.Flag(p.Shared))
	b = append(append(b, uint8(len(p.ETag))), p.ETag...)
	b = append(append(b, uint8(len(p.Checksum))), p.Checksum...)
	return append(b, p.ids...)
}

func (p *Part) read(s *cryptobyte.String) bool {
	var modified uint64
	var shared uint8
	var etag, checksum cryptobyte.String
	ok := s.ReadUint16(&p.Number) && s.ReadUint64(&p.Size) && s.ReadUint64(&modified) && s.ReadUint8(&shared) &&
		s.ReadUint8LengthPrefixed(&etag) && s.ReadUint8LengthPrefixed(&checksum) &&
		p.Size <= MaxPartSize && s.ReadBytes((*[]byte)(&p.ids), wire.Chunks(p.Size)*wire.IDSize)
	p.Modified, p.Shared, p.ETag, p.Checksum = time.UnixMilli(int64(modified)), shared != 0, string(etag), checksum
	return ok
}

// parseLog returns the last entry for each number, in the order of the numbers.
func parseLog(log cryptobyte.String) ([]Part, error) {
	latest := map[uint16]Part{}
	for !log.Empty() {
		var p Part
		if !p.read(&log) {
			return nil, wire.Errorf(wire.CodeInternal, "the upload's list of parts is malformed")
		}
		latest[p.Number] = p
	}
	return slices.SortedFunc(maps.Values(latest), func(a, b Part) int { return int(a.Number) - int(b.Number) }), nil
}

func idsOf(parts []Part) (ids wire.IDs) {
	for _, p := range parts {
		ids = append(ids, p.ids...)
	}
	return ids
}

// Cost returns the heap to reserve for Parts and all that is done with its result: the log,
// its entries, and the value's descriptor with its copies.
func (m *Multipart) Cost() int { return 8*int(m.logSize) + 2*wire.BlockSize }

// Parts returns the parts that the upload had when it was opened, in order.
func (m *Multipart) Parts(ctx context.Context) ([]Part, error) {
	if m.logSize == 0 {
		return nil, nil
	}
	// The log only grows, so any later version starts with the same bytes. While a part is being
	// added, another owner may still have the version before, with all that has been acknowledged.
	span := wire.Range{Length: m.logSize}
	v, err := m.c.get(ctx, m.log, &wire.Get{Range: span}, &span, store.Entry{}, func(d *wire.Descriptor) (wire.Range, Want) {
		if d.Flags&flagCompleted != 0 || d.Size == 0 {
			return span, WantDescriptor
		}
		return span, WantBytes
	})
	if err != nil {
		return nil, noUpload(err)
	}
	defer v.Release()
	if v.Descriptor().Flags&flagCompleted != 0 {
		return nil, ErrNoUpload
	}
	log := make([]byte, min(m.logSize, v.Descriptor().Size))
	if _, err := io.ReadFull(v.Stream(ctx), log); err != nil {
		return nil, noUpload(err)
	}
	return parseLog(log)
}
