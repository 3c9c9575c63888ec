package coordinator

import (
	"context"
	"runtime/debug"

	"github.com/elcache/elcache/wire"
)

// runTracked runs do on the caller's goroutine, as work that Close cancels and waits for.
func (c *Coordinator) runTracked(do func(context.Context) error) error {
	if err := c.beginWork(); err != nil {
		return err
	}
	defer c.background.Done()
	return c.runRecovering(do)
}

// spawn is runTracked on a new goroutine. It always calls then with the outcome, even if the node
// is stopping and do never runs. Close waits for then too.
func (c *Coordinator) spawn(do func(context.Context) error, then func(error)) {
	if err := c.beginWork(); err != nil {
		then(err)
		return
	}
	go func() {
		defer c.background.Done()
		then(c.runRecovering(do))
	}()
}

// runRecovering runs do under the coordinator's context, and turns a panic into an error.
func (c *Coordinator) runRecovering(do func(context.Context) error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			c.Logger.Error("a read of an origin panicked", "panic", p, "stack", string(debug.Stack()))
			err = wire.Errorf(wire.CodeInternal, "internal error: %v", p)
		}
	}()
	ctx, cancel := context.WithTimeout(c.ctx, originWait)
	defer cancel()
	return do(ctx)
}
