package vfs

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/ncw/directio"
	"golang.org/x/sys/unix"

	"github.com/elcache/elcache/store/internal/uring"
)

// OS is the filesystem of the operating system.
type OS struct {
	// Ring, if not nil, makes the reads of files that are opened with Direct or Random.
	Ring *uring.Ring
}

// Open implements FS.
func (o OS) Open(name string, mode Mode) (File, error) {
	flag, open := os.O_RDONLY, os.OpenFile
	if mode&(Write|Create) != 0 {
		flag = os.O_RDWR
	}
	if mode&Create != 0 {
		flag |= os.O_CREATE
	}
	if mode&Direct != 0 {
		open = directio.OpenFile
	}
	f, err := open(name, flag, 0o600)
	if err != nil {
		return nil, err
	}
	file := &osFile{File: f, fd: int(f.Fd()), direct: mode&Direct != 0}
	if mode&(Direct|Random) != 0 {
		file.ring = o.Ring
	}
	if mode&Random != 0 {
		adviseRandom(file.fd)
	}
	return file, nil
}

// Mkdir implements FS.
func (OS) Mkdir(name string) error { return os.MkdirAll(name, 0o700) }

// Remove implements FS.
func (OS) Remove(name string) error { return os.Remove(name) }

// Rename implements FS.
func (OS) Rename(from, to string) error { return os.Rename(from, to) }

// Link implements FS.
func (OS) Link(from, to string) error { return os.Link(from, to) }

// List implements FS.
func (OS) List(dir string) ([]string, error) {
	f, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	names, err := f.Readdirnames(0)
	slices.Sort(names)
	return names, errors.Join(err, f.Close())
}

// Stat implements FS.
func (OS) Stat(name string) (Info, error) { return describe(os.Stat(name)) }

// SetModTime implements FS.
func (OS) SetModTime(name string, unixNano int64) error {
	return os.Chtimes(name, time.Time{}, time.Unix(0, unixNano))
}

// SyncDir implements FS.
func (OS) SyncDir(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	err = f.Sync()
	if errors.Is(err, unix.EINVAL) { // some network filesystems have nothing to sync
		err = nil
	}
	return errors.Join(err, f.Close())
}

// Free implements FS.
func (OS) Free(dir string) (int64, error) {
	var s unix.Statfs_t
	if err := unix.Statfs(dir, &s); err != nil {
		return 0, &fs.PathError{Op: "statfs", Path: dir, Err: err}
	}
	if s.Blocks == 0 { // ramfs and some FUSE filesystems give no size
		return 1 << 60, nil
	}
	return int64(s.Bavail * blockUnit(&s)), nil
}

func describe(info fs.FileInfo, err error) (Info, error) {
	if err != nil {
		return Info{}, err
	}
	s := info.Sys().(*syscall.Stat_t)
	return Info{
		ID:      ID{Device: uint64(s.Dev), Inode: s.Ino}, //nolint:unconvert // Dev is an int32 on darwin
		Size:    info.Size(),
		Used:    s.Blocks * 512,
		ModTime: info.ModTime().UnixNano(),
		Links:   int(s.Nlink),
		Regular: info.Mode().IsRegular(),
		Dir:     info.IsDir(),
	}, nil
}

type osFile struct {
	*os.File
	fd     int
	direct bool
	ring   *uring.Ring // or nil
}

func (f *osFile) wrap(op string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: f.Name(), Err: err}
}

func (f *osFile) Stat() (Info, error) { return describe(f.File.Stat()) }

func (f *osFile) Lock() error {
	err := unix.Flock(f.fd, unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return ErrLocked
	}
	return f.wrap("lock", err)
}

func (f *osFile) ReadAt(p []byte, offset int64) (int, error) {
	return f.fill([][]byte{p}, offset)
}

func (f *osFile) ReadV(bufs [][]byte, offset int64) error {
	_, err := f.fill(bufs, offset)
	return err
}

// fill reads until bufs are full or the file ends.
func (f *osFile) fill(bufs [][]byte, offset int64) (total int, _ error) {
	for bufs = skip(bufs, 0); len(bufs) > 0; {
		n, err := f.readOnce(bufs, offset+int64(total))
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			return total, f.wrap("read", err)
		}
		bufs, total = skip(bufs, n), total+n
		// A direct read that ends off a page has met the end of the file, and cannot go on.
		if len(bufs) > 0 && (n == 0 || (f.direct && n%PageSize != 0)) {
			return total, io.EOF
		}
	}
	return total, nil
}

func (f *osFile) readOnce(bufs [][]byte, offset int64) (int, error) {
	if f.ring != nil {
		if n, err := f.ring.ReadV(f.fd, bufs, offset); !errors.Is(err, uring.ErrNotRead) {
			return n, err
		}
	}
	return unix.Preadv(f.fd, bufs, offset)
}

func (f *osFile) WriteV(bufs [][]byte, offset int64) error {
	for len(bufs) > 0 {
		n, err := unix.Pwritev(f.fd, bufs, offset)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if err != nil {
			return f.wrap("write", err)
		}
		bufs, offset = skip(bufs, n), offset+int64(n)
		if n == 0 && len(bufs) > 0 {
			return f.wrap("write", io.ErrShortWrite)
		}
	}
	return nil
}

// skip returns what follows the first n bytes of bufs, which it leaves alone.
func skip(bufs [][]byte, n int) [][]byte {
	for len(bufs) > 0 && n >= len(bufs[0]) {
		n, bufs = n-len(bufs[0]), bufs[1:]
	}
	if n > 0 {
		bufs = slices.Clone(bufs)
		bufs[0] = bufs[0][n:]
	}
	return bufs
}
