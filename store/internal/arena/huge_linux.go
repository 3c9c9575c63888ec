package arena

import "golang.org/x/sys/unix"

// preferHugePages saves page faults while the cache fills, and TLB misses on
// lookups afterwards.
func preferHugePages(mem []byte) {
	_ = unix.Madvise(mem, unix.MADV_HUGEPAGE) // only a hint: a kernel without huge pages refuses it
}
