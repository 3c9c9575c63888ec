package cluster

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestInflightWaitsForEarlierOperationsOnly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var f inflight
		done := make(chan error, 2)
		wait := func() {
			go func() { done <- f.wait(t.Context()) }()
			synctest.Wait()
		}
		first := f.enter()
		wait()
		second := f.enter()
		wait()
		later := f.enter()
		f.exit(second)
		synctest.Wait()
		if len(done) != 0 {
			t.Error("a wait ended before the first operation")
		}
		f.exit(first)
		if err := errors.Join(<-done, <-done); err != nil {
			t.Error(err)
		}

		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := f.wait(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("the wait for the later operation ended with %v", err)
		}
		f.exit(later)
		if err := f.wait(t.Context()); err != nil || len(f.closing) != 0 {
			t.Errorf("error %v, and %d generations left", err, len(f.closing))
		}
	})
}
