// Package governor counts the connections of a node, and gives each its accounts in
// the memory budget.
package governor

import (
	"sync"
	"sync/atomic"

	"github.com/elcache/elcache/store/budget"
)

// upkeep is what a connection takes while it does nothing.
const upkeep = 2 << 10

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
	return a.open(budget.NewClient(a.end))
}

// OpenPeer returns an account for a connection between this node and a peer. Its memory
// counts, but it is not one of the connections that are limited, or closed for stalling.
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
	g.Budget.Connections.SetAside(int64(g.conns) * upkeep)
	return true
}

// Connections returns the number of connections that count against the limit.
func (g *Governor) Connections() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.conns
}

// LowOnMemory reports whether a connection should give up its memory between requests.
func (g *Governor) LowOnMemory() bool {
	share := g.Budget.Connections
	return share.Free() < share.Size()/8
}
