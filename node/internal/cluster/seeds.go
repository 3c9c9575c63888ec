package cluster

import (
	"context"
	"net"
	"time"
)

// seedLoop keeps the seeds' addresses up to date. While the node is alone it looks
// often, since the names of a new cluster appear as its nodes start.
func (c *Cluster) seedLoop() {
	for {
		c.SetSeeds(c.resolveSeeds())
		wait := c.opts.FailureTimeout
		if v := c.View(); v.Alone() && !v.Solo() {
			wait = c.opts.GossipInterval
		}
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
		if err != nil {
			complete = false
		}
		if err != nil && c.ctx.Err() == nil {
			c.Unresolved(seed, err)
		}
		for _, ip := range found {
			addresses = append(addresses, net.JoinHostPort(ip, port))
		}
	}
	return addresses, complete
}
