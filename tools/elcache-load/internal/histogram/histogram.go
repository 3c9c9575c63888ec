// Package histogram counts latencies in constant space, to within 1%.
package histogram

import (
	"math"
	"math/bits"
	"time"
)

const (
	precision = 7  // each power of two has 1<<precision buckets
	maxBits   = 42 // over an hour, in nanoseconds
)

// Histogram is a set of durations. The zero value is empty.
type Histogram struct {
	counts  [(maxBits - precision + 1) << precision]uint64
	total   uint64
	longest time.Duration
}

// Add counts d n times.
func (h *Histogram) Add(d time.Duration, n uint64) {
	ns := uint64(min(max(d, 0), 1<<maxBits-1))
	shift := max(bits.Len64(ns)-precision-1, 0)
	h.counts[shift<<precision+int(ns>>shift)] += n
	h.total += n
	h.longest = max(h.longest, d)
}

// Merge adds all of other to h.
func (h *Histogram) Merge(other *Histogram) {
	for i := range other.counts {
		h.counts[i] += other.counts[i]
	}
	h.total += other.total
	h.longest = max(h.longest, other.longest)
}

// Max returns the longest duration, exactly.
func (h *Histogram) Max() time.Duration { return h.longest }

// Quantile returns a duration that a share q of those counted do not exceed.
// It errs upwards, and is 0 for an empty histogram.
func (h *Histogram) Quantile(q float64) time.Duration {
	rank := max(uint64(math.Ceil(q*float64(h.total))), 1)
	var seen uint64
	for i := range len(h.counts) - 1 {
		seen += h.counts[i]
		if seen >= rank {
			shift := max(i>>precision-1, 0)
			return min(time.Duration(i-shift<<precision+1)<<shift-1, h.longest)
		}
	}
	return h.longest
}
