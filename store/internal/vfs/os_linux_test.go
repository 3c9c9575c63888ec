package vfs

import (
	"testing"

	"golang.org/x/sys/unix"
)

func TestFreeSpaceCountsInFragments(t *testing.T) {
	if got := blockUnit(&unix.Statfs_t{Bsize: 1 << 20, Frsize: 4096}); got != 4096 {
		t.Errorf("the unit is %d", got)
	}
	if got := blockUnit(&unix.Statfs_t{Bsize: 512}); got != 512 {
		t.Errorf("without Frsize, the unit is %d", got)
	}
}
