package recordlog

import "github.com/elcache/elcache/store/internal/cpucache"

// maxPrefetch is the most hashes that are prefetched together.
const maxPrefetch = 64

// Prefetch prepares for Invalidate or Append of up to 64 hashes, by loading their entries
// and their places in the eviction order into the CPU's cache.
func (l *Log) Prefetch(hashes []uint64) {
	var buf [maxPrefetch]int
	l.mu.Lock()
	defer l.mu.Unlock()
	l.index.ranks.Prefetch(l.index.prefetch(hashes, buf[:0]))
}

// prefetchLookups is Prefetch for entries that will only be looked at.
func (l *Log) prefetchLookups(hashes []uint64) {
	var buf [maxPrefetch]int
	l.mu.Lock()
	defer l.mu.Unlock()
	l.index.prefetch(hashes, buf[:0])
}

// prefetch walks the chains of several hashes a step at a time, so that their cache misses
// overlap. It adds to found the indexes of the entries that it meets.
func (x *index) prefetch(hashes []uint64, found []int) []int {
	if x.len() == 0 {
		return found
	}
	var heads [maxPrefetch]*uint32
	x.buckets.PrefetchHeads(hashes, heads[:])
	var buf [maxPrefetch]uint32
	numbers := buf[:len(hashes)]
	for i := range numbers {
		numbers[i] = x.prefetchEntry(*heads[i])
	}
	for step, searching := 0, true; step < 5 && searching; step++ { // few chains are longer
		searching = false
		for i, n := range numbers {
			if n == 0 {
				continue
			}
			if e := x.at(int(n - 1)); e.hash == hashes[i] {
				found, numbers[i] = append(found, int(n-1)), 0
			} else {
				numbers[i], searching = x.prefetchEntry(e.next), true
			}
		}
	}
	return found
}

// prefetchEntry loads the entry with the number n, unless that is 0, and returns n.
func (x *index) prefetchEntry(n uint32) uint32 {
	if n != 0 {
		e := x.at(int(n - 1))
		cpucache.Prefetch(&e.hash)
		cpucache.Prefetch(&e.next) // an entry may lie in two lines
	}
	return n
}

// prefetchRemovals prepares for the removal of up to maxPrefetch hashes. Each removal moves the
// last entry, and so changes that entry's chain and its neighbours in the eviction order.
func (x *index) prefetchRemovals(hashes []uint64) {
	var buf [maxPrefetch]int
	x.prefetch(hashes, buf[:0])
	var last [maxPrefetch]uint64
	count := min(len(hashes), x.len())
	for i := range count {
		last[i] = x.at(x.len() - 1 - i).hash
	}
	x.ranks.Prefetch(x.prefetch(last[:count], buf[:0]))
}
