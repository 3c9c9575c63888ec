//go:build !(amd64 || arm64) || purego

package cpucache

import "unsafe"

func prefetch(unsafe.Pointer) {}
