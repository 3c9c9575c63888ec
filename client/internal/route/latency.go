package route

import (
	"context"
	"errors"
	"sync/atomic"
	"time"
)

const (
	// An owner is slow if it takes over minSlow, and over slowFactor times as long
	// as the other one.
	minSlow    = 5 * time.Millisecond
	slowFactor = 3
	// A timed read leaves for the other owner after minWait, or after waitFactor
	// times that owner's latency if that is longer. As both are above the limits
	// for being slow, the reads that follow go there at once.
	minWait    = 20 * time.Millisecond
	waitFactor = 4
	// abandonInterval is the budget of extra requests: one for each node in this time.
	abandonInterval = 100 * time.Millisecond
	// recheckInterval is how often a slow node gets a read, to show if it still is.
	recheckInterval = time.Second
)

var errOverdue = errors.New("the node is slow to answer")

// latency is how long a node takes to begin its reply to a read.
//
// One read at a time is timed for each node. That is every read of a caller who
// waits for each reply, and few of a pipeline, where a timer for each would be a
// large part of the cost. Times are readings of Router.now.
type latency struct {
	timing   atomic.Bool  // a timed read is under way; only that changes the rest
	average  atomic.Int64 // a time.Duration; 0 until it is known
	measured atomic.Int64 // when average was last set
	// nextAbandon is when the budget next allows a read to leave for another owner.
	nextAbandon time.Duration
}

func (l *latency) get() time.Duration { return time.Duration(l.average.Load()) }

func (l *latency) slowerThan(other *latency) bool {
	own := l.get()
	return own > minSlow && own > slowFactor*other.get()
}

func (l *latency) age(now time.Duration) time.Duration {
	return now - time.Duration(l.measured.Load())
}

// record takes in a wait. One that no reply ended says only that the node takes at
// least that long.
func (l *latency) record(now, wait time.Duration, replied bool) {
	average := l.get()
	switch {
	case !replied:
		average = max(average, wait)
	case average == 0 || l.age(now) >= recheckInterval:
		average = wait
	default:
		average += (wait - average) / 4
	}
	l.average.Store(int64(average))
	l.measured.Store(int64(now))
}

// steer swaps the first two of a read's owners if the first is slow. It returns the
// timing of the first attempt, if that is to be timed, which the caller must release.
func (r *Router) steer(owners []*endpoint, size Size) *timedRead {
	if owners[0].latency.slowerThan(&owners[1].latency) {
		age := owners[0].latency.age(r.now())
		if age >= recheckInterval {
			if timed := r.timeRead(owners, size); timed != nil {
				return timed
			}
		}
		// Bulk reads measure nothing, so alone they would avoid the node for ever.
		if size != Bulk || age < 2*recheckInterval {
			owners[0], owners[1] = owners[1], owners[0]
		}
	}
	return r.timeRead(owners, size)
}

// timeRead returns nil if the first owner has a timed read already, and for a bulk
// read, which may queue behind others on its lane.
func (r *Router) timeRead(owners []*endpoint, size Size) *timedRead {
	l := &owners[0].latency
	if size == Bulk || l.timing.Load() || !l.timing.CompareAndSwap(false, true) {
		return nil
	}
	return &timedRead{latency: l, now: r.now, limit: max(minWait, waitFactor*owners[1].latency.get())}
}

// timedRead is an attempt that measures a node's latency, and is abandoned if the
// reply has not begun within limit.
type timedRead struct {
	latency *latency
	now     func() time.Duration
	limit   time.Duration

	ctx          context.Context
	cancel       context.CancelCauseFunc
	timer        *time.Timer // nil if the budget is spent
	began, ended time.Duration
	replied      bool
}

// start returns the context for the request.
func (t *timedRead) start(ctx context.Context) context.Context {
	t.began = t.now()
	t.ctx, t.cancel = context.WithCancelCause(ctx)
	if t.began >= t.latency.nextAbandon {
		t.timer = time.AfterFunc(t.limit, func() { t.cancel(errOverdue) })
	}
	return t.ctx
}

func (t *timedRead) replyBegan() {
	if !t.replied {
		t.endWait()
		t.replied = true
	}
}

func (t *timedRead) endWait() {
	t.ended = t.now()
	if t.timer != nil {
		t.timer.Stop()
	}
}

// stop records the wait of a request that ended with err, and returns its error.
func (t *timedRead) stop(err error) error {
	defer t.cancel(nil)
	if err == nil || answered(err) {
		t.replyBegan()
	} else if !t.replied {
		t.endWait()
	}
	t.latency.record(t.ended, t.ended-t.began, t.replied)
	if errors.Is(err, context.Canceled) && errors.Is(context.Cause(t.ctx), errOverdue) {
		t.latency.nextAbandon = t.ended + abandonInterval
		return errOverdue
	}
	return err
}

// release lets another read of the node be timed.
func (t *timedRead) release() { t.latency.timing.Store(false) }
