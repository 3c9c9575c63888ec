// Package transfers tracks what clients have under way, so that a stopping node can let
// it finish. A wait covers only what has begun before it, so steady traffic cannot prolong it.
package transfers

import (
	"context"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/wire"
)

// Tracker is shared by a node's front ends.
type Tracker struct {
	group    atomic.Pointer[Group]
	stopping atomic.Bool

	mu     sync.Mutex
	series map[uint64]series // by the key's hash
	probes []time.Time       // the last ones, oldest first
}

// Group is the requests that have begun since the last Wait.
type Group struct{ running atomic.Int64 }

// NewTracker returns a tracker with nothing under way.
func NewTracker() *Tracker {
	t := &Tracker{series: map[uint64]series{}}
	t.group.Store(new(Group))
	return t
}

// Begin counts a request as running until End is called on the result.
func (t *Tracker) Begin() *Group {
	g := t.group.Load()
	g.running.Add(1)
	return g
}

// End ends one request.
func (g *Group) End() { g.running.Add(-1) }

// series is a transfer that takes a request for each chunk, as large values do on ELCA.
type series struct {
	last time.Time
	more bool
}

const (
	// maxPause is the silence after which a series counts as given up.
	maxPause = 5 * time.Second
	// reorderWindow is how long after a series' last request earlier ones may still arrive.
	reorderWindow = time.Second
	maxSeries     = 4096
)

// Step records a request of a series for a key, and whether more are to come.
func (t *Tracker) Step(key []byte, more bool) {
	hash, now := wire.KeyPoint(key), time.Now()
	t.mu.Lock()
	defer t.mu.Unlock()
	s, known := t.series[hash]
	if known && !s.more && now.Sub(s.last) < reorderWindow {
		return
	}
	if len(t.series) >= maxSeries {
		maps.DeleteFunc(t.series, func(_ uint64, s series) bool { return !s.running(now) })
	}
	if len(t.series) >= maxSeries { // those that are alive come back with their next request
		clear(t.series)
	}
	t.series[hash] = series{now, more}
}

func (s series) running(now time.Time) bool { return s.more && now.Sub(s.last) < maxPause }

// Wait returns once the requests and series that are under way have ended, or ctx has.
func (t *Tracker) Wait(ctx context.Context) {
	group := t.group.Swap(new(Group))
	t.mu.Lock()
	awaited := maps.Clone(t.series)
	t.mu.Unlock()
	for {
		now := time.Now()
		t.mu.Lock()
		maps.DeleteFunc(awaited, func(hash uint64, _ series) bool { return !t.series[hash].running(now) })
		t.mu.Unlock()
		if group.running.Load() == 0 && len(awaited) == 0 {
			return
		}
		select {
		case <-time.After(5 * time.Millisecond):
		case <-ctx.Done():
			return
		}
	}
}
