package recordlog

import (
	"encoding/binary"
	"errors"
	"fmt"
	"path/filepath"
	"sort"
	"strconv"
	"strings"

	"github.com/elcache/elcache/store/internal/vfs"
)

// A position counts the bytes of records since the log began. A region is the
// file of the records from one position on, and ends where the next begins:
//
//	"ELCR" | u16 format | u16 0 | u64 first position | records | footer, once sealed
const (
	regionMagic  = "ELCR\x00\x01\x00\x00"
	regionHeader = 16

	// regionOverhead is charged for each region. It covers the header, the footer's
	// trailer, rounding to a page, a block of filesystem metadata and the directory entry.
	regionOverhead = 2 * vfs.PageSize

	// minOpenRegions is what a smaller Config.OpenRegions is raised to.
	minOpenRegions = 32
)

// region is one file of the log. Its fields are guarded by Log.mu.
type region struct {
	start, end int64
	cost       int64 // taken from the disk budget
	footerDone bool  // it has a footer, or is too damaged to get one
	removed    bool

	file  vfs.File // nil while closed
	users int      // pins on file
}

func (r *region) offset(pos int64) int64 { return regionHeader + pos - r.start }

func encodeRegionHeader(start int64) []byte {
	return binary.BigEndian.AppendUint64([]byte(regionMagic), uint64(start))
}

func (c *Config) maxOpen() int { return max(c.OpenRegions, minOpenRegions) }

func (c *Config) headPath() string { return filepath.Join(c.Dir, fmt.Sprintf("%016x.head", c.Tag)) }

func (c *Config) regionPath(start int64) string {
	return filepath.Join(c.Dir, fmt.Sprintf("%016x-%016x.log", c.Tag, start))
}

// File is a file of some log.
type File struct {
	Name  string
	Tag   uint64
	Head  bool
	start int64
}

// List returns the files of all logs in dir, each log's regions in order. It
// leaves out whatever else is there.
func List(fsys vfs.FS, dir string) ([]File, error) {
	names, err := fsys.List(dir)
	if err != nil {
		return nil, err
	}
	var files []File
	for _, name := range names {
		stem, _, _ := strings.Cut(name, ".")
		tag, start, isRegion := strings.Cut(stem, "-")
		f, c := File{Name: filepath.Join(dir, name), Head: !isRegion}, Config{Dir: dir}
		// Parse errors need no check: such a name differs from the one rebuilt below.
		f.Tag, _ = strconv.ParseUint(tag, 16, 64)
		first, _ := strconv.ParseUint(start, 16, 62)
		c.Tag, f.start = f.Tag, int64(first)
		if f.Name != c.headPath() && f.Name != c.regionPath(f.start) {
			continue
		}
		info, err := fsys.Stat(f.Name)
		if err != nil && !vfs.IsMissing(err) {
			return nil, err
		}
		if info.Regular {
			files = append(files, f)
		}
	}
	return files, nil
}

// Erase durably removes the files in dir of the logs whose tags are chosen.
func Erase(fsys vfs.FS, dir string, chosen func(tag uint64) bool) error {
	files, err := List(fsys, dir)
	if err != nil {
		return err
	}
	for _, f := range files {
		if !chosen(f.Tag) {
			continue
		}
		if err := vfs.Discard(fsys, f.Name); err != nil {
			return err
		}
	}
	return fsys.SyncDir(dir)
}

// regionAt returns the region that holds pos, or nil. The caller holds mu.
func (l *Log) regionAt(pos int64) *region {
	i := sort.Search(len(l.regions), func(i int) bool { return l.regions[i].end > pos })
	if i == len(l.regions) || l.regions[i].start > pos {
		return nil
	}
	return l.regions[i]
}

// pinFile returns r's file, which it opens if need be, and keeps it open until unpinFile.
func (l *Log) pinFile(r *region) (vfs.File, error) {
	l.mu.Lock()
	f := r.file
	r.users++
	l.mu.Unlock()
	if f != nil {
		return f, nil
	}
	f, err := l.FS.Open(l.regionPath(r.start), vfs.Write|vfs.Random)
	if err != nil {
		return nil, errors.Join(err, l.unpinFile(r))
	}
	l.mu.Lock()
	first := r.file
	if first == nil {
		r.file, l.open = f, append(l.open, r)
	}
	l.mu.Unlock()
	if first == nil {
		return f, nil
	}
	if err := f.Close(); err != nil {
		return nil, errors.Join(err, l.unpinFile(r))
	}
	return first, nil
}

func (l *Log) unpinFile(r *region) error {
	l.mu.Lock()
	r.users--
	surplus := r.removed || len(l.open) > l.maxOpen()
	l.mu.Unlock()
	if surplus {
		return l.closeIdle(l.maxOpen())
	}
	return nil
}

// closeIdle closes the unpinned files of removed regions. If more than keep files are open,
// it also closes the unpinned ones that were opened first.
func (l *Log) closeIdle(keep int) (err error) {
	var idle []vfs.File
	l.mu.Lock()
	surplus, kept := len(l.open)-keep, l.open[:0]
	for _, r := range l.open {
		if r.users == 0 && (r.removed || (len(idle) < surplus && r != l.active)) {
			idle, r.file = append(idle, r.file), nil
		} else {
			kept = append(kept, r)
		}
	}
	l.open = kept
	l.mu.Unlock()
	for _, f := range idle {
		err = errors.Join(err, f.Close())
	}
	return err
}

// withFile calls op with r's file.
func (l *Log) withFile(r *region, op func(vfs.File) error) error {
	f, err := l.pinFile(r)
	if err != nil {
		return err
	}
	return errors.Join(op(f), l.unpinFile(r))
}
