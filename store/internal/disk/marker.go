package disk

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"path/filepath"
	"sync/atomic"
	"syscall"

	"github.com/ncw/directio"

	"github.com/elcache/elcache/store/internal/recordlog"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

const (
	markerName  = "elcache.lock"
	reserveName = "elcache.reserve"
	logsName    = "descriptors"
	chunksName  = "chunks"
	stateName   = "state"
)

// The marker file is the directory's lock and identity. It is one page, written whole at
// first, so that setting the void mark later needs no room on the disk.
//
//	0     "ELCD" | u16 format | u8 chunk hash | u16 length | cluster name |
//	      u32 CRC-32C of all before, as it was in format 1 |
//	      in format 2: u32 CRC-32C of the same as it is now
//	2048  u64 fingerprint of the routing that all records follow, or 0
//	2056  u64 when that last changed with chunks present, in Unix nanoseconds, or 0
//	2560  "TRUSTED\n"; anything else is the void mark, which voids logs and state files
const (
	markerMagic    = "ELCD"
	nameOffset     = 9
	maxClusterName = 1024
	routingOffset  = 2048
	changedOffset  = 2056
	markOffset     = 2560

	markTrusted = "TRUSTED\n"
	markVoid    = "discard\n"

	reserveMagic = "ELCF\x00\x01"
)

func checksum(b []byte) uint32 { return crc32.Checksum(b, crc32.MakeTable(crc32.Castagnoli)) }

type marker struct {
	valid   bool // the identity, up to the checksums, is intact
	format  uint16
	hash    wire.Hash
	cluster string
	routing uint64
	changed int64
	void    bool
}

// encodeIdentity gives the start of a marker, and then its checksum.
func encodeIdentity(format uint16, hash wire.Hash, cluster string) []byte {
	b := binary.BigEndian.AppendUint16([]byte(markerMagic), format)
	b = append(binary.BigEndian.AppendUint16(append(b, byte(hash)), uint16(len(cluster))), cluster...)
	return binary.BigEndian.AppendUint32(b, checksum(b))
}

// encodeMarker returns a new marker. It has the void mark set, because any logs that are
// found beside it are of unknown age.
func encodeMarker(hash wire.Hash, cluster string) []byte {
	b := make([]byte, vfs.PageSize)
	copy(b, encodeIdentity(firstFormat, hash, cluster))
	copy(b[markOffset:], markVoid)
	return b
}

func errFormat(format uint16) error {
	return fmt.Errorf("its format number, %d, is from a newer release or damaged; if no newer one has run here, remove %s to start without the stored values",
		format, markerName)
}

// parseMarker fails only for a format number that is newer or damaged. Any other damage
// gives a marker that is void and not valid.
func parseMarker(b []byte) (marker, error) {
	damaged := marker{void: true}
	if len(b) < nameOffset || string(b[:len(markerMagic)]) != markerMagic {
		return damaged, nil
	}
	format := binary.BigEndian.Uint16(b[len(markerMagic):])
	if format > newestFormat {
		return damaged, errFormat(format)
	}
	end := nameOffset + int(binary.BigEndian.Uint16(b[nameOffset-2:]))
	if len(b) < vfs.PageSize || end > nameOffset+maxClusterName || format < firstFormat {
		return damaged, nil
	}
	hash, cluster := wire.Hash(b[nameOffset-3]), string(b[nameOffset:end])
	if !bytes.HasSuffix(encodeIdentity(firstFormat, hash, cluster), b[end:end+4]) {
		return damaged, nil
	}
	if format > firstFormat && binary.BigEndian.Uint32(b[end+4:]) != checksum(b[:end]) {
		return damaged, errFormat(format)
	}
	return marker{
		valid: true, format: format, hash: hash, cluster: cluster,
		routing: binary.BigEndian.Uint64(b[routingOffset:]),
		changed: int64(binary.BigEndian.Uint64(b[changedOffset:])),
		void:    !bytes.HasPrefix(b[markOffset:], []byte(markTrusted)),
	}, nil
}

// lockedDir is a locked directory, and its marker as it was found.
type lockedDir struct {
	marker
	file vfs.File
	id   vfs.ID
	// upgraded says that the file has metadataFormat by now.
	upgraded atomic.Bool
}

// lockDir locks dir and reads its marker. It changes nothing, except that vfs.Create makes
// an empty marker file if there is none.
func lockDir(fsys vfs.FS, dir string, mode vfs.Mode) (*lockedDir, error) {
	f, err := fsys.Open(filepath.Join(dir, markerName), mode)
	if err != nil {
		return nil, err
	}
	h := &lockedDir{file: f}
	if err := h.load(); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return h, nil
}

func (h *lockedDir) load() error {
	if err := h.file.Lock(); errors.Is(err, vfs.ErrLocked) {
		return fmt.Errorf("it is in use, so stop its node or choose another: %w", err)
	} else if err != nil {
		return err
	}
	info, err := h.file.Stat()
	if err != nil {
		return err
	}
	data, err := vfs.ReadAll(h.file, vfs.PageSize)
	if err != nil {
		return err
	}
	h.id = info.ID
	h.marker, err = parseMarker(data)
	h.upgraded.Store(h.format >= metadataFormat)
	return err
}

// lockOrCreateDir locks the directory, and creates it and its marker if need be. It refuses
// a directory that has another cluster's name or another chunk hash.
func lockOrCreateDir(o *Options) (*lockedDir, error) {
	if err := o.FS.Mkdir(o.Dir); err != nil {
		return nil, err
	}
	h, err := lockDir(o.FS, o.Dir, vfs.Create)
	if err != nil {
		return nil, err
	}
	switch {
	case !h.valid:
		err = errors.Join(vfs.Replace(h.file, encodeMarker(o.Hash, o.Cluster)), syncAncestors(o.FS, o.Dir))
	case h.cluster != o.Cluster:
		err = fmt.Errorf("it belongs to cluster %q, not %q", h.cluster, o.Cluster)
	case h.hash != o.Hash:
		err = fmt.Errorf("its chunk hash is %v, not %v", h.hash, o.Hash)
	}
	if err != nil {
		return nil, errors.Join(err, h.file.Close())
	}
	return h, nil
}

// syncAncestors makes the path to dir durable. It stops at an ancestor that it may not
// open, since this process cannot have created anything there.
func syncAncestors(fsys vfs.FS, dir string) error {
	for parent := filepath.Dir(dir); parent != dir; dir, parent = parent, filepath.Dir(parent) {
		if err := fsys.SyncDir(parent); errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS) {
			break
		} else if err != nil {
			return err
		}
	}
	return nil
}

// put writes and syncs a part of the marker file.
func (h *lockedDir) put(b []byte, offset int64) error {
	if _, err := h.file.WriteAt(b, offset); err != nil {
		return err
	}
	return h.file.Sync()
}

func (o *Options) path(name string) string { return filepath.Join(o.Dir, name) }

func (o *Options) makeDirs() error {
	for _, name := range []string{logsName, chunksName, stateName} {
		if err := o.FS.Mkdir(o.path(name)); err != nil {
			return err
		}
	}
	return o.FS.SyncDir(o.Dir)
}

// writeReserve writes the reserve file, which is deleted when the volume fills so that
// invalidations can still be written. It reads a page back, and so also tests the disk.
func (o *Options) writeReserve(mode vfs.Mode) error {
	data := directio.AlignedBlock(int(o.reserveBytes()))
	copy(data, reserveMagic)
	return vfs.With(o.FS, o.path(reserveName), vfs.Create|mode, func(f vfs.File) error {
		if err := vfs.Replace(f, data); err != nil {
			return err
		}
		return f.ReadV([][]byte{data[:vfs.PageSize]}, 0)
	})
}

// MarkVoid is for a start with the disk tier off, whose writes would leave the records in
// dir stale. If dir belongs to this cluster and has records, MarkVoid sets the void mark.
// It returns vfs.ErrLocked if dir is in use, and creates nothing. A nil fsys means vfs.OS.
func MarkVoid(fsys vfs.FS, dir, cluster string) (did bool, err error) {
	if fsys == nil {
		fsys = vfs.OS{}
	}
	did, err = markIdleVoid(fsys, dir, cluster)
	if err != nil {
		return false, fmt.Errorf("disk directory %s: %w", dir, err)
	}
	return did, nil
}

func markIdleVoid(fsys vfs.FS, dir, cluster string) (did bool, err error) {
	h, err := lockDir(fsys, dir, vfs.Write)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer func() { err = errors.Join(err, h.file.Close()) }()
	files, err := recordlog.List(fsys, filepath.Join(dir, logsName))
	if h.void || h.cluster != cluster || errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	for _, f := range files {
		if !f.Head {
			return true, h.put([]byte(markVoid), markOffset)
		}
	}
	return false, err
}
