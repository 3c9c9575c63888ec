package transfers

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func waited(t *testing.T, tracker *Tracker) time.Duration {
	start := time.Now()
	tracker.Wait(t.Context())
	return time.Since(start).Round(100 * time.Millisecond)
}

func TestWaitCoversOnlyWhatHasBegun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tracker := NewTracker()
		time.AfterFunc(3*time.Second, tracker.Begin().End)
		time.AfterFunc(time.Second, func() {
			tracker.Begin()
			tracker.Step([]byte("late"), true)
		})
		if got := waited(t, tracker); got != 3*time.Second {
			t.Errorf("it waited %v", got)
		}
	})
}

func TestWaitCoversASeriesBetweenItsRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tracker, key := NewTracker(), []byte("k")
		tracker.Step(key, true)
		time.AfterFunc(4*time.Second, func() { tracker.Step(key, true) })
		time.AfterFunc(8*time.Second, func() {
			tracker.Step(key, false)
			tracker.Step(key, true) // it was overtaken
		})
		if got := waited(t, tracker); got != 8*time.Second {
			t.Errorf("it waited %v for a series that ends", got)
		}
		tracker.Step([]byte("given up"), true)
		if got := waited(t, tracker); got != maxPause {
			t.Errorf("it waited %v for a series that is given up", got)
		}
	})
}

func TestThoseThatKeepProbingAreWaitedFor(t *testing.T) {
	const ms, s = time.Millisecond, time.Second
	for name, c := range map[string]struct {
		gaps    []time.Duration // they repeat
		before  int             // probes before the stop
		goingOn bool
		want    time.Duration
	}{
		"a few probes":    {[]time.Duration{s}, minProbes - 1, true, 0},
		"one balancer":    {[]time.Duration{201 * ms}, 20, true, 3300 * ms},
		"two balancers":   {[]time.Duration{11 * ms, 990 * ms}, 20, true, 8100 * ms},
		"a fast one":      {[]time.Duration{ms, 30 * ms, 7 * ms, 2 * ms}, 20, true, minNotice},
		"one that leaves": {[]time.Duration{2 * s}, 20, false, 4 * s},
		"one with jitter": {[]time.Duration{301 * ms, 900 * ms, 100 * ms, 700 * ms}, 20, true, 8100 * ms},
	} {
		synctest.Test(t, func(t *testing.T) {
			tracker, probes := NewTracker(), 0
			probe := func() {
				time.Sleep(c.gaps[probes%len(c.gaps)])
				tracker.Probed()
				probes++
			}
			for range c.before {
				probe()
			}
			var probing sync.WaitGroup
			probing.Go(func() {
				for c.goingOn && probes < 100 {
					probe()
				}
			})
			start := time.Now()
			tracker.WaitForBalancers(t.Context())
			if got := time.Since(start); got != c.want {
				t.Errorf("%s: it waited %v", name, got)
			}
			probing.Wait()
		})
	}
}
