package route

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/elcache/elcache/wire"
)

// Kind says when a request that was sent may be sent again.
type Kind uint8

// The kinds of requests.
const (
	// Read can always be sent again, and goes to another node as soon as its own is silent.
	Read Kind = iota
	// Upload sends a chunk. It can always be sent again, but silence does not end it,
	// since the node may be busy receiving its bytes.
	Upload
	// WriteWithoutID is an eviction or the deletion of a prefix. It is sent again once it is
	// known to have failed, but not after a timeout: the node might still apply it, too late.
	WriteWithoutID
	// Write is a plain put or delete. It is like WriteWithoutID, but is also sent again
	// after a timeout if the nodes deduplicate writes by ID.
	Write
	// Once is an append or a conditional write, whose effect would differ a second time. It
	// is sent again only if it was not applied, or if the nodes deduplicate writes by ID.
	Once
)

func (k Kind) changesValue() bool { return k == WriteWithoutID || k.hasID() }
func (k Kind) hasID() bool        { return k == Write || k == Once }

// Request describes a request to the router.
type Request struct {
	Point uint64 // on the ring
	Size  Size
	Kind  Kind
}

const (
	maxRounds     = 8
	firstBackoff  = 10 * time.Millisecond
	parallelNodes = 8
)

var errIgnoresID = errors.New("the write was not sent again, as a node might apply it twice")

// Do runs attempt against the owners of a point, and then against other nodes,
// until it succeeds, or until another attempt would be unsafe or of no use.
func (r *Router) Do(ctx context.Context, request Request, attempt func(Link) error) error {
	r.enter()
	defer r.active.Add(-1)
	h := retry{Request: request}
	err := r.classifyError(ctx, r.rounds(ctx, &h, attempt))
	if err != nil && h.inDoubt {
		return fmt.Errorf("%w: %w", ErrInDoubt, err)
	}
	return err
}

// enter counts a request that begins. It writes to used only when that changes, since
// all callers share its cache line.
func (r *Router) enter() {
	r.active.Add(1)
	if !r.used.Load() {
		r.used.Store(true)
		select {
		case r.inUse <- struct{}{}:
		default:
		}
	}
}

// rounds is the loop of Do. A round tries each candidate of one view, and the next round
// begins with a new view, after a backoff.
func (r *Router) rounds(ctx context.Context, h *retry, attempt func(Link) error) error {
	v, err := r.current(ctx)
	// A write ID carries the view's clock, and a node cannot deduplicate an ID whose clock is
	// too old. An idle client has not renewed its view, so it does that first.
	if err == nil && h.Kind.hasID() && time.Since(v.fetched) > refreshInterval*3/2 {
		v, err = r.refreshed(ctx, nil)
	}
	if err != nil {
		return err
	}
	var list [8]*endpoint
	for round := 0; ; round++ {
		var stale *endpoint
		candidates, owners := v.candidates(list[:0], h.Point)
		// Only small reads choose among the owners by latency. A chunk may have fewer owners
		// than a key, and the time of a large read says more about the network than the node.
		timed := h.Kind == Read && h.Size != Bulk && owners > 1
		var began time.Duration
		if timed {
			began = time.Since(r.started)
			preferFast(candidates[:owners], began)
		}
		for _, e := range candidates {
			var link Link
			link, err = h.try(ctx, v, e, round > 0, attempt)
			if timed {
				ended := time.Since(r.started)
				if err == nil || answered(err) { // the watcher deals with nodes that do not answer
					e.latency.observe(ended-began, ended)
				}
				began = ended
			}
			if err == nil {
				return nil
			}
			next := h.nextStep(link, err)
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
		v, failure = r.refreshed(ctx, stale)
		if failure != nil {
			return failure
		}
		// A lone node that has refused would refuse again, and a write in doubt must not
		// reach a member that ignores its ID.
		if (v.alone() && h.refusals > 0 && stale == nil) || (h.needsID() && !v.deduplicates) {
			return err
		}
	}
}

// try makes one attempt at e. The Link is empty if nothing was sent. With
// waitForSlow, it waits for a node that is slow to connect or silent.
func (h *retry) try(ctx context.Context, v *view, e *endpoint, waitForSlow bool, attempt func(Link) error) (Link, error) {
	l := e.acquire(h.Size)
	defer l.load.Add(-1)
	if h.Kind != Read || waitForSlow {
		l.uninterruptible.Add(1)
		defer l.uninterruptible.Add(-1)
	}
	conn, err := e.connect(ctx, l, waitForSlow)
	if err != nil {
		return Link{}, err
	}
	node := conn.Hello().Node
	link := Link{
		Conn: conn, Shared: l == e.shared(), Incarnation: v.incarnation(e, node), WriteID: h.writeID(v),
		atMostOnce: h.Kind.hasID() && v.deduplicates && v.lists(node),
	}
	if h.needsID() && !link.atMostOnce {
		return Link{}, errIgnoresID
	}
	return link, attempt(link)
}

// answered reports whether err is a node's answer, not a failure to get one.
func answered(err error) bool {
	_, ok := errors.AsType[*wire.Error](err)
	return ok
}

// classifyError gives err a class that callers can test for.
func (r *Router) classifyError(ctx context.Context, err error) error {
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
			h := retry{Request: Request{Size: Bulk}}
			_, err := h.try(ctx, v, e, true, visit)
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
		return r.classifyError(ctx, summarize(failures))
	}
	return nil
}
