package coordinator

import (
	"errors"
	"testing"
	"testing/synctest"

	"github.com/elcache/elcache/node/internal/origin"
)

func TestQueueFailsTogetherOnlyIfNothingWasAnswered(t *testing.T) {
	for _, answered := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			r, results := newFlightLimiter(2), make(chan error, 10)
			for range cap(results) {
				go func() { _, err := r.enter(t.Context()); results <- err }()
			}
			synctest.Wait()
			if answered {
				r.leave(0, nil)
			}
			r.leave(0, origin.ErrTimeout)
			synctest.Wait()
			failed := 0
			for len(results) > 0 {
				if errors.Is(<-results, origin.ErrTimeout) {
					failed++
				}
			}
			if (answered && failed != 0) || (!answered && failed != 8) {
				t.Errorf("answered: %v; %d of the queue failed", answered, failed)
			}
		})
	}
}
