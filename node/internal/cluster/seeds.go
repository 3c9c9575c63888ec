package cluster

import (
	"context"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"
)

// seedLoop keeps the seeds' addresses up to date. While the node is alone it looks
// often, since the names of a new cluster appear as its nodes start.
func (c *Cluster) seedLoop() {
	started := time.Now()
	for {
		addresses, resolved := c.resolveSeeds()
		c.SetSeeds(addresses, resolved && seedsSettled(c.opts.Seeds, time.Since(started)))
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

// namePatience is twice as long as Kubernetes' DNS keeps an answer.
const namePatience = time.Minute

// seedsSettled reports whether seeds that list only this node mean that it is alone. A
// service's name lists its first node before the others, or from a cache after them.
func seedsSettled(seeds []string, waited time.Duration) bool {
	machine, _ := os.Hostname() // without it, the machine's name waits like any other
	return waited >= namePatience || !slices.ContainsFunc(seeds, func(seed string) bool {
		host, _, _ := net.SplitHostPort(seed) // it has been checked
		_, err := netip.ParseAddr(host)
		return err != nil && !strings.EqualFold(host, "localhost") && !strings.EqualFold(host, machine)
	})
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
