package chunkdir

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

// A file is named xx/ID-SIZE, where xx is the ID's first byte, and -TAG follows
// unless the tag is 0. With the size in the name, a start reads no file. Until
// it is complete, a file has tempSuffix as well.
const (
	tempSuffix  = ".tmp"
	movedSuffix = ".moved" // for a file that was where a subdirectory must be
	subdirs     = 256
)

func subdirPath(root string, sub byte) string {
	return filepath.Join(root, hex.EncodeToString([]byte{sub}))
}

// File is a chunk's file.
type File struct {
	ID    wire.ChunkID
	Size  int
	Tag   uint64
	Stamp int64 // its modification time, which is the chunk's last use
	Used  int64 // as du counts it
	// Share is the file's part of the room that its directory takes beyond one page.
	Share int64
}

// Path returns the file's name under root.
func (f File) Path(root string) string {
	name := f.ID.String() + "-" + strconv.Itoa(f.Size)
	if f.Tag != 0 {
		name += fmt.Sprintf("-%016x", f.Tag)
	}
	return filepath.Join(subdirPath(root, f.ID[0]), name)
}

// parsePath accepts exactly what Path gives.
func parsePath(root, path string) (f File, ok bool) {
	id, rest, _ := strings.Cut(filepath.Base(path), "-")
	size, tag, _ := strings.Cut(rest, "-")
	// Parse errors need no check: such a name differs from the one rebuilt below.
	raw, _ := hex.DecodeString(id)
	copy(f.ID[:], raw)
	f.Size, _ = strconv.Atoi(size)
	f.Tag, _ = strconv.ParseUint(tag, 16, 64)
	return f, f.Size >= 1 && f.Size <= wire.ChunkSize && f.Path(root) == path
}

// Inventory is what is under a root, apart from files that are not ours.
type Inventory struct {
	Files []File   // complete ones, coldest first
	Short []string // of the wrong length
	Temps []string // left by a crash
	dirs  []string // subdirectories without a complete file
}

// List takes the inventory of root, and changes nothing.
func List(fsys vfs.FS, root string) (*Inventory, error) {
	names, err := fsys.List(root)
	if err != nil {
		return nil, err
	}
	inv := &Inventory{}
	for _, name := range names {
		if sub, err := hex.DecodeString(name); err != nil || len(sub) != 1 {
			continue
		}
		if err := inv.list(fsys, root, filepath.Join(root, name)); err != nil {
			return nil, err
		}
	}
	slices.SortFunc(inv.Files, func(a, b File) int { return cmp.Compare(a.Stamp, b.Stamp) })
	return inv, nil
}

func (inv *Inventory) list(fsys vfs.FS, root, dir string) error {
	dirInfo, err := fsys.Stat(dir)
	if vfs.IsMissing(err) {
		return nil
	} else if err != nil || !dirInfo.Dir {
		return err
	}
	names, err := fsys.List(dir)
	if err != nil {
		return err
	}
	first := len(inv.Files)
	for _, name := range names {
		path := filepath.Join(dir, name)
		stem, temp := strings.CutSuffix(path, tempSuffix)
		f, ok := parsePath(root, stem)
		if !ok {
			continue
		}
		switch info, err := fsys.Stat(path); {
		case err != nil && !vfs.IsMissing(err):
			return err
		case !info.Regular:
		case temp:
			inv.Temps = append(inv.Temps, path)
		case info.Size != fileSize(f.Size):
			inv.Short = append(inv.Short, path)
		default:
			f.Stamp, f.Used = info.ModTime, info.Used
			inv.Files = append(inv.Files, f)
		}
	}
	found := inv.Files[first:]
	for i := range found {
		found[i].Share = max(dirInfo.Used-vfs.PageSize, 0) / int64(len(found))
	}
	if len(found) == 0 {
		inv.dirs = append(inv.dirs, dir)
	}
	return nil
}

// RemoveUnusable removes the files that cannot be served, and empty directories.
func (inv *Inventory) RemoveUnusable(fsys vfs.FS) error {
	for _, path := range slices.Concat(inv.Temps, inv.Short) {
		if err := vfs.Discard(fsys, path); err != nil {
			return err
		}
	}
	for _, dir := range inv.dirs {
		if err := removeIfEmpty(fsys, dir); err != nil {
			return err
		}
	}
	return nil
}

func removeIfEmpty(fsys vfs.FS, dir string) error {
	if info, err := fsys.Stat(dir); err == nil && !info.Dir {
		return nil
	}
	if err := vfs.Discard(fsys, dir); !errors.Is(err, syscall.ENOTEMPTY) && !errors.Is(err, syscall.EEXIST) {
		return err
	}
	return nil
}
