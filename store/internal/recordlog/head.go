package recordlog

import (
	"encoding/binary"

	"github.com/elcache/elcache/store/internal/vfs"
)

// The head file says which part of the log must be there. It holds two copies,
// a sector each, of:
//
//	"ELCH" | u16 format | u16 0 | u64 serial | u64 salt | u64 floor |
//	u64 synced | u64 highest version | u32 CRC-32C of all before
//
// The valid copy with the higher serial counts.
const (
	headMagic = "ELCH\x00\x01\x00\x00"
	headSum   = len(headMagic) + 40
	headSize  = 2 * vfs.SectorSize

	maxPosition = 1 << 62
)

type head struct {
	serial     uint64
	salt       salt
	floor      int64 // records before it are void
	synced     int64 // a defect before it is damage, and one after it is a torn write
	maxVersion uint64
}

func (h head) encode() []byte {
	b := append(make([]byte, 0, headSize), headMagic...)
	for _, field := range []uint64{h.serial, uint64(h.salt), uint64(h.floor), uint64(h.synced), h.maxVersion} {
		b = binary.BigEndian.AppendUint64(b, field)
	}
	b = binary.BigEndian.AppendUint32(b, checksum(0, b))[:headSize]
	copy(b[vfs.SectorSize:], b[:vfs.SectorSize])
	return b
}

// parseHead returns the newest valid copy in a head file, and how many are valid.
func parseHead(file []byte) (best head, copies int) {
	for at := 0; at < headSize && at+headSum+4 <= len(file); at += vfs.SectorSize {
		b := file[at:]
		field := func(i int) uint64 { return binary.BigEndian.Uint64(b[len(headMagic)+8*i:]) }
		if string(b[:len(headMagic)]) != headMagic || binary.BigEndian.Uint32(b[headSum:]) != checksum(0, b[:headSum]) ||
			field(2) > field(3) || field(3) > maxPosition {
			continue
		}
		copies++
		if field(0) >= best.serial {
			best = head{field(0), salt(field(1)), int64(field(2)), int64(field(3)), field(4)}
		}
	}
	return best, copies
}

// writeHead writes h to the head file, and syncs it if durable is set. The caller holds
// syncMu.
func (l *Log) writeHead(h head, durable bool) error {
	l.head.serial++
	h.serial = l.head.serial
	if _, err := l.headFile.WriteAt(h.encode(), 0); err != nil {
		return err
	}
	l.Account.BytesWritten.Add(headSize)
	if durable {
		if err := l.headFile.Sync(); err != nil {
			return err
		}
	}
	l.head = h
	return nil
}
