package cluster

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// retryDelay spaces the tries of a request that a peer could not take.
const retryDelay = 10 * time.Millisecond

// errRetry says that nothing was done, and that a newer view may help.
var errRetry = &wire.Error{Code: peer.CodeViewsDiffer, Message: "the nodes' views of the cluster differ"}

var errRetired = wire.Errorf(wire.CodeUnavailable, "this node has left the cluster or is stopping: use another")

// unavailable reports a failure to get an answer. A code inside err is another
// request's, so it is not kept.
func unavailable(what string, err error) error {
	return wire.Errorf(wire.CodeUnavailable, "unavailable: %s: %v", what, err)
}

// call makes a request of a member, and learns from how it fails.
func (c *Cluster) call(ctx context.Context, m *member, lane peer.Lane, t wire.Type, payload ...[]byte) ([]byte, error) {
	reply, err := m.link.Call(ctx, lane, t, payload...)
	return reply, c.noteFailure(ctx, m, err)
}

func (c *Cluster) noteFailure(ctx context.Context, m *member, err error) error {
	switch {
	case err == nil || peer.Answered(err):
		return err
	case errors.Is(err, peer.ErrGone):
		c.update(func() { c.machine.MarkFailed(m.ID, m.Incarnation) })
	}
	if ctx.Err() == nil {
		c.PeerErrors.Add(1)
		c.log.Debug("a request to a peer failed", "peer", m.Address, "error", err)
	}
	return fmt.Errorf("peer %s: %w", m.Address, err)
}

// agreed makes a request that the member carries out only if it has v's digest.
// If not, the two exchange their views, and the error wraps peer.CodeViewsDiffer.
func (c *Cluster) agreed(ctx context.Context, v *View, m *member, lane peer.Lane, t wire.Type, payload []byte) ([]byte, error) {
	reply, err := c.call(ctx, m, lane, t, peer.Numbers(v.digest), payload)
	if errors.Is(err, peer.CodeViewsDiffer) && c.view.Load().digest == v.digest {
		// A failed exchange has been logged, and the caller's next try meets its cause.
		_ = c.exchange(ctx, m)
	}
	return reply, err
}

// agree checks the digest that an agreed request starts with, and returns the rest.
func (c *Cluster) agree(payload []byte) (*View, []byte, error) {
	var digest uint64
	rest, err := peer.ParseNumbers(payload, &digest)
	if err != nil {
		return nil, nil, err
	}
	if v := c.leased(time.Now()); v != nil && v.digest == digest {
		return v, rest, nil
	}
	return nil, nil, errRetry
}

// each calls do for all members at once, and returns their errors in order.
func each(members []*member, do func(i int, m *member) error) []error {
	errs := make([]error, len(members))
	var wg sync.WaitGroup
	for i, m := range members {
		if i == len(members)-1 {
			errs[i] = do(i, m)
		} else {
			wg.Go(func() { errs[i] = do(i, m) })
		}
	}
	wg.Wait()
	return errs
}

// Handle answers a request that only nodes send, other than those that the
// coordinator carries out.
func (c *Cluster) Handle(ctx context.Context, t wire.Type, payload []byte) ([]byte, error) {
	if t == peer.TypeOffer {
		return nil, c.handleOffer(ctx, payload) // the repair rate sets its deadline
	}
	ctx, cancel := context.WithTimeout(ctx, c.opts.RequestTimeout)
	defer cancel()
	switch t {
	case peer.TypeExchange:
		return c.handleExchange(payload)
	case peer.TypeLookup:
		return c.handleLookup(ctx, payload)
	case peer.TypeReplicate:
		return c.handleReplicate(ctx, payload)
	case peer.TypeChunks:
		return c.handleChunks(ctx, payload)
	case peer.TypeBarrier:
		_, err := c.handleBarrier(ctx, payload)
		return nil, err
	case peer.TypeNotes:
		return c.handleNotes(ctx, payload)
	case peer.TypeNotesApplied:
		return nil, c.handleNotesApplied(ctx, payload)
	case peer.TypeCopy:
		return c.handleCopy(ctx, payload)
	case peer.TypeOffered:
		return c.handleOffered(ctx, payload)
	case peer.TypeLearn:
		return nil, c.handleLearn(ctx, payload)
	}
	return nil, wire.Errorf(wire.CodeUnsupported, "unknown frame type %#04x", uint16(t))
}
