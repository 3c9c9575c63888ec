// Package cpucache asks the processor to load memory that will be needed soon.
//
// Finding an entry in a large table takes several cache misses, each of which depends on
// the one before. The store's tables therefore take a batch of keys through their lookups a
// step at a time, and prefetch what the next step will read. The misses of all the keys then
// overlap. A plain read would not do as well, since the processor waits for it to finish.
package cpucache

import "unsafe"

// LineSize is how many bytes one Prefetch loads, on most processors.
const LineSize = 64

// Prefetch starts to load the cache line in which *p begins. It does not wait.
func Prefetch[T any](p *T) { prefetch(unsafe.Pointer(p)) }
