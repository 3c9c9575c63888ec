package coordinator

import (
	"cmp"
	"time"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Probe implements replication.Probe for the fast path of a get. On a hit in memory it appends the
// value's bytes directly to the reply that its caller has begun, without allocating.
type Probe struct {
	Coordinator *Coordinator
	Get         wire.Get
	// Out has the bytes of a hit added, unless they are pinned.
	Out []byte
	store.Peeked

	start int // in Out
}

// Peek looks in this node's memory.
func (p *Probe) Peek(k *store.Key, now time.Time) (version uint64, ok bool) {
	p.start = len(p.Out)
	p.Out, ok = p.Coordinator.Store.Peek(k, &p.Get, now, p.Out, &p.Peeked)
	// A value that was put before its pool had an origin is not served.
	if ok && p.Version != 0 && p.Alias == 0 && p.Coordinator.HasOrigin(k.Pool()) {
		p.Discard()
		return 0, false
	}
	return p.Version, ok
}

// Discard undoes a successful Peek.
func (p *Probe) Discard() {
	p.Out = p.Out[:p.start]
	p.Release()
}

// Reply returns the start of the reply to a hit.
func (p *Probe) Reply() wire.GetReply {
	return wire.GetReply{Version: cmp.Or(p.Alias, p.Version), Size: p.Size}
}

// InDescriptor returns the reply to g if all of it is in e, which needs no revalidation.
func (c *Coordinator) InDescriptor(pool *store.Pool, g *wire.Get, e store.Entry) (_ wire.GetReply, data []byte, ok bool) {
	version := cmp.Or(e.Alias, e.Version)
	start, end, err := g.Cut(e.Size)
	if err != nil || e.Chunked != 0 || (g.Version != 0 && g.Version != version) || (c.HasOrigin(pool) && e.Fresh <= time.Now().UnixMilli()) {
		return wire.GetReply{}, nil, false
	}
	return wire.GetReply{Tier: e.Tier, Version: version, Size: e.Size}, e.Tail[start:end], true
}
