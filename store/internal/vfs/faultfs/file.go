package faultfs

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"syscall"
	"unsafe"

	"github.com/ncw/directio"

	"github.com/elcache/elcache/store/internal/vfs"
)

type file struct {
	fs     *FS
	node   *node
	name   string
	mode   vfs.Mode
	closed bool
}

// check refuses what the strictest real disk would.
func (f *file) check(needs vfs.Mode, bufs [][]byte, offset int64) error {
	if f.closed {
		return fs.ErrClosed
	}
	if needs == vfs.Write && f.mode&(vfs.Write|vfs.Create) == 0 {
		return syscall.EBADF
	}
	if f.mode&vfs.Direct == 0 {
		return nil
	}
	for _, b := range bufs {
		address := uintptr(unsafe.Pointer(unsafe.SliceData(b)))
		if offset%vfs.PageSize != 0 || len(b)%vfs.PageSize != 0 || address%max(directio.AlignSize, 1) != 0 {
			return syscall.EINVAL
		}
	}
	return nil
}

func (f *file) read(bufs [][]byte, offset int64) (n int, err error) {
	short := false
	err = f.fs.do("read", f.name, func() error {
		if err := f.check(vfs.Read, bufs, offset); err != nil {
			return err
		}
		rest := f.node.data[min(int(offset), len(f.node.data)):]
		for _, b := range bufs {
			got := copy(b, rest[n:])
			n, short = n+got, short || got < len(b)
		}
		return nil
	})
	if short {
		return n, io.EOF
	}
	return n, err
}

func (f *file) ReadAt(b []byte, offset int64) (int, error) { return f.read([][]byte{b}, offset) }

func (f *file) ReadV(bufs [][]byte, offset int64) error {
	_, err := f.read(bufs, offset)
	return err
}

func (f *file) WriteAt(b []byte, offset int64) (int, error) {
	if err := f.WriteV([][]byte{b}, offset); err != nil {
		return 0, err
	}
	return len(b), nil
}

func (f *file) WriteV(bufs [][]byte, offset int64) error {
	data := bytes.Join(bufs, nil)
	put := func(n int) error {
		if err := f.check(vfs.Write, bufs, offset); err != nil || n == 0 {
			return err
		}
		return f.fs.write(f.node, write{int(offset), data[:n]})
	}
	half := func() { _ = put(len(data) / 2 &^ (vfs.SectorSize - 1)) } // the caller gets the error that cut it short
	return f.fs.doOrDie("write", f.name, func() error {
		err := put(len(data))
		if errors.Is(err, syscall.ENOSPC) {
			half()
		}
		return err
	}, half)
}

func (f *file) Truncate(size int64) error {
	return f.fs.do("truncate", f.name, func() error {
		if err := f.check(vfs.Write, nil, 0); err != nil {
			return err
		}
		return f.fs.write(f.node, write{offset: int(size)})
	})
}

func (f *file) Sync() error {
	return f.fs.do("sync", f.name, func() error {
		f.node.sync()
		return f.check(vfs.Read, nil, 0)
	})
}

func (f *file) Stat() (info vfs.Info, err error) {
	err = f.fs.do("stat", f.name, func() error {
		info = f.node.info()
		return f.check(vfs.Read, nil, 0)
	})
	return info, err
}

func (f *file) Lock() error {
	return f.fs.do("lock", f.name, func() error {
		if h := f.node.holder; h != nil && h != f && !h.closed && !h.fs.dead {
			return vfs.ErrLocked
		}
		f.node.holder = f
		return nil
	})
}

func (f *file) Close() (err error) {
	f.fs.locked(func() { err, f.closed = f.check(vfs.Read, nil, 0), true })
	return err
}
