package cluster

import (
	"context"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// askedAtOnce bounds the replies that AskAll holds.
const askedAtOnce = 16

// AskAll makes a request of every other live member, and returns their number. It passes each
// successful reply to use, one at a time. A member that fails, or is too old for it, is left out.
func (c *Cluster) AskAll(ctx context.Context, t wire.Type, payload []byte, use func(reply []byte)) int {
	members := c.View().Peers()
	var mu sync.Mutex
	var asking errgroup.Group
	asking.SetLimit(askedAtOnce)
	for _, m := range members {
		asking.Go(func() error {
			reply, err := c.call(ctx, m, peer.TrafficQuick, t, payload)
			if err == nil {
				mu.Lock()
				defer mu.Unlock()
				use(reply)
			}
			return nil
		})
	}
	_ = asking.Wait() // none returns an error
	return len(members)
}
