package workerpool

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
)

func TestLimitHoldsAndEveryJobRuns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, release := Pool{Limit: 3}, make(chan struct{})
		var begun, followed atomic.Int32
		for range 10 {
			p.Run(func() {
				begun.Add(1)
				<-release
				p.Run(func() { followed.Add(1) })
			})
		}
		synctest.Wait()
		if begun.Load() != 3 {
			t.Errorf("%d jobs run at once", begun.Load())
		}
		close(release)
		p.Close()
		if begun.Load() != 10 || followed.Load() != 10 {
			t.Errorf("%d jobs and %d of theirs had run when Close returned", begun.Load(), followed.Load())
		}
	})
}
