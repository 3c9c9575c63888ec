package disk

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"
)

var (
	errHung = errors.New("the disk is hung")
	errSlow = errors.New("the disk is too busy")
)

// runner runs operations on other goroutines, so that a caller can give up on a system call
// that does not return. An abandoned operation keeps its slot, which bounds the number of
// threads that a hung disk can block.
type runner struct {
	timeout time.Duration
	gate    func() error // checked again once a slot is taken, so nothing starts after idle is seen
	report  func(error)  // is told of every failure, even of an abandoned operation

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

// run returns within the timeout. op may then still be running, so after an error the
// caller must not touch anything that op uses.
func (r *runner) run(ctx context.Context, op func() error) error {
	return r.runOr(ctx, op, func() {})
}

// runOr is run, and calls skipped if op is never started.
func (r *runner) runOr(ctx context.Context, op func() error, skipped func()) error {
	c, left, err := r.take(ctx)
	if err != nil {
		skipped()
		return err
	}
	waited := r.timeout - left
	c.op = op
	go c.start()
	result, left, err := await(ctx, c.done, c.timer, left, r.step())
	switch {
	case err == nil:
		r.finish(c, result)
		return result
	case left <= 0 && waited == 0:
		err = r.reportHung()
		go r.awaitHung(c)
	default:
		// The caller was cancelled, or spent part of its time waiting for a slot. The disk
		// counts as hung only once op itself has had the whole timeout.
		go r.watchAbandoned(c, left+waited)
	}
	return err
}

// step is the most of the timeout that one pause of the process uses up.
func (r *runner) step() time.Duration { return r.timeout / 8 }

// await receives from ch within the time left, or returns errSlow. It counts that
// time in steps, so that a process that was stopped does not blame the disk.
func await[T any](ctx context.Context, ch <-chan T, timer *time.Timer, left, step time.Duration) (v T, _ time.Duration, err error) {
	for received := false; !received && err == nil; {
		if left <= 0 {
			return v, 0, errSlow
		}
		began := time.Now()
		timer.Reset(min(left, step))
		select {
		case v, received = <-ch:
		case <-ctx.Done():
			err = context.Cause(ctx)
		case <-timer.C:
		}
		left -= min(time.Since(began), step)
	}
	return v, left, err
}

// take returns a slot, and what is left of the timeout.
func (r *runner) take(ctx context.Context) (c *call, left time.Duration, err error) {
	if err := r.errIfRefused(ctx); err != nil {
		return nil, 0, err
	}
	select {
	case c = <-r.slots:
		left = r.timeout
	default:
		timer := time.NewTimer(r.timeout)
		defer timer.Stop()
		c, left, err = await(ctx, r.slots, timer, r.timeout, r.step())
		if err != nil {
			return nil, 0, err
		}
	}
	if err := r.errIfRefused(ctx); err != nil {
		r.slots <- c
		return nil, 0, err
	}
	return c, left, nil
}

func (r *runner) errIfRefused(ctx context.Context) error {
	if err := r.gate(); err != nil {
		return err
	}
	if r.stuck.Load() > 0 {
		return errHung
	}
	return context.Cause(ctx)
}

// watchAbandoned waits for an abandoned call, and reports a hang if its time runs out.
func (r *runner) watchAbandoned(c *call, left time.Duration) {
	if result, _, err := await(context.Background(), c.done, c.timer, left, r.step()); err == nil {
		r.finish(c, result)
		return
	}
	_ = r.reportHung() // it is reported, and the caller has left
	r.awaitHung(c)
}

func (r *runner) reportHung() error {
	err := fmt.Errorf("%w: an operation has taken over %v", errHung, r.timeout)
	r.stuck.Add(1)
	r.report(err)
	return err
}

func (r *runner) awaitHung(c *call) {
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

// awaitIdle waits until no operation runs. The gate must already refuse new ones.
func (r *runner) awaitIdle() {
	for range cap(r.slots) {
		<-r.slots
	}
}
