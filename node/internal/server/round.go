package server

import (
	"context"
	"runtime"
	"time"

	"github.com/panjf2000/gnet/v2"
)

// round gathers what a busy loop reads from many connections, and serves it all
// once the loop has nothing more to read. Their keys' cache misses then overlap,
// and replies that leave back to back find the clients awake.
//
// A loop that is not busy serves each read at once. Only its own goroutine uses it.
type round struct {
	s    *Server
	loop gnet.EventLoop

	last      *conn
	lastEnded time.Time
	yielded   time.Time
	streak    int // reads in a row that came straight after a read of another connection

	input     []byte
	reads     []gatheredRead
	scheduled bool
}

type gatheredRead struct {
	c          *conn
	start, end int // in input
}

const (
	// backToBack is about the longest that one read takes. After a longer gap the
	// loop has been waiting.
	backToBack = 10 * time.Microsecond
	busyStreak = 2
	timeSlice  = 2 * time.Millisecond
	// These bound the wait of a round's first read.
	maxRoundBytes = 32 << 10
	maxRoundReads = 64
)

func (s *Server) roundOf(loop gnet.EventLoop) *round {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.rounds[loop] == nil {
		s.rounds[loop] = &round{s: s, loop: loop}
	}
	return s.rounds[loop]
}

// yield lets other goroutines run now and then. Otherwise the runtime would preempt a loop that
// never sleeps, and its monitor thread would then wake every 20 µs for a while, on the loop's own
// core.
func (r *round) yield(now time.Time) {
	if now.Sub(r.yielded) > timeSlice {
		r.yielded = now
		runtime.Gosched()
	}
}

// served records a read that was not gathered.
func (r *round) served(c *conn) { r.last, r.lastEnded = c, time.Now() }

// gather keeps a copy of in for later, and reports whether it did.
func (r *round) gather(c *conn, in []byte, now time.Time) bool {
	r.streak++
	if c == r.last || now.Sub(r.lastEnded) > backToBack {
		r.streak = 0
	}
	if len(in) == loopBuffer || len(c.carry) > 0 || (!r.scheduled && r.streak < busyStreak) {
		return false
	}
	if len(r.reads) == maxRoundReads || len(r.input)+len(in) > maxRoundBytes {
		r.serve(nil)
	}
	if !r.scheduled {
		if r.loop.Execute(context.Background(), r) != nil {
			return false // the loop is stopping
		}
		r.scheduled = true
	}
	r.reads = append(r.reads, gatheredRead{c, len(r.input), len(r.input) + len(in)})
	r.input, c.gathered = append(r.input, in...), true
	return true
}

// Run is called by the loop, after the events of its next poll.
func (r *round) Run(context.Context) error {
	r.scheduled = false
	r.serve(nil)
	r.served(nil)
	return nil
}

// serve handles the gathered reads. current is the connection for which the loop is in a callback,
// or nil. serve never closes that one, since gnet expects the callback to do so.
func (r *round) serve(current *conn) {
	if len(r.reads) == 0 {
		return
	}
	b := r.s.beginBatch(time.Now())
	if len(r.input) < 128*len(r.reads) { // otherwise the reads are pipelines, and consume prefetches each
		r.s.prefetch(b, r.input)
	}
	for _, read := range r.reads {
		c := read.c
		c.gathered = false
		c.serve(b, r.input[read.start:read.end])
		if c.leavingLoop && c != current {
			if err := r.loop.Close(c.loop); err != nil {
				r.s.Logger.Debug("closing a connection failed", "error", err)
			}
		}
	}
	clear(r.reads)
	r.reads, r.input = r.reads[:0], r.input[:0]
	r.s.endBatch(b)
}
