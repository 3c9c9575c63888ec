package node

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"
)

// FinishTransfers is the first half of a graceful stop; call Close afterwards. The node reports
// that it is not ready, and goes on serving until load balancers have noticed and the running
// transfers have ended. FinishTransfers returns after Limits.ShutdownTimeout at the latest, or when
// ctx ends.
func (n *Node) FinishTransfers(ctx context.Context) {
	n.mu.Lock()
	timeout := n.inForce.Limits.ShutdownTimeout
	n.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	n.transfers.Stop()
	n.cfg.Logger.Info("stopping once the transfers under way have ended", "timeout", timeout)
	// Load balancers get at most half of the time to notice, which leaves the rest for transfers.
	notice, cancelNotice := context.WithTimeout(ctx, timeout/2)
	defer cancelNotice()
	n.transfers.WaitForBalancers(notice)
	// The ports stay open meanwhile, so that /ready can answer.
	n.transfers.Wait(ctx)
	// Now the HTTP and S3 ports close, so that no transfer begins that might not finish.
	var closing sync.WaitGroup
	for _, s := range n.web {
		closing.Go(func() {
			if err := s.Close(ctx); err != nil {
				n.cfg.Logger.Warn("closing a port failed", "error", err)
			}
		})
	}
	n.transfers.Wait(ctx)
	closing.Wait()
	if timeout > 0 && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		n.cfg.Logger.Warn("some transfers have not ended within limits.shutdown_timeout, and are cut off")
	}
}

// stopGrace is how long each step of a stop waits for the work under way.
const stopGrace = 2 * time.Second

// Close stops the node. It gives running requests a few seconds, tells the peers, and writes to the
// disk everything that is waiting for it. It may be called more than once.
func (n *Node) Close() error {
	n.closeOnce.Do(func() {
		n.mu.Lock()
		n.closed = true
		n.mu.Unlock()
		n.transfers.Stop()
		n.closeErr = n.stop(stopGrace)
		if n.closeErr == nil {
			n.cfg.Logger.Info("stopped")
		}
	})
	return n.closeErr
}

// stop stops the parts in reverse order of their start, and gives each the time grace.
func (n *Node) stop(grace time.Duration) (err error) {
	for _, stop := range slices.Backward(n.stops) {
		ctx, cancel := context.WithTimeout(context.Background(), grace)
		err = errors.Join(err, stop(ctx))
		cancel()
	}
	return err
}
