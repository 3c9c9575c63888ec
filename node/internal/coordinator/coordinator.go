package coordinator

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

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
	// OriginWrites lets WriteOrigin pass writes on. The origin must be a bucket.
	OriginWrites bool
}

// Options configures a Coordinator.
type Options struct {
	Store   *store.Store
	Cluster *cluster.Cluster // which needs the coordinator too, so it may be set after New
	Pools   []Pool           // by store.Pool.Index
	// MaxValueSize is the most bytes that clients may put under one key; 0 is no limit.
	MaxValueSize int64
	// Timeout bounds each step that waits for peers, the disk or memory.
	Timeout time.Duration
	Logger  *slog.Logger
}

// Coordinator is safe for concurrent use.
type Coordinator struct {
	Options
	failures failures
	// These limit how often their warnings are logged.
	changeLog      rate.Sometimes
	unconfirmedLog rate.Sometimes
	runs           runs
	flights        flights
	downloads      downloads
	wholeReads     wholeReads
	descriptors    sync.Pool    // of descriptors, for GetRecycled
	writesInDoubt  atomic.Int64 // writes to origins that expireLater follows up

	// Shared work runs under ctx, so that it outlives whoever asked first.
	ctx        context.Context
	cancel     context.CancelFunc
	closing    sync.RWMutex // held for reading while work is added
	background sync.WaitGroup
}

// New returns a coordinator.
func New(o Options) *Coordinator {
	c := &Coordinator{Options: o}
	c.flights.init(o.Pools)
	c.changeLog.Interval, c.unconfirmedLog.Interval = 10*time.Second, 10*time.Second
	c.downloads.objects, c.downloads.byName = map[string]*object{}, map[wire.ChunkID]*download{}
	c.wholeReads.byKey = map[string]*wholeRead{}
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

// beginWork registers work that Close waits for. The caller calls background.Done when that ends.
func (c *Coordinator) beginWork() error {
	c.closing.RLock()
	defer c.closing.RUnlock()
	if c.ctx.Err() != nil {
		return errStopping
	}
	c.background.Add(1)
	return nil
}

// stepContext bounds one wait for peers, the disk or memory. A whole request has no such bound, because a
// large value takes as long as its client does.
func (c *Coordinator) stepContext(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, c.Timeout)
}

func (c *Coordinator) settings(p *store.Pool) *Pool { return &c.Pools[p.Index()] }

// HasOrigin reports whether a pool is read through from an origin.
func (c *Coordinator) HasOrigin(p *store.Pool) bool { return c.settings(p).Origin != nil }

// expiry returns when a value with the given TTL expires, in Unix milliseconds, or 0 for never. A
// TTL of 0 stands for the pool's.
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

// Peer answers a request of another node that may have to wait, and so runs on a goroutine.
func (c *Coordinator) Peer(ctx context.Context, t wire.Type, payload []byte) ([]byte, error) {
	switch t {
	case peer.TypeFill, peer.TypeFollow:
		reply, err := c.handleFollow(ctx, t, payload)
		return reply, forPeer(err)
	case peer.TypeStream:
		return c.handleStream(ctx, payload)
	case peer.TypeAdmit:
		return c.handleAdmission(ctx, payload)
	}
	return c.Cluster.Handle(ctx, t, payload)
}

// forPeer gives an origin's failure a code, so that it survives the way to another node.
func forPeer(err error) error {
	switch {
	case errors.Is(err, origin.ErrFailed):
		return &wire.Error{Code: peer.CodeOriginFailed, Message: err.Error()}
	case errors.Is(err, origin.ErrTimeout):
		return &wire.Error{Code: peer.CodeOriginTimeout, Message: err.Error()}
	}
	return err
}

// relayed is an origin's failure that another node met.
type relayed struct {
	message string
	kind    error
}

func (e *relayed) Error() string   { return e.message }
func (e *relayed) Unwrap() []error { return []error{wire.CodeUnavailable, e.kind} }

// fromPeer undoes what forPeer did to an error.
func fromPeer(err error) error {
	switch {
	case errors.Is(err, peer.CodeOriginFailed):
		return &relayed{err.Error(), origin.ErrFailed}
	case errors.Is(err, peer.CodeOriginTimeout):
		return &relayed{err.Error(), origin.ErrTimeout}
	}
	return err
}
