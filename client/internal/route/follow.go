package route

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/elcache/elcache/wire"
)

const (
	refreshInterval = time.Second
	refreshTimeout  = 2 * dialTimeout
	maxReported     = 3 // failures named when no node answers
)

// refresh is one renewal of the view, which many requests may wait for.
type refresh struct {
	first *endpoint // the node to ask before the others, or nil
	done  chan struct{}
	err   error
}

// follow renews the view on request, and regularly while the client is in use.
func (r *Router) follow() {
	ticker := time.NewTicker(refreshInterval)
	defer ticker.Stop()
	for {
		select {
		case <-r.ctx.Done():
			return
		case <-ticker.C:
			if r.used.Swap(false) || r.active.Load() > 0 {
				r.askRefresh(nil)
				r.probeDown()
			}
		case <-r.wake:
			r.mu.Lock()
			next := r.next
			r.next = nil
			r.mu.Unlock()
			next.err = r.renew(next.first)
			close(next.done)
		}
	}
}

// probeDown pings the nodes that requests avoid, so that they are used again once they answer.
func (r *Router) probeDown() {
	for _, e := range r.known() {
		if e.down.Load() {
			e.ping()
		}
	}
}

// askRefresh returns a refresh that has not begun yet.
func (r *Router) askRefresh(first *endpoint) *refresh {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.next == nil {
		r.next = &refresh{done: make(chan struct{})}
		r.wake <- struct{}{}
	}
	if first != nil {
		r.next.first = first
	}
	return r.next
}

// refreshed returns a view that was fetched after the call began.
func (r *Router) refreshed(ctx context.Context, first *endpoint) (*view, error) {
	next := r.askRefresh(first)
	select {
	case <-next.done:
		return r.view.Load(), r.classifyError(ctx, next.err)
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-r.ctx.Done():
		return nil, ErrClosed
	}
}

type answer struct {
	from    *endpoint
	cluster wire.Cluster
	err     error
}

// renew asks one node after another for the members, without waiting long for
// any of them, and adopts the first answer.
func (r *Router) renew(first *endpoint) error {
	order := r.seeds
	if v := r.view.Load(); v != nil {
		order = v.order
	}
	if slices.Contains(order, first) {
		order = appendNew([]*endpoint{first}, order...)
	}
	var asking sync.WaitGroup
	defer asking.Wait()
	ctx, cancel := context.WithTimeout(r.ctx, refreshTimeout)
	defer cancel()

	answers := make(chan answer, len(order))
	var failures []error
	for asked := 0; len(failures) < len(order); {
		var askNext <-chan time.Time
		if asked < len(order) {
			e := order[asked]
			asking.Go(func() { answers <- e.members(ctx) })
			asked, askNext = asked+1, time.After(failoverDelay)
		}
		select {
		case <-askNext:
		case a := <-answers:
			if a.err == nil {
				r.adopt(a)
				return nil
			}
			failures = append(failures, a.err)
		}
	}
	return summarize(failures)
}

// summarize makes one error of several nodes' failures. A refused token comes alone, since
// that is what the user must put right.
func summarize(failures []error) error {
	if i := slices.IndexFunc(failures, func(err error) bool { return errors.Is(err, wire.CodeUnauthorized) }); i >= 0 {
		return failures[i]
	}
	err := failures[0]
	for _, next := range failures[1:min(len(failures), maxReported)] {
		err = fmt.Errorf("%w; %w", err, next)
	}
	return err
}

func (e *endpoint) members(ctx context.Context) answer {
	a := answer{from: e}
	var reply []byte
	conn, err := e.connect(ctx, e.shared(), true)
	if err == nil {
		reply, err = conn.Call(ctx, wire.TypeMembers)
	}
	switch {
	case err == nil:
		a.err = a.cluster.Parse(reply)
	case ctx.Err() != nil:
		a.err = fmt.Errorf("%s did not answer within %v", e.address, refreshTimeout)
	default:
		a.err = err
	}
	return a
}

// adopt makes an answer the current view, and closes the connections to the nodes
// that it shows to be gone.
func (r *Router) adopt(a answer) {
	a.from.down.Store(false)
	old := r.view.Load()
	var dropped []*endpoint
	r.mu.Lock()
	v := r.newView(a.cluster, a.from, old)
	for address, e := range r.endpoints {
		if !slices.Contains(v.order, e) {
			dropped = append(dropped, e)
			delete(r.endpoints, address)
		}
	}
	r.mu.Unlock()
	r.view.Store(v)

	for _, e := range dropped {
		r.afterCloseDelay(e.close)
	}
	if old != nil {
		gone := v.goneSince(old)
		for _, e := range v.order {
			e.closeConnsTo(gone)
		}
	}
}
