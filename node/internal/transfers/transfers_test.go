package transfers

import (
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

func TestNoticeFollowsTheProbes(t *testing.T) {
	for _, c := range []struct {
		probes             int
		gap, silence, want time.Duration
	}{
		{2, time.Second, 0, 0},
		{20, 2 * time.Second, time.Second, 8 * time.Second},
		{20, time.Millisecond, 0, minNotice},
		{20, time.Second, time.Minute, 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			tracker := NewTracker()
			for range c.probes {
				time.Sleep(c.gap)
				tracker.Probed()
			}
			time.Sleep(c.silence)
			if got := tracker.Stop(); got != c.want || !tracker.Stopping() {
				t.Errorf("%+v: got %v", c, got)
			}
		})
	}
}
