package transfers

import (
	"slices"
	"time"
)

const (
	probesKept = 8
	// noticeProbes is one more than the failed probes after which balancers usually give a node up.
	noticeProbes = 4
	minNotice    = 500 * time.Millisecond
)

// Probed records that a probe has found the node ready.
func (t *Tracker) Probed() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.probes) == probesKept {
		t.probes = slices.Delete(t.probes, 0, 1)
	}
	t.probes = append(t.probes, time.Now())
}

// Stop marks the node as stopping. It returns how long a balancer that has been
// probing the node needs to notice, or 0 if there is none.
func (t *Tracker) Stop() time.Duration {
	t.stopping.Store(true)
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.probes) < 3 {
		return 0
	}
	var gaps []time.Duration
	for i, at := range t.probes[1:] {
		gaps = append(gaps, at.Sub(t.probes[i]))
	}
	slices.Sort(gaps)
	notice := max(noticeProbes*gaps[len(gaps)/2], minNotice)
	if time.Since(t.probes[len(t.probes)-1]) > notice {
		return 0
	}
	return notice
}

// Stopping reports whether Stop has been called.
func (t *Tracker) Stopping() bool { return t.stopping.Load() }
