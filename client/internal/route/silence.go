package route

import (
	"context"
	"time"

	"github.com/elcache/elcache/wire"
)

// watchInterval is how often the nodes with requests under way are checked for silence.
const watchInterval = 100 * time.Millisecond

// silence is what the watcher knows of an endpoint.
type silence struct {
	received uint64
	checks   int // consecutive checks at which requests were waiting and nothing had come
}

// watch takes reads away from a node that has stalled, long before the cluster declares
// it failed. A node that waits for a disk or an origin is told apart by answering a ping.
// The watcher sleeps while the client is idle.
func (r *Router) watch() {
	for {
		select {
		case <-r.ctx.Done():
			return
		case <-r.inUse:
			r.watchUntilIdle()
		}
	}
}

// watchUntilIdle returns only after it has seen used unset, so the next request signals inUse.
func (r *Router) watchUntilIdle() {
	for idle := false; !idle && r.ctx.Err() == nil; {
		sleep(r.ctx, watchInterval)
		idle = !r.used.Load() && r.active.Load() == 0
		if v := r.view.Load(); v != nil && !v.alone() {
			for _, e := range v.order {
				e.checkSilence()
			}
		}
	}
}

// checkSilence pings e if requests are waiting and no byte has come since the last check. If
// the silence lasts, it marks e as down and closes the connections that only reads are using.
func (e *endpoint) checkSilence() {
	var received uint64
	waiting := false
	for i := range e.conns {
		l := &e.conns[i]
		if conn := l.conn.Load(); conn != nil {
			received += conn.Received()
			waiting = waiting || l.load.Load() > 0
		}
	}
	if !waiting || received != e.silence.received {
		e.silence = silence{received: received}
		return
	}
	e.silence.checks++
	e.ping()
	// The ping may need a connection first, and a distant node takes longer for both.
	if time.Duration(e.silence.checks-1)*watchInterval < failoverDelay+2*time.Duration(e.dialTook.Load()) {
		return
	}
	e.down.Store(true)
	for i := range e.conns {
		l := &e.conns[i]
		if conn := l.working(); conn != nil && l.load.Load() > 0 && l.uninterruptible.Load() == 0 {
			_ = conn.Close() // its reads fail, and go to the next owner
		}
	}
}

// ping finds out, in the background, whether the node answers.
func (e *endpoint) ping() {
	if e.pinging.Swap(true) {
		return
	}
	e.router.spawn(func() {
		defer e.pinging.Store(false)
		ctx, cancel := context.WithTimeout(e.router.ctx, dialTimeout)
		defer cancel()
		conn, err := e.connect(ctx, e.shared(), true)
		if err == nil {
			_, err = conn.Call(ctx, wire.TypeHello)
		}
		if err == nil {
			e.down.Store(false)
		}
	})
}
