package origin

import (
	"context"
	"sync/atomic"
	"time"
)

// slots caps the requests in flight. Every request takes a place in all. A
// download first takes one in downloads, which has one fewer, so that a Stat
// never queues behind downloads. With a cap of 1 it waits for one at most.
type slots struct {
	all, downloads chan struct{}

	epoch time.Time
	moved atomic.Int64 // when any request last made progress, as a time since epoch
}

func newSlots(n int) *slots {
	return &slots{
		all:       make(chan struct{}, n),
		downloads: make(chan struct{}, max(1, n-1)),
		epoch:     time.Now(),
	}
}

// progress tells those who wait that the queue is moving.
func (s *slots) progress() { s.moved.Store(int64(time.Since(s.epoch))) }

// acquire waits for a slot until deadline, which it extends to patience after
// the progress of any other request. So a queue for a busy origin may be long,
// and one for a silent origin fails all at once. It returns the new deadline.
func (s *slots) acquire(ctx context.Context, download bool, deadline time.Time, patience time.Duration) (time.Time, error) {
	extend := func() time.Duration {
		if t := s.epoch.Add(time.Duration(s.moved.Load())).Add(patience); t.After(deadline) {
			deadline = t
		}
		return time.Until(deadline)
	}
	timer := time.NewTimer(time.Until(deadline))
	defer timer.Stop()
	take := func(places chan struct{}) error {
		for {
			select {
			case places <- struct{}{}:
				extend()
				return nil
			case <-ctx.Done():
				return context.Cause(ctx)
			case <-timer.C:
				left := extend()
				if left <= 0 {
					return &fault{kind: ErrTimeout, reason: "no request to it has moved for " + patience.String()}
				}
				timer.Reset(left)
			}
		}
	}
	if download {
		if err := take(s.downloads); err != nil {
			return deadline, err
		}
	}
	err := take(s.all)
	if err != nil && download {
		<-s.downloads
	}
	return deadline, err
}

func (s *slots) release(download bool) {
	<-s.all
	if download {
		<-s.downloads
	}
}

// Concurrency returns how many requests may be in flight.
func (o *Origin) Concurrency() int { return cap(o.slots.all) }
