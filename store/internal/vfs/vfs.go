// Package vfs is the only way in which the disk tier reaches files, so that a test can
// fail, stall or crash any step. OS is the real filesystem, and package faultfs is the one
// for tests. The functions IsFull, IsBusy, IsMissing and IsUnreadable class errors by what
// the caller should do next.
//
// No call keeps a caller's buffer after it has returned.
package vfs

import (
	"errors"
	"io"
	"io/fs"
	"syscall"
)

// PageSize is the alignment of Direct transfers, and the unit in which files
// take up room.
const PageSize = 4096

// SectorSize is the largest aligned write that a power cut does not tear.
const SectorSize = 512

// Mode says how a file is opened.
type Mode uint8

// Modes combine with |.
const (
	Read   Mode = 0
	Write  Mode = 1 << iota // as well as read
	Create                  // implies Write; a file that exists keeps its content
	Direct                  // bypass the page cache: buffers, offsets and lengths are aligned to PageSize
	Random                  // do not read ahead
)

// ErrLocked is what File.Lock returns while another holder has the lock.
var ErrLocked = errors.New("locked by another process")

// FS is a filesystem. Files are created with mode 0600, directories with 0700.
type FS interface {
	Open(name string, mode Mode) (File, error)
	// Mkdir makes a directory and its parents, where they are missing.
	Mkdir(name string) error
	// Remove removes a file or an empty directory.
	Remove(name string) error
	Rename(from, to string) error
	Link(from, to string) error
	// List returns the names in a directory, sorted.
	List(dir string) ([]string, error)
	Stat(name string) (Info, error)
	SetModTime(name string, unixNano int64) error
	// SyncDir makes the entries of a directory durable.
	SyncDir(dir string) error
	// Free returns how many more bytes fit on the volume of dir.
	Free(dir string) (int64, error)
}

// File is an open file. It is safe for concurrent use until it is closed.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	// ReadV fills bufs in one call. It returns io.EOF if the file ends first.
	ReadV(bufs [][]byte, offset int64) error
	// WriteV writes all of bufs, in one call if the system allows.
	WriteV(bufs [][]byte, offset int64) error
	Truncate(size int64) error
	// Sync makes the content and the length durable, but not the name.
	Sync() error
	Stat() (Info, error)
	// Lock takes an exclusive lock, which ends with Close or with the process.
	Lock() error
}

// Info describes a file or a directory.
type Info struct {
	ID      ID
	Size    int64
	Used    int64 // as du counts it
	ModTime int64 // Unix nanoseconds
	Links   int
	Regular bool
	Dir     bool
}

// ID tells files apart whatever their names.
type ID struct{ Device, Inode uint64 }

// RoundUp returns n raised to a multiple of PageSize.
func RoundUp(n int64) int64 { return (n + PageSize - 1) &^ (PageSize - 1) }

// IsFull reports whether err says that the volume or a quota is full.
func IsFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// IsBusy reports whether err is a passing shortage of file descriptors, which
// says nothing about the disk.
func IsBusy(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}

// IsMissing reports whether err says that a file is absent or too short.
func IsMissing(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, io.EOF)
}

// IsUnreadable reports whether err is the device's failure to give data back.
func IsUnreadable(err error) bool { return errors.Is(err, syscall.EIO) }

// With opens a file, calls use and closes the file.
func With(fsys FS, name string, mode Mode, use func(File) error) error {
	f, err := fsys.Open(name, mode)
	if err != nil {
		return err
	}
	err = use(f)
	if closeErr := f.Close(); err == nil {
		return closeErr
	}
	return err
}

// Discard removes a file, which may be absent already.
func Discard(fsys FS, name string) error {
	if err := fsys.Remove(name); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// ReadFile returns the content of a file, up to limit bytes.
func ReadFile(fsys FS, name string, limit int64) (data []byte, err error) {
	err = With(fsys, name, Read, func(f File) error {
		data, err = ReadAll(f, limit)
		return err
	})
	return data, err
}

// ReadAll returns the content of f, up to limit bytes.
func ReadAll(f File, limit int64) ([]byte, error) {
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	data := make([]byte, min(info.Size, limit))
	_, err = f.ReadAt(data, 0)
	return data, err
}

// Replace makes data the whole content of f, durably but not atomically.
func Replace(f File, data []byte) error {
	if _, err := f.WriteAt(data, 0); err != nil {
		return err
	}
	if err := f.Truncate(int64(len(data))); err != nil {
		return err
	}
	return f.Sync()
}
