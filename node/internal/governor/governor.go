// Package governor limits a node's connections, and gives each an Account in the memory
// budget. The ELCA, HTTP and S3 servers share one Governor.
//
// An Account draws on two classes of the budget. The methods with Buffers in their names
// use the class for connections, and the others that for requests. There are four ways to
// take memory:
//
//   - Charge records it, whether or not there is room.
//   - Try takes it only if there is room now.
//   - Await and Reserve wait for room.
//   - ChargeBuffersOrShed may overdraw the class a little, and otherwise closes the connection.
//
// To shed a connection is to close it in order to free its memory. An Account is safe for
// concurrent use. A Reservation belongs to one request, and is not.
package governor

import (
	"sync"
	"sync/atomic"

	"github.com/elcache/elcache/store/budget"
)

// idleCost is what a connection takes while it does nothing.
const idleCost = 2 << 10

// Governor admits connections, ELCA and HTTP.
type Governor struct {
	Budget *budget.Budget
	// Refused and Shed count connections.
	Refused, Shed atomic.Uint64

	maxConns int
	mu       sync.Mutex
	conns    int
}

// New returns a governor that admits maxConns connections at once.
func New(maxConns int, b *budget.Budget) *Governor { return &Governor{Budget: b, maxConns: maxConns} }

// Open returns an account, or nil if there are too many. closeConn must not block.
func (g *Governor) Open(closeConn func()) *Account {
	if !g.count(1) {
		return nil
	}
	a := &Account{g: g, close: closeConn, counted: true}
	return a.open(budget.NewClient(a.shedOnce))
}

// OpenPeer returns an account for a connection between this node and a peer. Its memory counts,
// but the connection does not count against the limit, and is not shed for stalling.
func (g *Governor) OpenPeer(closeConn func()) *Account {
	a := &Account{g: g, close: closeConn}
	return a.open(budget.NewClient(nil))
}

func (g *Governor) count(change int) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.conns+change > g.maxConns {
		return false
	}
	g.conns += change
	g.Budget.Connections.SetAside(int64(g.conns) * idleCost)
	return true
}

// Connections returns the number of connections that count against the limit.
func (g *Governor) Connections() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.conns
}

// LowOnMemory reports whether the memory for connections is nearly used up. Connections should
// then keep none between requests.
func (g *Governor) LowOnMemory() bool {
	share := g.Budget.Connections
	return share.Free() < share.Size()/8
}
