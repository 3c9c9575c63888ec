package store

import (
	"testing"
	"time"
)

func TestYieldsTakeLittleOfATransfersTimeBesideABusyProcess(t *testing.T) {
	const steps, work = 100_000, 100 * time.Microsecond
	run := func(each time.Duration) (yields int, total time.Duration) {
		var y yielder
		for range steps {
			total += work
			y.yield(func() time.Duration { return total }, func() { yields, total = yields+1, total+each })
		}
		return yields, total
	}
	if yields, _ := run(20 * time.Microsecond); yields != steps {
		t.Errorf("%d of %d short yields were made", yields, steps)
	}
	if yields, total := run(3 * time.Millisecond); yields < 2 || total > steps*work*103/100 {
		t.Errorf("%d long yields made %v of work take %v", yields, steps*work, total)
	}
}
