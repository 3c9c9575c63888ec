package transfers

import (
	"context"
	"slices"
	"time"
)

const (
	// probesKept is how many probes are remembered, and how many refused ones end the wait. That
	// allows four for each of four load balancers, which usually give a node up after two or three.
	probesKept = 16
	// minProbes is how many probes show that there is a load balancer. Fewer may come from a person
	// or a script that has waited for the node to start.
	minProbes = 5
	// minNotice is the least time that load balancers get to notice that the node is stopping.
	minNotice = 500 * time.Millisecond
)

// Probed records that the node has answered a probe of its readiness. The caller leaves out the
// probes that come while the node is still joining.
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

// WaitForBalancers returns once those that keep probing the node have been refused often enough
// to give it up, or have stopped probing, or when ctx ends. It counts probes, since their
// timing is uneven where there are several balancers, or they add jitter.
func (t *Tracker) WaitForBalancers(ctx context.Context) {
	began, maxSilence := time.Now(), minNotice
	t.mu.Lock()
	probes := slices.Clone(t.probes)
	t.mu.Unlock()
	if len(probes) < minProbes {
		return
	}
	for i, at := range probes[1:] {
		maxSilence = max(maxSilence, 2*at.Sub(probes[i]))
	}
	tick := time.NewTicker(minNotice / 5)
	defer tick.Stop()
	for {
		t.mu.Lock()
		refused := len(t.probes) == probesKept && t.probes[0].After(began)
		silence := time.Since(t.probes[len(t.probes)-1])
		t.mu.Unlock()
		if silence >= maxSilence || (refused && time.Since(began) >= minNotice) {
			return
		}
		select {
		case <-tick.C:
		case <-ctx.Done():
			return
		}
	}
}
