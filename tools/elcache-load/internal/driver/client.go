package driver

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/tools/elcache-load/internal/content"
	"github.com/elcache/elcache/tools/elcache-load/internal/protocol"
)

// maxBuffers bounds the memory of the goroutines' buffers, in all.
const maxBuffers = 4 << 30

// clients is the driver that calls ElCache's Go client from many goroutines.
type clients struct {
	target  Target
	clients []*client.Client
	callers []caller
}

// caller is one goroutine's state. Its buffer outlives a run, as a program's would.
type caller struct {
	client      *client.Client
	key, buffer []byte
	checker     content.Checker
	// since is when its call in flight began, in the run's time plus one, or 0.
	since atomic.Int64
}

func openClients(ctx context.Context, t Target) (Driver, error) {
	const maxGoroutines = 1 << 14
	if t.Connections*t.Depth > maxGoroutines {
		return nil, fmt.Errorf("connections times depth is over %d goroutines", maxGoroutines)
	}
	ctx, cancel := context.WithTimeout(ctx, t.Timeout)
	defer cancel()
	d := &clients{target: t, callers: make([]caller, t.Connections*t.Depth)}
	for range t.Connections {
		c, err := client.Dial(ctx, client.Config{Addresses: t.Addrs, Token: t.Token, TLS: t.TLS})
		if err != nil {
			return nil, errors.Join(err, d.Close())
		}
		d.clients = append(d.clients, c)
	}
	for i := range d.callers {
		d.callers[i].client = d.clients[i%len(d.clients)]
	}
	return d, nil
}

func (d *clients) Close() error {
	var err error
	for _, c := range d.clients {
		err = errors.Join(err, c.Close())
	}
	return err
}

func (d *clients) Run(ctx context.Context, job Job) (Result, error) {
	workers, err := newWorkers(job, len(d.callers))
	if err != nil {
		return Result{}, err
	}
	if job.Sizes.Max()*uint64(len(d.callers)) > maxBuffers {
		return Result{}, fmt.Errorf("a buffer for each of %d goroutines would take over %d GiB", len(d.callers), maxBuffers>>30)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	var running, watching sync.WaitGroup
	start := time.Now()
	for i, l := range workers {
		running.Go(func() { d.callers[i].run(ctx, l, start) })
	}
	watching.Go(func() { d.watch(ctx, start, cancel) })
	running.Wait()
	err = context.Cause(ctx)
	cancel(nil)
	watching.Wait()
	return summarize(workers), err
}

// watch enforces the timeout for all, since a timer for each call would be
// measured with it.
func (d *clients) watch(ctx context.Context, start time.Time, cancel context.CancelCauseFunc) {
	for pause(ctx, tick) {
		now := time.Since(start)
		for i := range d.callers {
			if since := time.Duration(d.callers[i].since.Load()); since != 0 && now-since > d.target.Timeout {
				cancel(fmt.Errorf("a call has had no answer for %v", d.target.Timeout))
			}
		}
	}
}

func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

func (c *caller) run(ctx context.Context, l *worker, start time.Time) {
	var call protocol.Call
	for l.now = time.Since(start); !l.schedule.Over(l.now) && ctx.Err() == nil; {
		if !l.Next(&call) {
			pause(ctx, l.schedule.Wait(l.now))
			l.now = time.Since(start)
			continue
		}
		c.since.Store(int64(l.now) + 1)
		call.Outcome, call.Err = c.do(ctx, l, &call)
		c.since.Store(0)
		l.now = time.Since(start)
		if call.Outcome != protocol.Failed || ctx.Err() == nil {
			l.Done(&call)
		}
	}
}

func (c *caller) do(ctx context.Context, l *worker, call *protocol.Call) (protocol.Outcome, error) {
	c.key = l.plan.AppendKey(c.key[:0], call.Key)
	if uint64(cap(c.buffer)) < call.Length {
		c.buffer = make([]byte, call.Length)
	}
	if call.Put {
		if _, err := c.client.Put(ctx, string(c.key), l.plan.Pattern.Append(c.buffer[:0], call.Value, 0, call.Size)); err != nil {
			return protocol.Failed, err
		}
		return protocol.Stored, nil
	}
	var options []client.ReadOption
	if call.Ranged() {
		options = append(options, client.Range(int64(call.Offset), int64(call.Length)))
	}
	n, err := c.client.GetInto(ctx, string(c.key), c.buffer[:call.Length], options...)
	switch {
	case err == nil:
	case errors.Is(err, client.ErrNotFound):
		return protocol.Miss, nil
	case errors.Is(err, io.ErrShortBuffer):
		return protocol.Wrong, fmt.Errorf("more than %d bytes came", call.Length)
	default:
		return protocol.Failed, err
	}
	c.checker.Expect(l.plan.Pattern, call.Value.Key, call.Offset, call.Length)
	c.checker.Feed(c.buffer[:n])
	if err := c.checker.Finish(); err != nil {
		return protocol.Wrong, err
	}
	return protocol.Hit, nil
}
