// Package workerpool runs jobs on goroutines that it reuses, because a new goroutine would spend
// longer growing its stack than most requests take. No job runs under the pool's lock, so a job
// may start others.
package workerpool

import "sync"

// maxIdle is how many goroutines wait for the next job.
const maxIdle = 128

// Pool runs jobs. The zero Pool is ready for use.
type Pool struct {
	// Limit, if not 0, is the most jobs that run at once. The others wait in order, so
	// whoever gives them out must bound their number.
	Limit int

	mu      sync.Mutex
	idle    []chan func() // the last to finish is the first to be used
	queue   []func()
	busy    int
	closed  bool
	workers sync.WaitGroup
}

// Run has job run, and never waits.
func (p *Pool) Run(job func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.Limit > 0 && p.busy == p.Limit {
		p.queue = append(p.queue, job)
		return
	}
	p.busy++
	if n := len(p.idle); n > 0 {
		p.idle[n-1] <- job
		p.idle = p.idle[:n-1]
		return
	}
	p.workers.Go(func() { p.work(job) })
}

func (p *Pool) work(job func()) {
	jobs := make(chan func(), 1)
	for job != nil {
		job()
		p.next(jobs)
		job = <-jobs
	}
}

// next arranges for a worker's next job, or for nil if it is to end.
func (p *Pool) next(jobs chan func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.queue) > 0 {
		jobs <- p.queue[0]
		p.queue[0], p.queue = nil, p.queue[1:]
		return
	}
	p.busy--
	if p.closed || len(p.idle) == maxIdle {
		close(jobs)
	} else {
		p.idle = append(p.idle, jobs)
	}
}

// Close waits for the jobs, those that they give out included, and ends the goroutines.
func (p *Pool) Close() {
	p.mu.Lock()
	for _, jobs := range p.idle {
		close(jobs)
	}
	p.idle, p.closed = nil, true
	p.mu.Unlock()
	p.workers.Wait()
}
