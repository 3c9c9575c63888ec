package arena

import (
	"bytes"
	"os"

	"golang.org/x/sys/unix"
)

// discardDetaches says that a write after discard goes to new memory.
const discardDetaches = true

func hasHugePages() bool {
	modes, err := os.ReadFile("/sys/kernel/mm/transparent_hugepage/enabled")
	return err == nil && !bytes.Contains(modes, []byte("[never]")) && os.Getpagesize() == 4<<10
}

// useHugePages saves page faults while the cache fills, and TLB misses on lookups
// afterwards. Turning it off leaves the huge pages that there are.
func useHugePages(mem []byte, on bool) {
	advice := unix.MADV_NOHUGEPAGE
	if on {
		advice = unix.MADV_HUGEPAGE
	}
	_ = unix.Madvise(mem, advice) // only a hint: a kernel without huge pages refuses it
}

func discard(mem []byte) error {
	if len(mem) < PageSize {
		// This splits the huge page that mem is a part of, which would otherwise stay
		// charged to the cgroup. Old kernels refuse it, and split it under pressure.
		_ = unix.Madvise(mem, unix.MADV_COLD)
	}
	return unix.Madvise(mem, unix.MADV_DONTNEED)
}
