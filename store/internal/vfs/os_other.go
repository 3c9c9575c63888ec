//go:build !linux

package vfs

func adviseRandom(int) {}
