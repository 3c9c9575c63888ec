package store

import (
	"runtime"
	"sync/atomic"
	"time"
)

// yielder lets small requests run in the pauses of a large transfer that never has to wait.
//
// Yielding to other goroutines is not enough. An event loop sleeps in the kernel, which may let
// the transfer's thread finish a time slice of 3 ms before it runs the loop's. So the thread
// yields too. That would hand a busy process on the same core a whole slice each time, and
// starve the transfer, so long yields are rationed.
type yielder struct {
	next atomic.Int64 // the earliest time for the thread to yield, as a time.Duration
}

const (
	longYield = time.Millisecond
	// Long yields may take one part in yieldRation of the time. An unused ration is kept for
	// yieldMemory, so that a chance pause of the machine does not end the yielding.
	yieldRation = 50
	yieldMemory = time.Second
)

// yield takes a monotonic clock, and the call that gives up the thread's turn.
func (y *yielder) yield(clock func() time.Duration, yieldThread func()) {
	began, next := clock(), time.Duration(y.next.Load())
	if began >= next {
		yieldThread()
		if took := clock() - began; took >= longYield {
			y.next.Store(int64(max(next, began-yieldMemory) + yieldRation*took))
		}
	}
	runtime.Gosched()
}

func (s *Store) yield() { s.yielder.yield(s.uptime, yieldThread) }

// Yield lets small requests run. A caller that sends r's bytes without ever having to wait
// calls it between large writes.
//
// Node only.
func (r *Reader) Yield() { r.pool.store.yield() }
