package cluster

import (
	"context"
	"net"
	"slices"
	"time"
)

// seedLoop keeps the seeds' addresses up to date. Until a member has been met it
// looks often, since the names of a new cluster appear as its nodes start.
func (c *Cluster) seedLoop() {
	for {
		addresses, complete := c.resolveSeeds()
		wait := c.opts.GossipInterval
		c.update(func() {
			c.machine.SetSeeds(addresses)
			if c.seeded && complete && len(addresses) == 0 { // every seed is this node
				c.seeded, c.seeking, c.stale = false, false, true
				c.notes.drop(strangers)
			}
			if !c.seeking {
				wait = c.opts.FailureTimeout
			}
		})
		select {
		case <-time.After(wait):
		case <-c.ctx.Done():
			return
		}
	}
}

func (c *Cluster) resolveSeeds() (addresses []string, complete bool) {
	ctx, cancel := context.WithTimeout(c.ctx, c.opts.RequestTimeout)
	defer cancel()
	complete = true
	for _, seed := range c.opts.Seeds {
		var found []string
		host, port, err := net.SplitHostPort(seed)
		if err == nil && seed != c.opts.Address {
			found, err = net.DefaultResolver.LookupHost(ctx, host)
		}
		if err != nil && c.ctx.Err() == nil {
			complete = false
			c.senders.complain(c, seed, err)
		}
		for i := range found {
			found[i] = net.JoinHostPort(found[i], port)
		}
		addresses = append(addresses, found...)
	}
	c.senders.mu.Lock()
	defer c.senders.mu.Unlock()
	return slices.DeleteFunc(addresses, func(a string) bool { return a == c.opts.Address || slices.Contains(c.senders.selves, a) }), complete
}
