package httpapi

import (
	"context"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/elcache/elcache/node/internal/governor"
)

// listener accepts every connection, so that a probe never waits in the kernel's backlog.
// It gives net/http those that there is room for, and screens the others.
type listener struct {
	net.Listener
	s       *Server
	ctx     context.Context // ends when the server has stopped
	queue   *queue
	places  chan struct{} // a value for each connection that is being screened
	crowded atomic.Bool   // another waits for a place
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		nc, err := governor.Accept(l.Listener, l.s.Logger)
		if err != nil {
			return nil, err
		}
		c := l.s.newConn(l.ctx, nc)
		if c.account != nil && c.account.TryBuffers(c.cost()) {
			return c.outer(), nil
		}
		select {
		case l.places <- struct{}{}:
		default:
			l.crowded.Store(true)
			l.places <- struct{}{} // each is given up within screenTime
			l.crowded.Store(false)
		}
		l.s.running.Go(func() {
			defer func() { <-l.places }()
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

	mu      sync.Mutex
	entries []queued
	held    int  // by the entries
	newest  bool // which end has its turn, as in the budget's own queues
}

type queued struct {
	conn net.Conn
	held int // charged for the state of a finished TLS handshake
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
	if q.ctx.Err() != nil || q.held+e.held > limit {
		return false
	}
	q.entries, q.held = append(q.entries, e), q.held+e.held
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
	q.entries, q.held, q.newest = slices.Delete(q.entries, i, i+1), q.held-e.held, !q.newest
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
		c.account.Charge(-e.held)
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
