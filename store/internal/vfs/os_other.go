//go:build !linux

package vfs

import "golang.org/x/sys/unix"

func adviseRandom(int) {}

func blockUnit(s *unix.Statfs_t) uint64 { return uint64(s.Bsize) }
