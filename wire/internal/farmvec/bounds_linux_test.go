package farmvec

import (
	"errors"
	"os"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

// A read beyond either end of the block would fault.
func TestVectorCodeReadsOnlyTheBlock(t *testing.T) {
	page := os.Getpagesize()
	mapped, err := unix.Mmap(-1, 0, BlockSize+2*page, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		t.Fatal(err)
	}
	block := mapped[page:][:BlockSize]
	err = unix.Mprotect(block, unix.PROT_READ|unix.PROT_WRITE)
	if err == nil {
		copy(block, noise(BlockSize))
		wantAsFarm(t, slices.Repeat([][]byte{block}, MaxLanes))
	}
	if err := errors.Join(err, unix.Munmap(mapped)); err != nil {
		t.Fatal(err)
	}
}
