package peer

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/wire"
)

// Lane is one of the connections to a peer. A node stops reading a connection
// whose requests pile up, so a request never shares a lane with one that may be
// waiting for it, and a small one never queues behind a chunk.
type Lane uint8

// The lanes.
const (
	LaneGossip  Lane = iota
	LaneLeaf         // answered from the peer's own store
	LaneForward      // waits for LaneLeaf
	LaneResolve      // waits for the origin
	LaneFill         // waits for LaneResolve
	LanePush         // chunks going out
	LaneFetch        // chunks coming in
	LaneBarrier      // waits for writes
	LaneOffer        // waits for LaneBarrier
	lanes
)

// ErrGone says that the node is not at its address any more: nothing listens
// there, or another node does.
var ErrGone = errors.New("the node is gone")

// ErrRefused says that the two nodes do not share a cluster secret.
var ErrRefused = errors.New("the node is not a peer")

// Link is the connections to one address, each dialled on first use.
type Link struct {
	address string
	id      wire.NodeID // 0: whoever answers
	options transport.Options
	ctx     context.Context
	cancel  context.CancelCauseFunc

	mu      sync.Mutex
	lanes   [lanes]*dialling
	dialers sync.WaitGroup
}

type dialling struct {
	done chan struct{}
	conn *transport.Conn
	err  error
}

// broken reports whether d has ended without a connection that still works.
func (d *dialling) broken() bool {
	select {
	case <-d.done:
		return d.err != nil || d.conn.Err() != nil
	default:
		return false
	}
}

// NewLink returns a link that refuses any node but the given one, unless id is 0.
func NewLink(address string, id wire.NodeID, o transport.Options) *Link {
	l := &Link{address: address, id: id, options: o}
	l.ctx, l.cancel = context.WithCancelCause(context.Background())
	return l
}

// Conn returns a lane's connection. Its errors wrap transport.ErrNotSent.
func (l *Link) Conn(ctx context.Context, lane Lane) (*transport.Conn, error) {
	l.mu.Lock()
	d := l.lanes[lane]
	if l.ctx.Err() != nil {
		l.mu.Unlock()
		return nil, notSent(context.Cause(l.ctx))
	}
	if d == nil || d.broken() {
		// The dial is shared, so it must not end with the first caller's context.
		old := d
		d = &dialling{done: make(chan struct{})}
		l.lanes[lane] = d
		l.dialers.Go(func() {
			defer close(d.done)
			old.close()
			d.conn, d.err = l.dial()
		})
	}
	l.mu.Unlock()
	select {
	case <-d.done:
		if d.err != nil {
			return nil, notSent(d.err)
		}
		return d.conn, nil
	case <-ctx.Done():
		return nil, notSent(context.Cause(ctx))
	}
}

func (d *dialling) close() {
	if d != nil && d.conn != nil {
		_ = d.conn.Close() // its calls report the break
	}
}

// notSent hides a code in err, which is about the greeting and not the request.
func notSent(err error) error {
	if errors.Is(err, ErrGone) || errors.Is(err, ErrRefused) {
		return fmt.Errorf("%w: %w", transport.ErrNotSent, err)
	}
	return fmt.Errorf("%w: %s", transport.ErrNotSent, err.Error())
}

func (l *Link) dial() (*transport.Conn, error) {
	conn, err := transport.Dial(l.ctx, l.address, l.options)
	if errors.Is(err, syscall.ECONNREFUSED) {
		return nil, fmt.Errorf("%w: %w", ErrGone, err)
	}
	if errors.Is(err, wire.CodeUnauthorized) {
		return nil, fmt.Errorf("%w: %s", ErrRefused, err.Error())
	}
	if err != nil {
		return nil, err
	}
	switch hello := conn.Hello(); {
	case l.id != 0 && hello.Node != l.id:
		err = fmt.Errorf("%w: %s is now node %v", ErrGone, l.address, hello.Node)
	case hello.Access < wire.AccessPeer:
		err = fmt.Errorf("%w: %s takes none without its auth.cluster_secret", ErrRefused, l.address)
	default:
		return conn, nil
	}
	return nil, errors.Join(err, conn.Close())
}

// Call makes a request that one frame answers.
func (l *Link) Call(ctx context.Context, lane Lane, t wire.Type, payload ...[]byte) ([]byte, error) {
	conn, err := l.Conn(ctx, lane)
	if err != nil {
		return nil, err
	}
	return conn.Call(ctx, t, payload...)
}

// Close fails every call, present and future.
func (l *Link) Close() {
	l.mu.Lock()
	l.cancel(fmt.Errorf("the link to %s is closed", l.address))
	l.mu.Unlock()
	l.dialers.Wait()
	for _, d := range l.lanes {
		d.close()
	}
}

// Answered reports whether err is a peer's own answer, and not a failure to
// reach it.
func Answered(err error) bool {
	_, ok := errors.AsType[*wire.Error](err)
	return ok
}
