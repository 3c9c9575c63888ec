//go:build !linux

package arena

import "golang.org/x/sys/unix"

func useHugePages([]byte, bool) {}

func discard(mem []byte) error { return unix.Madvise(mem, unix.MADV_FREE) }
