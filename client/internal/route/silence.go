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
	checks   int // in a row, at which requests were waiting and nothing had come
}

// watch takes reads away from a node that has stalled, long before the cluster declares
// it failed. A node that waits for a disk or an origin is told apart by answering a ping.
func (r *Router) watch() {
	ticker := time.NewTicker(watchInterval)
	defer ticker.Stop()
	for {
		select {
		case <-r.ctx.Done():
			return
		case <-ticker.C:
		}
		if v := r.view.Load(); v != nil && !v.alone() {
			for _, e := range v.order {
				e.checkSilence()
			}
		}
	}
}

func (e *endpoint) checkSilence() {
	var received uint64
	waiting := false
	for i := range e.lanes {
		l := &e.lanes[i]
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
	if time.Duration(e.silence.checks-1)*watchInterval < patience+2*time.Duration(e.dialTook.Load()) {
		return
	}
	e.down.Store(true)
	for i := range e.lanes {
		l := &e.lanes[i]
		if conn := l.working(); conn != nil && l.load.Load() > 0 && l.pinned.Load() == 0 {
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
