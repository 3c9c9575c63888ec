// Package governor bounds the connections of a node and the heap that they hold.
// When that runs short, new work waits, and the connections that have gone
// longest without moving a byte are closed.
package governor

import (
	"cmp"
	"context"
	"slices"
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

// Account is one connection's.
type Account struct {
	g     *Governor
	close func()
	bytes atomic.Int64
	moved atomic.Int64 // when the connection last made progress
	// awaiting counts what waits for the client, as opposed to the node.
	awaiting atomic.Int32
	shed     atomic.Bool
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
	return a
}

// Connections returns the number of open accounts.
func (g *Governor) Connections() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.accounts)
}

// Close ends the account. Nothing may be charged to it afterwards.
func (a *Account) Close() {
	a.g.used.Add(-a.bytes.Swap(0))
	a.g.mu.Lock()
	defer a.g.mu.Unlock()
	delete(a.g.accounts, a)
}

// Charge records bytes that the connection has taken, or given back if negative.
func (a *Account) Charge(bytes int) {
	a.bytes.Add(int64(bytes))
	if a.g.used.Add(int64(bytes)) > a.g.limit && bytes > 0 {
		select {
		case a.g.pressure <- struct{}{}:
		default:
		}
	}
}

// Afford is Charge for memory that a connection needs at once to go on. Above the
// ceiling it sheds the connection instead, since a burst would outrun Run, and
// reports false from then on.
func (a *Account) Afford(bytes int) bool {
	if a.shed.Load() || a.g.used.Load()+int64(bytes) > a.g.ceiling() {
		a.end()
		return false
	}
	a.Charge(bytes)
	return true
}

// end sheds the connection, once.
func (a *Account) end() {
	if !a.shed.Swap(true) {
		a.Moved()
		a.g.Shed.Add(1)
		a.close()
	}
}

// Reserve is Charge for memory that can be waited for.
func (a *Account) Reserve(ctx context.Context, bytes int) error {
	// If all that is held belongs to others who wait here, one must go first.
	for began := time.Now(); a.g.Crowded() && (time.Since(began) < patience || a.g.used.Load() > a.g.jam()); {
		select {
		case <-time.After(5 * time.Millisecond):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	a.Charge(bytes)
	return nil
}

// HasRoom reports whether the connection may take on more than one request.
func (a *Account) HasRoom() bool {
	return a.g.used.Load() < a.g.limit && a.bytes.Load() < a.g.limit/2
}

// Moved records progress.
func (a *Account) Moved() { a.moved.Store(int64(time.Since(a.g.epoch))) }

// Await records that the node begins to wait for the client. Awaited ends that.
func (a *Account) Await() { a.awaiting.Add(1) }

// Awaited ends an Await, and counts as progress if any byte was moved.
func (a *Account) Awaited(bytes int) {
	if a.awaiting.Add(-1); bytes > 0 {
		a.Moved()
	}
}

// Crowded reports whether new work that costs memory should wait.
func (g *Governor) Crowded() bool { return g.used.Load() > g.limit+g.limit/16 }

// jam is well above where new work waits, so only a burst can reach it.
func (g *Governor) jam() int64 { return g.limit + g.limit/4 }

func (g *Governor) ceiling() int64 { return g.limit + g.limit/2 }

// Run sheds connections under pressure, until ctx ends.
func (g *Governor) Run(ctx context.Context) {
	for {
		select {
		case <-g.pressure:
		case <-ctx.Done():
			return
		}
		for g.used.Load() > g.limit && ctx.Err() == nil {
			g.relieve()
			select {
			case <-time.After(10 * time.Millisecond):
			case <-ctx.Done():
			}
		}
	}
}

// patience is how long a client may keep the node waiting while memory is short.
const patience = time.Second

// relieve closes stalled connections until the rest are within the limit. In a jam
// it also takes those that have long been waiting for the node. Near the ceiling
// it cannot wait to see who is stalled, and takes the idlest.
func (g *Governor) relieve() {
	type candidate struct {
		*Account
		moved int64
	}
	var all []candidate
	used, stalledBefore := g.used.Load(), int64(time.Since(g.epoch)-patience)
	g.mu.Lock()
	for a := range g.accounts {
		switch shed, moved := a.shed.Load(), a.moved.Load(); {
		case shed && moved >= stalledBefore: // its bytes are about to come back
			used -= a.bytes.Load()
		case !shed && a.bytes.Load() > 0:
			all = append(all, candidate{a, moved})
		}
	}
	g.mu.Unlock()
	slices.SortFunc(all, func(x, y candidate) int { return cmp.Compare(x.moved, y.moved) })
	for _, c := range all {
		stalled := c.moved < stalledBefore && (c.awaiting.Load() > 0 || used > g.jam())
		if used > g.ceiling()-g.limit/8 || (used > g.limit && stalled) {
			used -= c.bytes.Load()
			c.end()
		}
	}
}
