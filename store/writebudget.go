package store

import (
	"sync"
	"sync/atomic"
	"time"
)

// writeBudget spreads Options.DailyWrites over the day with a token bucket. The bucket holds a
// quarter of the budget and the rest trickles in, so no 24 hours get more than all of it. Entries
// that nobody has read may only use the bucket's upper half, so the coldest writes are refused
// first.
type writeBudget struct {
	daily   float64 // 0 admits everything
	now     func() time.Time
	refused atomic.Uint64

	mu     sync.Mutex
	tokens float64
	filled time.Time
}

func (a *writeBudget) init(daily int64, now func() time.Time) {
	a.daily, a.now = float64(daily), now
	a.tokens, a.filled = a.daily/4, now()
}

func (a *writeBudget) admit(bytes int64, warm bool) bool {
	if a.daily == 0 {
		return true
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	now, size := a.now(), a.daily/4
	a.tokens = min(a.tokens+max(now.Sub(a.filled).Hours(), 0)/24*(a.daily-size), size)
	a.filled = now
	if a.tokens < float64(bytes) || (!warm && a.tokens <= size/2) {
		a.refused.Add(1)
		return false
	}
	a.tokens -= float64(bytes)
	return true
}
