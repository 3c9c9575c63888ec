package node

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"
)

// FinishTransfers is the first half of a gentle stop, which Close completes. The node stops
// being ready, and serves on until balancers have noticed and the transfers under way have
// ended. It returns after limits.shutdown_timeout at the latest, or when ctx ends.
func (n *Node) FinishTransfers(ctx context.Context) {
	n.reloading.Lock()
	timeout := n.inForce.Limits.ShutdownTimeout
	n.reloading.Unlock()
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	n.transfers.Stop()
	n.cfg.Logger.Info("stopping once the transfers under way have ended", "timeout", timeout)
	notice, cancelNotice := context.WithTimeout(ctx, timeout/2)
	defer cancelNotice()
	n.transfers.WaitForBalancers(notice)
	// The ports stay open meanwhile, so that /ready can answer.
	n.transfers.Wait(ctx)
	// HTTP is then refused, so that none begins which might not finish.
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

// Close stops the node. Requests under way get a few seconds, the peers are told,
// and all that is dirty is written to the disk. It may be called more than once.
func (n *Node) Close() error {
	n.once.Do(func() {
		n.reloading.Lock()
		n.closed = true
		n.reloading.Unlock()
		n.transfers.Stop()
		n.err = n.stop(stopGrace)
		if n.err == nil {
			n.cfg.Logger.Info("stopped")
		}
	})
	return n.err
}

func (n *Node) stop(grace time.Duration) (err error) {
	for _, stop := range slices.Backward(n.stops) {
		ctx, cancel := context.WithTimeout(context.Background(), grace)
		err = errors.Join(err, stop(ctx))
		cancel()
	}
	return err
}
