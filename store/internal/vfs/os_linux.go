package vfs

import (
	"cmp"
	"errors"

	"golang.org/x/sys/unix"
)

func adviseRandom(fd int) {
	_ = unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM) // reads work without the advice
}

// blockUnit returns the size in which s counts blocks. Bsize is only the best size for
// a transfer, which is far larger on some network and FUSE filesystems.
func blockUnit(s *unix.Statfs_t) uint64 { return uint64(cmp.Or(s.Frsize, s.Bsize)) }

func (f *osFile) Sync() error {
	for {
		if err := unix.Fdatasync(f.fd); !errors.Is(err, unix.EINTR) {
			return f.wrap("sync", err)
		}
	}
}
