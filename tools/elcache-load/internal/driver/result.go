package driver

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/elcache/elcache/tools/elcache-load/internal/histogram"
	"github.com/elcache/elcache/tools/elcache-load/internal/protocol"
	"github.com/elcache/elcache/tools/elcache-load/internal/workload"
)

// ErrWrong is in the error of a Result with wrong replies.
var ErrWrong = errors.New("the server sent wrong bytes")

// Result is what a run measured. Latencies are in microseconds.
type Result struct {
	Seconds      float64 `json:"seconds"`
	Ops          uint64  `json:"ops"` // hits, misses and puts
	OpsPerSecond float64 `json:"ops_per_second"`
	MiBPerSecond float64 `json:"mib_per_second"` // of values, without framing
	Hits         uint64  `json:"hits"`
	Misses       uint64  `json:"misses"`
	Puts         uint64  `json:"puts"`
	HitRatio     float64 `json:"hit_ratio"`
	Errors       uint64  `json:"errors"`
	Wrong        uint64  `json:"wrong"`
	// Unsent counts operations that were due at a fixed rate and still waiting
	// at the end. The latencies include their wait.
	Unsent uint64  `json:"unsent"`
	P50    float64 `json:"p50_us"`
	P99    float64 `json:"p99_us"`
	P999   float64 `json:"p999_us"`
	Max    float64 `json:"max_us"`
	// Busy is the share of the time in which the raw driver was not waiting for
	// the server. Near 1, the figures may be the generator's and not the server's.
	Busy       float64 `json:"generator_busy,omitempty"`
	FirstError string  `json:"first_error,omitempty"`
	FirstWrong string  `json:"first_wrong,omitempty"`
}

// Err describes the wrong replies or, failing that, the errors, if there are any.
func (r Result) Err() error {
	switch {
	case r.Wrong > 0:
		return fmt.Errorf("%w in %d replies; the first: %s", ErrWrong, r.Wrong, r.FirstWrong)
	case r.Errors > 0:
		return fmt.Errorf("%d errors; the first: %s", r.Errors, r.FirstError)
	}
	return nil
}

// worker hands out one share of a job's operations, and counts how they end.
type worker struct {
	plan     *workload.Plan
	source   workload.Source
	schedule workload.Schedule
	now      time.Duration // since the start of the run; its driver keeps it fresh

	outcomes [protocol.Wrong + 1]uint64
	first    [protocol.Wrong + 1]string
	bytes    uint64
	lastDone time.Duration
	latency  histogram.Histogram
}

func newWorkers(job Job, n int) ([]*worker, error) {
	plan, err := job.plan()
	if err != nil {
		return nil, err
	}
	workers := make([]*worker, n)
	for i := range workers {
		share := workload.Share{Index: i, Count: n}
		workers[i] = &worker{plan: plan, source: plan.Source(share), schedule: job.Schedule(share)}
	}
	return workers, nil
}

// Next implements protocol.Feed.
func (w *worker) Next(c *protocol.Call) (due bool) {
	c.Start, due = w.schedule.Take(w.now)
	if due {
		w.source.Next(&c.Op)
	}
	return due
}

// Done implements protocol.Feed.
func (w *worker) Done(c *protocol.Call) {
	w.outcomes[c.Outcome]++
	w.latency.Add(w.now-c.Start, 1)
	w.lastDone = w.now
	if c.Outcome == protocol.Hit || c.Outcome == protocol.Stored {
		w.bytes += c.Length
	} else if c.Err != nil && w.first[c.Outcome] == "" {
		w.first[c.Outcome] = fmt.Sprintf("key %s: %v", w.plan.AppendKey(nil, c.Key), c.Err)
	}
}

func summarize(workers []*worker) Result {
	var r Result
	var latency histogram.Histogram
	var bytes uint64
	for _, l := range workers {
		r.Hits += l.outcomes[protocol.Hit]
		r.Misses += l.outcomes[protocol.Miss]
		r.Puts += l.outcomes[protocol.Stored]
		r.Errors += l.outcomes[protocol.Failed]
		r.Wrong += l.outcomes[protocol.Wrong]
		r.FirstError = cmp.Or(r.FirstError, l.first[protocol.Failed])
		r.FirstWrong = cmp.Or(r.FirstWrong, l.first[protocol.Wrong])
		r.Seconds = max(r.Seconds, l.lastDone.Seconds())
		bytes += l.bytes
		latency.Merge(&l.latency)
		l.schedule.Unsent(l.now, func(waited time.Duration, n uint64) {
			r.Unsent += n
			latency.Add(waited, n)
		})
	}
	r.Ops = r.Hits + r.Misses + r.Puts
	if r.Seconds > 0 {
		r.OpsPerSecond, r.MiBPerSecond = float64(r.Ops)/r.Seconds, float64(bytes)/(1<<20)/r.Seconds
	}
	if r.Hits > 0 {
		r.HitRatio = float64(r.Hits) / float64(r.Hits+r.Misses)
	}
	micros := func(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }
	r.P50, r.P99 = micros(latency.Quantile(0.5)), micros(latency.Quantile(0.99))
	r.P999, r.Max = micros(latency.Quantile(0.999)), micros(latency.Max())
	return r
}
