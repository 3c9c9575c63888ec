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

// links has the connections for chunks and other long requests, which take the same
// way to a member as the machine's stream does.
type links struct {
	mu    sync.Mutex
	byWay map[way]*peer.Link
}

type way struct {
	id           wire.NodeID
	address, via string
}

func wayTo(p *replication.Peer) way { return way{p.ID, p.Address, p.Via()} }

// linkIdle is how long a connection of a link stays open without a request.
const linkIdle = 3 * time.Second

func (c *Cluster) linkTo(p *replication.Peer) *peer.Link {
	w, all := wayTo(p), &c.links
	all.mu.Lock()
	defer all.mu.Unlock()
	l := all.byWay[w]
	if l != nil {
		return l
	}
	options := c.opts.Transport
	options.Dial = c.opts.Splicer.Dialer(options.Dial)
	l = peer.NewLink(w.address, w.id, options, func() []peer.Route { return c.waysTo(w) })
	if c.ctx.Err() != nil {
		l.Close()
		return l
	}
	if all.byWay == nil {
		all.byWay = map[way]*peer.Link{}
	}
	all.byWay[w] = l
	return l
}

// waysTo begins with the stream's way. A firewall may let that live on and yet block
// new connections, so another member is asked next.
func (c *Cluster) waysTo(w way) []peer.Route {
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

// tendLinks closes the links that v has no use for, which ends every wait on them, and
// the connections that are idle.
func (c *Cluster) tendLinks(v *replication.View) {
	all := &c.links
	all.mu.Lock()
	defer all.mu.Unlock()
	for w, l := range all.byWay {
		p := v.Peer(w.id)
		if p == nil || wayTo(p) != w {
			delete(all.byWay, w)
			c.workers.Go(l.Close)
		} else if l.CloseIdle(linkIdle) {
			c.Probe(p) // the stream finds out whether the way has been cut
		}
	}
}

// call makes a request of a member.
func (c *Cluster) call(ctx context.Context, p *replication.Peer, traffic peer.Traffic, t wire.Type, payload ...[]byte) ([]byte, error) {
	reply, err := c.linkTo(p).Call(ctx, traffic, t, payload...)
	return reply, c.noteFailure(ctx, p, err)
}

func (c *Cluster) noteFailure(ctx context.Context, p *replication.Peer, err error) error {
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

// each calls do for all members at once, and returns their errors in order.
func each(members []*replication.Peer, do func(i int, p *replication.Peer) error) []error {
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
	each(c.View().Owners(nil, wire.KeyPoint(f.Key), false), func(_ int, p *replication.Peer) error {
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
