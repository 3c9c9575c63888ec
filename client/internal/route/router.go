// Package route picks the node and the connection for each of a client's
// requests, follows the cluster's membership, and decides when a request that
// failed may be made again.
//
// Read do.go first: Router.Do tries a key's owners in turn, and retry.go says what
// may follow each failure. A view (view.go) is an immutable copy of the member
// list with its ring, and an endpoint (endpoint.go) is the connections to one node.
//
// The invariants:
//   - An append or a conditional write that may have been applied is sent again only
//     with the same write ID, and only if every live member deduplicates by that ID.
//   - If any attempt at a write may have been applied, its error wraps ErrInDoubt.
//   - A node's silence alone never closes a connection that a write is waiting on.
//
// Two goroutines run until Close. The follower (follow.go) is the only one that
// replaces the view, and the watcher (silence.go) looks for nodes that have stalled.
// A request on a working connection takes neither of this package's locks. Where both
// are needed, endpoint.mu comes before Router.mu.
package route

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/wire"
)

// The errors that a Router adds to those of the nodes.
var (
	ErrClosed  = errors.New("the client is closed")
	ErrInDoubt = errors.New("the write may or may not have been applied")
)

// Router is safe for concurrent use.
type Router struct {
	options transport.Options
	seeds   []*endpoint
	started time.Time

	view   atomic.Pointer[view] // nil until a node has answered
	active atomic.Int64         // requests under way
	used   atomic.Bool          // a request has begun since the follower's last tick

	ctx   context.Context // ends at Close
	stop  context.CancelFunc
	tasks sync.WaitGroup
	wake  chan struct{} // tells the follower that next is set
	inUse chan struct{} // tells the watcher that an idle client has begun a request

	mu        sync.Mutex
	endpoints map[string]*endpoint // the seeds and the live members, by address
	next      *refresh             // asked for, and not begun
}

// New returns a Router that finds the cluster through the given addresses. It
// does not connect until it is used.
func New(addresses []string, options transport.Options) *Router {
	r := &Router{
		options: options, started: time.Now(), endpoints: map[string]*endpoint{},
		wake: make(chan struct{}, 1), inUse: make(chan struct{}, 1),
	}
	r.ctx, r.stop = context.WithCancel(context.Background())
	for _, address := range addresses {
		r.seeds = appendNew(r.seeds, r.endpointAt(address))
	}
	r.spawn(r.follow)
	r.spawn(r.watch)
	return r
}

// endpointAt returns the endpoint for an address, which it creates if need be. The
// caller holds r.mu.
func (r *Router) endpointAt(address string) *endpoint {
	e := r.endpoints[address]
	if e == nil {
		e = &endpoint{router: r, address: address}
		r.endpoints[address] = e
	}
	return e
}

// spawn runs f as a task that Close waits for, unless Close has begun.
func (r *Router) spawn(f func()) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ctx.Err() != nil {
		return false
	}
	r.tasks.Go(f)
	return true
}

// Close ends every request, connection and goroutine.
func (r *Router) Close() {
	r.mu.Lock()
	r.stop()
	r.mu.Unlock()
	r.tasks.Wait()
	for _, e := range r.known() {
		e.close()
	}
}

func (r *Router) known() []*endpoint {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Values(r.endpoints))
}

// current returns the latest view, and waits for the first.
func (r *Router) current(ctx context.Context) (*view, error) {
	if v := r.view.Load(); v != nil {
		return v, nil
	}
	return r.refreshed(ctx, nil)
}

// Members asks a node for its members now.
func (r *Router) Members(ctx context.Context) ([]wire.Member, error) {
	v, err := r.refreshed(ctx, nil)
	if err != nil {
		return nil, err
	}
	return slices.Clone(v.cluster.Members), nil
}

// Hash returns the function that the cluster makes chunk IDs with.
func (r *Router) Hash(ctx context.Context) (wire.Hash, error) {
	v, err := r.current(ctx)
	if err != nil {
		return 0, err
	}
	return v.cluster.Hash, nil
}

// Clustered reports whether more than one node is known. It waits for the first view.
func (r *Router) Clustered(ctx context.Context) (bool, error) {
	v, err := r.current(ctx)
	if err != nil {
		return false, err
	}
	return !v.alone(), nil
}

// Direct makes a request of the node at address, on a connection of its own that
// no change of membership closes. An empty address stands for the node that last
// listed the members.
func (r *Router) Direct(ctx context.Context, address string, t wire.Type, payload ...[]byte) ([]byte, error) {
	if address == "" {
		v, err := r.refreshed(ctx, nil)
		if err != nil {
			return nil, err
		}
		address = v.source.address
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(r.ctx, cancel)()
	conn, err := r.dial(ctx, address)
	if err != nil {
		return nil, r.classifyError(ctx, err)
	}
	reply, err := conn.Call(ctx, t, payload...)
	return reply, r.classifyError(ctx, errors.Join(err, conn.Close()))
}
