package route

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/wire"
)

// Kind says when a request that was sent may be sent again.
type Kind uint8

// The kinds of requests.
const (
	Read  Kind = iota // always; this goes for storing a chunk too
	Write             // once it is known to have failed, never after a mere timeout
	Once              // only if the node says that it was not applied
)

// Request describes a request to the router.
type Request struct {
	Point uint64 // on the ring
	Size  Size
	Kind  Kind
}

// Link is the way to one node, for one attempt.
type Link struct {
	*transport.Conn
	Shared      bool   // the lane is the one for small requests
	Incarnation uint64 // for a write to name; 0 outside a cluster
}

const (
	maxRounds    = 8
	firstBackoff = 10 * time.Millisecond
	// A node that answers "unavailable" has mostly tried all that another one
	// could, an origin for instance, so few others are asked, and not for long.
	maxRefusals   = 6
	refusalWindow = 5 * time.Second
	parallelNodes = 8
)

// verdict is what to do after a failed attempt.
type verdict uint8

const (
	giveUp verdict = iota
	tryNext
	renewView
)

// retry is the history of one request.
type retry struct {
	Request
	refusals     int
	firstRefusal time.Time
	inDoubt      bool // some attempt may have been applied
}

// Do runs attempt against the owners of a point, and then against other nodes,
// until it succeeds, or fails in a way that another try must not or cannot mend.
func (r *Router) Do(ctx context.Context, request Request, attempt func(Link) error) error {
	r.enter()
	defer r.active.Add(-1)
	h := retry{Request: request}
	err := r.explain(ctx, r.rounds(ctx, &h, attempt))
	if err != nil && h.inDoubt {
		return fmt.Errorf("%w: %w", ErrInDoubt, err)
	}
	return err
}

func (r *Router) enter() {
	r.active.Add(1)
	if !r.used.Load() {
		r.used.Store(true)
	}
}

func (r *Router) rounds(ctx context.Context, h *retry, attempt func(Link) error) error {
	v, err := r.current(ctx)
	if err != nil {
		return err
	}
	var list [8]*endpoint
	for round := 0; ; round++ {
		var stale *endpoint
		for _, e := range v.candidates(list[:0], h.Point) {
			var link Link
			if link, err = e.try(ctx, v, h.Size, round > 0, attempt); err == nil {
				return nil
			}
			next := h.judge(link, err)
			if ctx.Err() != nil || r.ctx.Err() != nil {
				return err
			}
			if next == renewView {
				stale = e
				break
			}
			if code := wire.CodeOf(err); code == wire.CodeUnavailable || !answered(err) {
				r.askRefresh(nil)
			}
			if next == giveUp {
				return err
			}
		}
		if round == maxRounds {
			return cmp.Or(err, errors.New("no node can be reached"))
		}
		if round > 0 {
			sleep(ctx, firstBackoff<<(round-1))
		}
		var failure error
		if v, failure = r.refreshed(ctx, stale); failure != nil {
			return failure
		}
		if v.alone() && h.refusals > 0 {
			return err
		}
	}
}

// try makes one attempt. The Link is empty if there was no connection for it.
func (e *endpoint) try(ctx context.Context, v *view, size Size, patient bool, attempt func(Link) error) (Link, error) {
	l := e.acquire(size)
	defer l.load.Add(-1)
	conn, err := e.connect(ctx, l, patient)
	if err != nil {
		return Link{}, err
	}
	link := Link{Conn: conn, Shared: l == e.shared(), Incarnation: v.incarnation(e, conn.Hello().Node)}
	return link, attempt(link)
}

// judge is the one place that decides whether a request is sent again.
func (h *retry) judge(link Link, err error) verdict {
	refusal, refused := errors.AsType[*wire.Error](err)
	switch {
	case refused && refusal.Code != wire.CodeUnavailable:
		return giveUp
	case refused && strings.HasPrefix(refusal.Message, "stale incarnation"):
		return renewView
	case link.Conn == nil || errors.Is(err, transport.ErrNotSent):
		return tryNext
	}
	h.inDoubt = h.Kind != Read
	if h.Kind == Once {
		return giveUp
	}
	if refused {
		if h.refusals++; h.refusals == 1 {
			h.firstRefusal = time.Now()
		}
		if h.refusals == maxRefusals || time.Since(h.firstRefusal) > refusalWindow {
			return giveUp
		}
		return tryNext
	}
	// A silent node may yet wake and apply a write, after newer ones. Only a
	// write that names an incarnation which has ended is safe from that.
	silent := errors.Is(err, os.ErrDeadlineExceeded) || (errors.Is(err, net.ErrClosed) && link.Incarnation == 0)
	if h.Kind == Write && silent {
		return giveUp
	}
	return tryNext
}

// answered reports whether err is a node's answer, not a failure to get one.
func answered(err error) bool {
	_, ok := errors.AsType[*wire.Error](err)
	return ok
}

// explain gives err a class that callers can test for.
func (r *Router) explain(ctx context.Context, err error) error {
	switch {
	case err == nil || answered(err) || errors.Is(err, wire.CodeUnavailable):
		return err
	case r.ctx.Err() != nil:
		return ErrClosed
	case ctx.Err() != nil:
		return ctx.Err()
	}
	return fmt.Errorf("%w: %w", wire.CodeUnavailable, err)
}

// Each runs visit on every live member, several at once. It fails if so many
// members fail that some values may have no copy on the others.
func (r *Router) Each(ctx context.Context, visit func(Link) error) error {
	r.enter()
	defer r.active.Add(-1)
	v, err := r.refreshed(ctx, nil)
	if err != nil {
		return err
	}
	targets := []*endpoint{v.source}
	if _, live := v.members[v.cluster.From]; !live && !v.alone() {
		targets = nil
	}
	for id, m := range v.members {
		if id != v.cluster.From {
			targets = append(targets, m.endpoint)
		}
	}
	var (
		mu       sync.Mutex
		failures []error
		group    errgroup.Group
	)
	group.SetLimit(parallelNodes)
	for _, e := range targets {
		group.Go(func() error {
			_, err := e.try(ctx, v, Bulk, true, visit)
			if err != nil {
				mu.Lock()
				defer mu.Unlock()
				failures = append(failures, err)
			}
			return err
		})
	}
	if len(targets) == 0 {
		return wire.Errorf(wire.CodeUnavailable, "the cluster has no live member")
	}
	if group.Wait() != nil && (ctx.Err() != nil || len(failures) >= min(v.cluster.Replicas, len(targets))) {
		return r.explain(ctx, summarize(failures))
	}
	return nil
}
