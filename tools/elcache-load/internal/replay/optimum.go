package replay

import "container/heap"

// future holds, for each request, the index of the next one for the same key,
// or the length of the trace if there is none.
type future []int32

func newFuture(keys []uint64) (f future, distinct int) {
	f = make(future, len(keys))
	later := map[uint64]int32{}
	for i := len(keys) - 1; i >= 0; i-- {
		next, ok := later[keys[i]]
		if !ok {
			next = int32(len(keys))
		}
		f[i], later[keys[i]] = next, int32(i)
	}
	return f, len(later)
}

// optimum counts the hits of Belady's rule: add every key that misses, and
// evict the one that is needed last.
func (f future) optimum(entries int) (hits int) {
	// A cached key is known by the index of its next request. Past indexes stay
	// in the heap, where they are below every cached one.
	cached := make([]bool, len(f)+1)
	var needs latestFirst
	for i, next := range f {
		switch {
		case cached[i]:
			hits++
		case entries > 0:
			entries--
		default:
			cached[heap.Pop(&needs).(int32)] = false
		}
		cached[next] = true
		heap.Push(&needs, next)
	}
	return hits
}

type latestFirst []int32

func (h latestFirst) Len() int           { return len(h) }
func (h latestFirst) Less(i, j int) bool { return h[i] > h[j] }
func (h latestFirst) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *latestFirst) Push(x any)        { *h = append(*h, x.(int32)) }

func (h *latestFirst) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
