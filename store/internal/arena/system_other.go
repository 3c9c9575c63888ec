//go:build !linux

package arena

import "golang.org/x/sys/unix"

// discardDetaches is false, for MADV_FREE may leave the memory in place.
const discardDetaches = false

func hasHugePages() bool { return false }

func useHugePages([]byte, bool) {}

func discard(mem []byte) error { return unix.Madvise(mem, unix.MADV_FREE) }
