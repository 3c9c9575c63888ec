package arena

import "golang.org/x/sys/unix"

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
	// This splits the huge pages that mem is a part of, which would otherwise stay
	// charged to the cgroup. Old kernels refuse it, and split them under pressure.
	_ = unix.Madvise(mem, unix.MADV_COLD)
	return unix.Madvise(mem, unix.MADV_DONTNEED)
}
