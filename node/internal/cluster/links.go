package cluster

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/wire"
)

// links has the connections for chunks and other long requests. They take the same route to a
// member as the machine's stream does: direct, or through a relay.
type links struct {
	mu    sync.Mutex
	byKey map[linkKey]*peer.Link
}

type linkKey struct {
	id           wire.NodeID
	address, via string
}

func linkKeyOf(p *replication.Peer) linkKey { return linkKey{p.ID, p.Address, p.Via()} }

// linkIdle is how long a connection of a link stays open without a request.
const linkIdle = 3 * time.Second

func (c *Cluster) linkTo(p *replication.Peer) *peer.Link {
	w, all := linkKeyOf(p), &c.links
	all.mu.Lock()
	defer all.mu.Unlock()
	l := all.byKey[w]
	if l != nil {
		return l
	}
	options := c.opts.Transport
	options.Dial = c.opts.Splicer.Dialer(options.Dial)
	l = peer.NewLink(w.address, w.id, options, func() []peer.Route { return c.routesTo(w) })
	if c.ctx.Err() != nil {
		l.Close()
		return l
	}
	if all.byKey == nil {
		all.byKey = map[linkKey]*peer.Link{}
	}
	all.byKey[w] = l
	return l
}

// routesTo returns the routes to try, beginning with that of the machine's stream. A firewall may
// keep that connection alive and yet block new ones, so the second route leads through a random
// other member.
func (c *Cluster) routesTo(w linkKey) []peer.Route {
	usual := peer.Route{Via: w.via, Timeout: c.opts.RequestTimeout}
	relays := slices.DeleteFunc(slices.Clone(c.View().Peers()), func(p *replication.Peer) bool {
		return p.ID == w.id || p.Address == w.via || p.Traits.Protocol == 0
	})
	if len(relays) == 0 {
		return []peer.Route{usual}
	}
	brief := c.opts.FailureTimeout / 3
	return []peer.Route{{Via: w.via, Timeout: brief}, {Via: relays[rand.N(len(relays))].Address, Timeout: 2 * brief}, usual}
}

// pruneLinks closes the links to members that v lacks or reaches by another route, which ends every
// wait on them. Of the other links it closes the idle connections.
func (c *Cluster) pruneLinks(v *replication.View) {
	all := &c.links
	all.mu.Lock()
	defer all.mu.Unlock()
	for w, l := range all.byKey {
		p := v.Peer(w.id)
		if p == nil || linkKeyOf(p) != w {
			delete(all.byKey, w)
			c.workers.Go(l.Close)
		} else if l.CloseIdle(linkIdle) {
			c.Probe(p) // a request is under way, so have the stream check that the route still works
		}
	}
}

// call makes a request of a member.
func (c *Cluster) call(ctx context.Context, p *replication.Peer, traffic peer.Traffic, t wire.Type, payload ...[]byte) ([]byte, error) {
	reply, err := c.linkTo(p).Call(ctx, traffic, t, payload...)
	return reply, c.recordFailure(ctx, p, err)
}

// recordFailure counts a failure to reach a member, and has the machine probe it. It returns a
// member's own answer unchanged.
func (c *Cluster) recordFailure(ctx context.Context, p *replication.Peer, err error) error {
	if err == nil || peer.Answered(err) {
		return err
	}
	if ctx.Err() == nil {
		c.Probe(p)
		c.PeerErrors.Add(1)
		c.log.Debug("a request to a peer failed", "peer", p.Address, "error", err)
	}
	return fmt.Errorf("peer %s: %w", p.Address, err)
}

// inParallel calls do for all members at once, and returns their errors in order.
func inParallel(members []*replication.Peer, do func(i int, p *replication.Peer) error) []error {
	errs := make([]error, len(members))
	var wg sync.WaitGroup
	for i, p := range members {
		if i == len(members)-1 {
			errs[i] = do(i, p)
		} else {
			wg.Go(func() { errs[i] = do(i, p) })
		}
	}
	wg.Wait()
	return errs
}

// Handle answers those requests of peers that are neither the machine's nor the coordinator's.
func (c *Cluster) Handle(ctx context.Context, t wire.Type, payload []byte) ([]byte, error) {
	if t == peer.TypeKeys {
		return c.handleKeys(ctx, payload)
	}
	ctx, cancel := context.WithTimeout(ctx, c.opts.RequestTimeout)
	defer cancel()
	switch t {
	case peer.TypeChunks:
		return c.handleChunks(ctx, payload)
	case peer.TypeLearn:
		return nil, c.handleLearn(ctx, payload)
	case peer.TypeHintPrefix:
		return nil, c.handleHintPrefix(ctx, payload)
	case peer.TypeHits:
		return nil, c.handleHits(payload)
	case peer.TypePools:
		return c.opts.Pools.Append(nil), nil
	}
	return nil, wire.Errorf(wire.CodeUnsupported, "unknown frame type %#04x", uint16(t))
}

// Learn tells the owners of a value from an origin the ID of one of its chunks. An
// owner that misses it only causes one more fetch.
func (c *Cluster) Learn(ctx context.Context, f *peer.Fill) error {
	payload := f.Append(nil)
	inParallel(c.View().Owners(nil, wire.KeyPoint(f.Key), false), func(_ int, p *replication.Peer) error {
		_, err := c.call(ctx, p, peer.TrafficQuick, peer.TypeLearn, payload)
		return err
	})
	return c.handleLearn(ctx, payload)
}

func (c *Cluster) handleLearn(ctx context.Context, payload []byte) error {
	f := new(peer.Fill)
	if err := f.Parse(payload); err != nil {
		return err
	}
	return await(ctx, func(done func(error)) { c.Machine.Learn(f, done) })
}
