// Package governor bounds the connections of a node and the heap that they hold.
// When that runs short, new work waits, and the connections that have gone
// longest without moving a byte are closed.
package governor

import (
	"sync"
	"sync/atomic"
	"time"
)

// Governor keeps the accounts of all connections, ELCA and HTTP.
type Governor struct {
	maxConns int
	limit    int64
	epoch    time.Time
	used     atomic.Int64
	flowed   atomic.Int64 // when work was last let in, or there was no jam
	pressure chan struct{}

	// Refused and Shed count connections.
	Refused, Shed atomic.Uint64

	mu       sync.Mutex
	accounts map[*Account]struct{}
}

// New returns a governor for a node with a memory tier of the given size.
func New(maxConns int, memory int64) *Governor {
	return &Governor{
		maxConns: maxConns, limit: 12<<20 + memory/40, epoch: time.Now(),
		pressure: make(chan struct{}, 1), accounts: map[*Account]struct{}{},
	}
}

// Open returns an account, or nil if there are too many. closeConn must not block.
func (g *Governor) Open(closeConn func()) *Account {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.accounts) >= g.maxConns {
		g.Refused.Add(1)
		return nil
	}
	a := &Account{g: g, close: closeConn}
	a.Moved()
	g.accounts[a] = struct{}{}
	g.add(g.upkeep(len(g.accounts)) - g.upkeep(len(g.accounts)-1))
	return a
}

// OpenOwn returns an account for a connection between this node and a peer. Its memory
// counts, but it is not one of the connections that are limited, or closed for stalling.
func (g *Governor) OpenOwn(closeConn func()) *Account { return &Account{g: g, close: closeConn} }

// upkeep is what so many connections take while they do nothing. It counts for at
// most half of the limit, since it is no reason to close any.
func (g *Governor) upkeep(connections int) int64 { return min(int64(connections)*(2<<10), g.limit/2) }

// Connections returns the number of open accounts.
func (g *Governor) Connections() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.accounts)
}

func (g *Governor) add(bytes int64) {
	if used := g.used.Add(bytes); bytes > 0 {
		g.rose(used)
	}
}

func (g *Governor) rose(used int64) {
	if used > g.limit {
		select {
		case g.pressure <- struct{}{}:
		default:
		}
	}
}

func (g *Governor) now() int64 { return int64(time.Since(g.epoch)) }

// Tight reports whether a connection should give up its memory between requests.
func (g *Governor) Tight() bool { return g.used.Load() > g.limit-g.limit/8 }

// Full reports whether such connections should wait to be accepted. That is above the
// limit, so that stalled ones make way, and leaves room for the work of the others.
func (g *Governor) Full() bool { return g.used.Load() > g.limit+g.limit/64 }

// crowded is where new work that costs memory begins to wait.
func (g *Governor) crowded() int64 { return g.limit + g.limit/16 }

// jam is where even work that has waited long is not let in.
func (g *Governor) jam() int64 { return g.limit + g.limit/4 }

func (g *Governor) ceiling() int64 { return g.limit + g.limit/2 }
