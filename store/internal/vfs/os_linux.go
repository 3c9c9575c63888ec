package vfs

import (
	"errors"

	"golang.org/x/sys/unix"
)

func adviseRandom(fd int) {
	_ = unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM) // only a hint
}

func (f *osFile) Sync() error {
	for {
		if err := unix.Fdatasync(f.fd); !errors.Is(err, unix.EINTR) {
			return f.wrap("sync", err)
		}
	}
}
