package transfers

import (
	"context"
	"slices"
	"time"
)

const (
	probesKept = 16
	maxProbers = 4
	// noticeProbes is one more than the failed probes after which balancers usually give a node up.
	noticeProbes = 4
	minNotice    = 500 * time.Millisecond
)

// Probed records that the node has answered a probe of its readiness, unless it is still joining.
func (t *Tracker) Probed() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.probes) == probesKept {
		t.probes = slices.Delete(t.probes, 0, 1)
	}
	t.probes = append(t.probes, time.Now())
}

// Stop marks the node as stopping.
func (t *Tracker) Stop() { t.stopping.Store(true) }

// Stopping reports whether Stop has been called.
func (t *Tracker) Stopping() bool { return t.stopping.Load() }

// WaitForBalancers returns once those that probe the node at a steady interval have had time
// to give it up, or have stopped probing, or when ctx ends.
func (t *Tracker) WaitForBalancers(ctx context.Context) {
	t.mu.Lock()
	interval := steadyInterval(t.probes)
	t.mu.Unlock()
	if interval == 0 {
		return
	}
	end := time.Now().Add(max(noticeProbes*interval, minNotice))
	for ctx.Err() == nil {
		t.mu.Lock()
		overdue := t.probes[len(t.probes)-1].Add(max(interval*5/4, minNotice))
		t.mu.Unlock()
		wait := min(time.Until(end), time.Until(overdue))
		if wait <= 0 {
			return
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
}

// steadyInterval returns the interval at which one or several probers have been coming, or 0
// if the probes look like a person's or a script's. Among n probers, every nth probe is the same one's.
func steadyInterval(probes []time.Time) time.Duration {
	for n := 1; n <= maxProbers && len(probes) >= 3*n; n++ {
		var gaps []time.Duration
		for i, at := range probes[n:] {
			gaps = append(gaps, at.Sub(probes[i]))
		}
		slices.Sort(gaps)
		median, spread := gaps[len(gaps)/2], gaps[len(gaps)*3/4]-gaps[len(gaps)/4]
		// Jitter matters to so short an interval, and minNotice covers it anyway.
		if n == 1 && noticeProbes*gaps[len(gaps)*3/4] <= minNotice || spread <= median/10 {
			return max(median, 1)
		}
	}
	return 0
}
