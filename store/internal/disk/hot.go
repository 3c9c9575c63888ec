package disk

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"path/filepath"

	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

// A space's hot file lists what memory held of it at a clean stop, warmest first:
//
//	"ELCH" | u32 CRC-32 of the rest | entries
//	entry: u8 0 | u64 hash of a key,  or  u8 1 | chunk ID | u64 a bit for each block | u32 pool
//
// Close writes it last, into the headroom that the log keeps for its copies, and Open
// removes it before it writes anything. So it needs no budget of its own. It is never
// synced.

const (
	hotMagic  = "ELCH"
	hotHeader = 8

	hotRecordBytes = 1 + 8
	hotChunkBytes  = 1 + wire.IDSize + 8 + 4

	// maxHotBytes bounds the lists of all spaces together.
	maxHotBytes = 8 << 20
)

// Hot names a record by its Hash, or if Blocks is not 0, some blocks of a chunk.
type Hot struct {
	Hash   uint64
	ID     wire.ChunkID
	Blocks uint64
	Pool   uint32 // tells the store whose memory had the chunk
}

// HotList is encoded Hot entries.
type HotList []byte

// Add returns l with one more entry.
func (l HotList) Add(h Hot) HotList {
	if h.Blocks == 0 {
		return binary.BigEndian.AppendUint64(append(l, 0), h.Hash)
	}
	l = binary.BigEndian.AppendUint64(append(append(l, 1), h.ID[:]...), h.Blocks)
	return binary.BigEndian.AppendUint32(l, h.Pool)
}

// Next splits off the first entry. A list may be cut at any byte; ok is false for an entry
// that is incomplete.
func (l HotList) Next() (h Hot, rest HotList, ok bool) {
	switch {
	case len(l) >= hotRecordBytes && l[0] == 0:
		return Hot{Hash: binary.BigEndian.Uint64(l[1:])}, l[hotRecordBytes:], true
	case len(l) >= hotChunkBytes && l[0] == 1:
		h = Hot{ID: wire.ChunkID(l[1:]), Blocks: binary.BigEndian.Uint64(l[1+wire.IDSize:]), Pool: binary.BigEndian.Uint32(l[hotChunkBytes-4:])}
		return h, l[hotChunkBytes:], true
	}
	return h, nil, false
}

// HotBytes returns how long the space's HotList may be.
func (s *Space) HotBytes() int {
	return min(int(s.log.RegionSize), maxHotBytes/len(s.tier.spaces))
}

func (o *Options) hotPath(so SpaceOptions) string {
	return filepath.Join(o.path(logsName), fmt.Sprintf("%016x.hot", so.tag()))
}

// SetHot gives the list that Close is to save.
func (s *Space) SetHot(l HotList) { s.hot = l }

// TakeHot returns, once, the list that the last run saved.
func (s *Space) TakeHot() (l HotList) {
	l, s.hot = s.hot, nil
	return l
}

func (s *Space) saveHot(ctx context.Context) error {
	o := &s.tier.opts
	free := s.account.Disk.Limit() - s.account.Disk.Used() - vfs.PageSize - hotHeader
	list := s.hot[:max(min(int64(len(s.hot)), int64(s.HotBytes()), free), 0)]
	if len(list) == 0 {
		return nil
	}
	data := append(binary.BigEndian.AppendUint32([]byte(hotMagic), crc32.ChecksumIEEE(list)), list...)
	return s.do(ctx, func() error {
		s.account.BytesWritten.Add(uint64(len(data)))
		return vfs.With(o.FS, o.hotPath(o.Spaces[s.number]), vfs.Create, func(f vfs.File) error {
			_, err := f.WriteAt(data, 0)
			return err
		})
	})
}

// takeHotFiles reads and removes the hot files, and returns their lists by space.
func (t *Tier) takeHotFiles() ([]HotList, error) {
	o := &t.opts
	names, err := o.FS.List(o.path(logsName))
	if err != nil {
		return nil, err
	}
	lists := make([]HotList, len(o.Spaces))
	for _, name := range names {
		path := filepath.Join(o.path(logsName), name)
		if filepath.Ext(path) != ".hot" {
			continue
		}
		for i, so := range o.Spaces {
			if path == o.hotPath(so) {
				lists[i] = o.readHot(path)
			}
		}
		if err := vfs.Discard(o.FS, path); err != nil {
			return nil, err
		}
	}
	return lists, nil
}

func (o *Options) readHot(path string) HotList {
	data, err := vfs.ReadFile(o.FS, path, hotHeader+maxHotBytes)
	if err == nil && (len(data) < hotHeader || string(data[:4]) != hotMagic || binary.BigEndian.Uint32(data[4:]) != crc32.ChecksumIEEE(data[hotHeader:])) {
		err = errors.New("it is damaged")
	}
	if err != nil {
		o.Logger.Info("memory starts empty, as the list of what it held cannot be used", "file", path, "error", err)
		return nil
	}
	return data[hotHeader:]
}
