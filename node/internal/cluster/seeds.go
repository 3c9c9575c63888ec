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
		c.SetSeeds(addresses, resolved && seedsAreFinal(c.opts.Seeds, time.Since(started)))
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

// dnsSpreadTime is how long a DNS name may take to list the other nodes. It is twice as long as the
// DNS of Kubernetes caches an answer.
const dnsSpreadTime = time.Minute

// seedsAreFinal reports whether seeds that resolve only to this node prove that it is alone.
// Addresses and this machine's own names do so at once. A service's name does so only after
// dnsSpreadTime, because it lists its first node before the others, and caches keep that answer.
func seedsAreFinal(seeds []string, waited time.Duration) bool {
	machine, _ := os.Hostname() // without it, the machine's name waits like any other
	return waited >= dnsSpreadTime || !slices.ContainsFunc(seeds, func(seed string) bool {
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
