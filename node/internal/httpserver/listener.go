package httpserver

import (
	"context"
	"net"
	"slices"
	"sync"

	"github.com/elcache/elcache/node/internal/governor"
)

// listener accepts every connection, so that a health check never waits in the kernel's backlog.
// It gives net/http those that there is room for, and screens the others.
type listener struct {
	net.Listener
	s           *Server
	ctx         context.Context // ends when the server has stopped
	queue       *queue
	screenSlots *screenSlots
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		nc, err := governor.Accept(l.Listener, l.s.Logger)
		if err != nil {
			return nil, err
		}
		c := l.s.newConn(l.ctx, nc)
		if c.account != nil && c.account.TryBuffers(c.cost()) {
			return c.forNetHTTP(), nil
		}
		c.screenSlot = l.screenSlots.take()
		l.s.running.Go(func() {
			defer c.screenSlot.leave()
			l.screen(c)
		})
	}
}

// queue is a second listener for net/http. Its connections have been screened, and wait for
// memory with no goroutine.
type queue struct {
	addr   net.Addr
	ctx    context.Context // ends at Close
	cancel context.CancelFunc
	added  chan struct{}

	mu       sync.Mutex
	entries  []queued
	reserved int  // bytes, by all the entries
	newest   bool // the oldest and the newest entry take turns, so a new one need not wait behind a crowd
}

type queued struct {
	conn     net.Conn
	reserved int // charged for the state of a finished TLS handshake
}

func newQueue(addr net.Addr) *queue {
	q := &queue{addr: addr, added: make(chan struct{}, 1)}
	q.ctx, q.cancel = context.WithCancel(context.Background())
	return q
}

// add reports false if the queue is closed, or its entries would hold over limit bytes.
func (q *queue) add(e queued, limit int) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.ctx.Err() != nil || q.reserved+e.reserved > limit {
		return false
	}
	q.entries, q.reserved = append(q.entries, e), q.reserved+e.reserved
	select {
	case q.added <- struct{}{}:
	default:
	}
	return true
}

func (q *queue) take() (e queued, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.entries) == 0 {
		return e, false
	}
	i := 0
	if q.newest {
		i = len(q.entries) - 1
	}
	e = q.entries[i]
	q.entries, q.reserved, q.newest = slices.Delete(q.entries, i, i+1), q.reserved-e.reserved, !q.newest
	return e, true
}

func (q *queue) Accept() (net.Conn, error) {
	for q.ctx.Err() == nil {
		e, ok := q.take()
		if !ok {
			select {
			case <-q.added:
			case <-q.ctx.Done():
			}
			continue
		}
		c := unwrap(e.conn)
		if err := c.account.AwaitBuffers(q.ctx, c.cost()); err != nil {
			c.s.Logger.Debug("closing a connection that was never served", "reason", err)
			c.release()
			continue
		}
		c.account.Charge(-e.reserved)
		return e.conn, nil
	}
	return nil, net.ErrClosed
}

func (q *queue) Close() error {
	q.cancel()
	for e, ok := q.take(); ok; e, ok = q.take() {
		unwrap(e.conn).release()
	}
	return nil
}

func (q *queue) Addr() net.Addr { return q.addr }
