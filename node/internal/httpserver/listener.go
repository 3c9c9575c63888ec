package httpserver

import (
	"context"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/store/budget"
)

// listener accepts every connection, so that a probe never waits in the kernel's backlog.
// It gives net/http those that there is room for, and screens the others.
type listener struct {
	net.Listener
	s      *Server
	ctx    context.Context // ends when the server has stopped
	queue  *queue
	places *places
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
		c.place = l.places.take()
		l.s.running.Go(func() {
			defer c.place.leave()
			l.screen(c)
		})
	}
}

const (
	// There are always minPlaces, and up to maxPlaces while half of the memory for requests is free.
	minPlaces, maxPlaces = 64, 1024
	placeCost            = sessionCost + 2*screenBytes
	// patience is how long a connection may be waited for in all before a newcomer can take its place.
	patience = 100 * time.Millisecond
)

// places bounds the connections that are being screened. When all are taken, a newcomer gets
// the place of the one that has been waited for longest. So stalled clients cannot keep a
// probe out, and a slow one is ended only after all that are slower.
type places struct {
	memory *budget.Share
	left   chan struct{} // signals that a place has become free

	mu    sync.Mutex
	taken []*place
}

// place is one of places, whose lock guards it.
type place struct {
	of        *places
	waited    time.Duration // in the waits that have ended
	since     time.Time     // when the present wait began
	interrupt func()        // ends the present wait; nil between waits
	lost      bool
}

func newPlaces(memory *budget.Share) *places {
	return &places{memory: memory, left: make(chan struct{}, 1)}
}

// take waits for a place. Each is left within a few times screenTime, even if it is not lost.
func (ps *places) take() *place {
	for {
		if p := ps.tryTake(); p != nil {
			return p
		}
		select {
		case <-ps.left:
		case <-time.After(patience / 10):
		}
	}
}

// tryTake returns a free place, or else nil, and then has one freed if it can.
func (ps *places) tryTake() *place {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if n := len(ps.taken); n < minPlaces || (n < maxPlaces && ps.memory.HalfFree(placeCost) && ps.memory.Try(placeCost)) {
		ps.taken = append(ps.taken, &place{of: ps})
		return ps.taken[n]
	}
	var slowest *place
	longest, now := patience, time.Now()
	for _, p := range ps.taken {
		if waited := p.waited + now.Sub(p.since); p.interrupt != nil && !p.lost && waited >= longest {
			slowest, longest = p, waited
		}
	}
	if slowest != nil {
		slowest.lost = true
		slowest.interrupt()
	}
	return nil
}

func (p *place) leave() {
	ps := p.of
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if len(ps.taken) > minPlaces {
		ps.memory.Give(placeCost)
	}
	ps.taken = slices.DeleteFunc(ps.taken, func(other *place) bool { return other == p })
	select {
	case ps.left <- struct{}{}:
	default:
	}
}

// wait runs block, which interrupt must end. Once the place is lost, it times out instead.
func (p *place) wait(interrupt func(), block func() error) error {
	ps := p.of
	ps.mu.Lock()
	if p.lost {
		ps.mu.Unlock()
		return os.ErrDeadlineExceeded
	}
	p.since, p.interrupt = time.Now(), interrupt
	ps.mu.Unlock()
	err := block()
	ps.mu.Lock()
	defer ps.mu.Unlock()
	p.waited, p.interrupt = p.waited+time.Since(p.since), nil
	return err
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
