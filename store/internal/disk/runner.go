package disk

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"
)

var (
	errHanging = errors.New("the disk is hanging")
	errSlow    = errors.New("the disk is too busy")
)

// runner runs operations on other goroutines, so that their callers can walk
// away from a system call that does not return. An abandoned operation keeps its
// slot, which bounds the threads that a disk can hold.
type runner struct {
	timeout time.Duration
	gate    func() error // asked once a slot is taken, so that idle is reliable
	report  func(error)  // hears of every failure, abandoned or not

	slots chan *call
	stuck atomic.Int32 // operations past the timeout
}

// call is reused, so that running an operation allocates nothing.
type call struct {
	op    func() error
	start func()
	done  chan error
	timer *time.Timer
}

func (t *Tier) newRunner(slots int, timeout time.Duration, gate func() error) *runner {
	r := &runner{timeout: timeout, gate: gate, report: t.report, slots: make(chan *call, slots)}
	for range slots {
		c := &call{done: make(chan error, 1), timer: time.NewTimer(timeout)}
		c.timer.Stop()
		c.start = func() { c.done <- c.op() }
		r.slots <- c
	}
	return r
}

func (r *runner) idle() bool { return len(r.slots) == cap(r.slots) }

// run returns within the timeout. If it returns before op does, op must touch
// nothing that the caller does.
func (r *runner) run(ctx context.Context, op func() error) error {
	return r.runOr(ctx, op, func() {})
}

// runOr is run, and calls skipped if op is never started.
func (r *runner) runOr(ctx context.Context, op func() error, skipped func()) error {
	c, waited, err := r.take(ctx)
	if err != nil {
		skipped()
		return err
	}
	began := time.Now()
	c.op = op
	c.timer.Reset(r.timeout - waited)
	go c.start()
	select {
	case err := <-c.done:
		r.finish(c, err)
		return err
	case <-ctx.Done():
		err = context.Cause(ctx)
	case <-c.timer.C:
		if waited == 0 {
			err = r.hang()
			go r.outwait(c)
			return err
		}
		err = errSlow
	}
	go r.linger(c, r.timeout-time.Since(began))
	return err
}

func (r *runner) take(ctx context.Context) (c *call, waited time.Duration, err error) {
	if err := r.refusal(ctx); err != nil {
		return nil, 0, err
	}
	select {
	case c = <-r.slots:
	default:
		began, timer := time.Now(), time.NewTimer(r.timeout)
		defer timer.Stop()
		select {
		case c = <-r.slots:
			waited = time.Since(began)
		case <-timer.C:
			return nil, 0, errSlow
		case <-ctx.Done():
			return nil, 0, context.Cause(ctx)
		}
	}
	if err := r.refusal(ctx); err != nil {
		r.slots <- c
		return nil, 0, err
	}
	return c, waited, nil
}

func (r *runner) refusal(ctx context.Context) error {
	if err := r.gate(); err != nil {
		return err
	}
	if r.stuck.Load() > 0 {
		return errHanging
	}
	return context.Cause(ctx)
}

// linger watches an abandoned call for the rest of its time.
func (r *runner) linger(c *call, left time.Duration) {
	c.timer.Reset(left)
	select {
	case err := <-c.done:
		r.finish(c, err)
	case <-c.timer.C:
		_ = r.hang() // it is reported, and the caller has left
		r.outwait(c)
	}
}

func (r *runner) hang() error {
	err := fmt.Errorf("%w: an operation has taken over %v", errHanging, r.timeout)
	r.stuck.Add(1)
	r.report(err)
	return err
}

func (r *runner) outwait(c *call) {
	err := <-c.done
	r.stuck.Add(-1)
	r.finish(c, err)
}

func (r *runner) finish(c *call, err error) {
	c.timer.Stop()
	c.op = nil
	if err != nil {
		r.report(err)
	}
	r.slots <- c
}

// drain waits until no operation runs. The gate must be shut.
func (r *runner) drain() {
	for range cap(r.slots) {
		<-r.slots
	}
}
