package route

import (
	"sync/atomic"
	"time"
)

const (
	// slowRead is the least latency for which a read goes to another owner.
	slowRead = 20 * time.Millisecond
	// halfLife lets a node that was slow be tried again.
	halfLife = time.Second
)

// latency is a node's slowest recent answer to a read, which halves with each halfLife.
// Times are durations since the router's start. Fast answers are not recorded, so that
// callers do not contend for these fields in the usual case.
type latency struct{ worst, at atomic.Int64 }

func (l *latency) observe(took, now time.Duration) {
	if took > slowRead/2 && took > l.get(now) {
		l.at.Store(int64(now))
		l.worst.Store(int64(took))
	}
}

func (l *latency) get(now time.Duration) time.Duration {
	worst := time.Duration(l.worst.Load())
	if worst == 0 {
		return 0
	}
	return worst >> (max(now-time.Duration(l.at.Load()), 0) / halfLife)
}

// preferFast moves an owner to the front that is much faster than the first.
func preferFast(owners []*endpoint, now time.Duration) {
	for i := 1; i < len(owners); i++ {
		if first := owners[0].latency.get(now); first > slowRead && first > 2*owners[i].latency.get(now) {
			owners[0], owners[i] = owners[i], owners[0]
		}
	}
}
