package server

import "sync"

// maxIdle is how many goroutines wait for the next job.
const maxIdle = 128

// crew reuses goroutines. A new one would spend longer growing its stack than
// most requests take. The zero crew is ready for use.
type crew struct {
	mu        sync.Mutex
	idle      []chan job // the last to finish is the first to be used
	dismissed bool
	members   sync.WaitGroup
}

// job is work that holds a reference to its connection.
type job struct {
	c  *conn
	do func()
}

func (j job) run() {
	defer j.c.unref()
	defer j.c.survive()
	j.do()
}

func (cr *crew) run(j job) {
	cr.mu.Lock()
	n := len(cr.idle)
	if n == 0 {
		cr.mu.Unlock()
		cr.members.Go(func() { cr.serve(j) })
		return
	}
	next := cr.idle[n-1]
	cr.idle = cr.idle[:n-1]
	cr.mu.Unlock()
	next <- j
}

func (cr *crew) serve(j job) {
	jobs := make(chan job, 1)
	for more := true; more; j, more = <-jobs {
		j.run()
		cr.mu.Lock()
		if cr.dismissed || len(cr.idle) == maxIdle {
			cr.mu.Unlock()
			return
		}
		cr.idle = append(cr.idle, jobs)
		cr.mu.Unlock()
	}
}

// dismiss ends the goroutines. No job may be given out afterwards.
func (cr *crew) dismiss() {
	cr.mu.Lock()
	for _, jobs := range cr.idle {
		close(jobs)
	}
	cr.idle, cr.dismissed = nil, true
	cr.mu.Unlock()
	cr.members.Wait()
}
