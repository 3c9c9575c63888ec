// Package coordinator carries out client requests, for both servers: get, put,
// remove and check, against the store, else peers, else an origin.
package coordinator

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/elcache/elcache/node/internal/cluster"
	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Pool holds the settings of a pool that the store does not know.
type Pool struct {
	TTL    time.Duration
	Origin *origin.Origin // may be nil
}

// Options configures a Coordinator.
type Options struct {
	Store   *store.Store
	Cluster *cluster.Cluster
	Pools   []Pool // by store.Pool.Index
	// Timeout bounds each step that waits for peers, the disk or memory.
	Timeout time.Duration
	Logger  *slog.Logger
}

// Coordinator is safe for concurrent use.
type Coordinator struct {
	Options
	recuts   *semaphore.Weighted // heap buffers for appends
	wholes   *semaphore.Weighted // by chunk, for lookupWhole
	outlines *semaphore.Weighted // by chunk, for the descriptors that resolve makes
	// arrivals bounds, for each pool, the bytes on their way from its origin to
	// their owners. More would evict each other before they got there.
	arrivals []*semaphore.Weighted
	failures failures
	changes  rate.Sometimes // of the log
	runs     runs
	flights  flights

	// Shared work runs under ctx, so that it outlives whoever asked first.
	ctx        context.Context
	cancel     context.CancelFunc
	closing    sync.RWMutex // held for reading while work is added
	background sync.WaitGroup
}

// New returns a coordinator.
func New(o Options) *Coordinator {
	recuts := wire.ChunkSize + o.Store.Stats().MemorySize/200
	c := &Coordinator{Options: o, recuts: semaphore.NewWeighted(recuts), wholes: semaphore.NewWeighted(wholeChunks)}
	c.outlines = semaphore.NewWeighted(wholeChunks)
	c.flights.init(o.Pools)
	c.changes.Interval = 10 * time.Second
	for _, p := range o.Store.Pools() {
		c.arrivals = append(c.arrivals, semaphore.NewWeighted(max(p.Capacity(wire.WriteMemory)/4, wire.ChunkSize)))
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	return c
}

// Close ends the work that requests have left running.
func (c *Coordinator) Close() {
	c.closing.Lock()
	c.cancel()
	c.closing.Unlock()
	c.background.Wait()
}

var errStopping = wire.Errorf(wire.CodeUnavailable, "this node is stopping")

// enter registers work that Close waits for, until background.Done.
func (c *Coordinator) enter() error {
	c.closing.RLock()
	defer c.closing.RUnlock()
	if c.ctx.Err() != nil {
		return errStopping
	}
	c.background.Add(1)
	return nil
}

func (c *Coordinator) step(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, c.Timeout)
}

func (c *Coordinator) settings(p *store.Pool) *Pool { return &c.Pools[p.Index()] }

// HasOrigin reports whether a pool is read through from an origin.
func (c *Coordinator) HasOrigin(p *store.Pool) bool { return c.settings(p).Origin != nil }

// publicVersion returns the version that clients know d by.
func publicVersion(d *wire.Descriptor) uint64 { return cmp.Or(d.Alias, d.Version) }

// Peek is store.Peek, for the reads that this node can answer by itself.
func (c *Coordinator) Peek(k *store.Key, g *wire.Get, now time.Time, dst []byte, p *store.Peeked) (_ []byte, ok bool) {
	v := c.Cluster.Serves(now, k.Point())
	if v == nil {
		return dst, false
	}
	out, ok := c.Store.Peek(k, g, now, dst, p)
	switch {
	case !ok:
	case p.Version == 0: // another owner may have it, or an origin
		ok = c.Cluster.Solo() && !c.HasOrigin(k.Pool())
	case c.Cluster.Trusts(v, k.Point(), p.Version) && (p.Alias != 0 || !c.HasOrigin(k.Pool())): // not one put before the pool had an origin
		p.Version = cmp.Or(p.Alias, p.Version)
		return out, true
	default:
		p.Release()
		ok = false
	}
	return out[:len(dst)], ok
}

// TryPut makes a small plain put on a lone node without waiting or allocating.
// If ok is false, it must be made with Put.
func (c *Coordinator) TryPut(k store.Key, p *wire.Put, now time.Time, scratch *wire.Descriptor) (version uint64, r store.Receipt, ok bool) {
	if len(p.Data) > wire.BlockSize || p.Extend || !c.plain(&p.Extras) || c.HasOrigin(k.Pool()) {
		return 0, r, false
	}
	*scratch = wire.Descriptor{Size: uint64(len(p.Data)), Tail: p.Data, Flags: p.Flags, ContentType: p.ContentType}
	scratch.Expiry = c.expiry(k.Pool(), p.TTL, now)
	changed, r, ok := c.Store.TryApply(k, store.Change{Descriptor: scratch, Mode: p.Mode}, now)
	// A member that appeared meanwhile may have been offered the older version.
	return changed.Version, r, ok && c.Cluster.Solo()
}

// TryRemove is like TryPut.
func (c *Coordinator) TryRemove(k store.Key, d *wire.Delete, now time.Time) (existed bool, r store.Receipt, ok bool) {
	if d.MemoryOnly || !c.plain(&d.Extras) || c.HasOrigin(k.Pool()) {
		return false, r, false
	}
	changed, r, ok := c.Store.TryApply(k, store.Change{Mode: d.Mode}, now)
	return changed.Existed, r, ok && c.Cluster.Solo()
}

func (c *Coordinator) plain(x *wire.Extras) bool {
	return !x.Conditional() && x.Incarnation == 0 && c.Cluster.Solo()
}

func (c *Coordinator) expiry(p *store.Pool, ttl uint32, now time.Time) int64 {
	life := time.Duration(ttl) * time.Second
	if ttl == 0 {
		life = c.settings(p).TTL
	}
	if life == 0 || ttl == wire.TTLNever {
		return 0
	}
	return now.Add(life).UnixMilli()
}

// Peer answers a request that only nodes send.
func (c *Coordinator) Peer(ctx context.Context, t wire.Type, payload []byte) (reply []byte, err error) {
	switch t {
	case peer.TypeForward:
		reply, err = c.Cluster.HandleForward(ctx, payload, c.decide, c.writeTimeout)
	case peer.TypeFill:
		reply, err = c.handleFill(ctx, payload)
	default:
		return c.Cluster.Handle(ctx, t, payload)
	}
	switch {
	case errors.Is(err, origin.ErrFailed):
		err = &wire.Error{Code: peer.CodeOriginFailed, Message: err.Error()}
	case errors.Is(err, origin.ErrTimeout):
		err = &wire.Error{Code: peer.CodeOriginTimeout, Message: err.Error()}
	}
	return reply, err
}

// relayed is an origin's failure that another node met.
type relayed struct {
	message string
	kind    error
}

func (e *relayed) Error() string   { return e.message }
func (e *relayed) Unwrap() []error { return []error{wire.CodeUnavailable, e.kind} }

// fromPeer undoes what Peer did to an error.
func fromPeer(err error) error {
	switch {
	case errors.Is(err, peer.CodeOriginFailed):
		return &relayed{err.Error(), origin.ErrFailed}
	case errors.Is(err, peer.CodeOriginTimeout):
		return &relayed{err.Error(), origin.ErrTimeout}
	}
	return err
}
