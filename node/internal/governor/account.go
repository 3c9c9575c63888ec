package governor

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/wire"
)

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

// Close ends the account. Nothing may be charged to it afterwards.
func (a *Account) Close() {
	a.g.used.Add(-a.bytes.Swap(0))
	a.g.mu.Lock()
	defer a.g.mu.Unlock()
	before := a.g.upkeep(len(a.g.accounts))
	delete(a.g.accounts, a)
	a.g.add(a.g.upkeep(len(a.g.accounts)) - before)
}

// Charge records bytes that the connection has taken, or given back if negative.
func (a *Account) Charge(bytes int) {
	a.bytes.Add(int64(bytes))
	a.g.add(int64(bytes))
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
	g := a.g
	if bytes <= trifle {
		a.Charge(bytes)
		return nil
	}
	if a.chargeBelow(g.crowded(), bytes) {
		return nil
	}
	for began, line := time.Now(), g.crowded(); !a.chargeBelow(line, bytes); {
		select {
		case <-time.After(5 * time.Millisecond):
		case <-ctx.Done():
			return wire.Errorf(wire.CodeUnavailable, "unavailable: waiting for memory: %v", context.Cause(ctx))
		}
		// If all that is held belongs to others who wait here, one must go first.
		if time.Since(began) >= patience {
			line = g.jam()
		}
	}
	g.flowed.Store(g.now())
	a.Moved()
	return nil
}

// chargeBelow is Charge, unless more than line is in use.
func (a *Account) chargeBelow(line int64, bytes int) bool {
	for {
		used := a.g.used.Load()
		if used > line {
			return false
		}
		if a.g.used.CompareAndSwap(used, used+int64(bytes)) {
			a.bytes.Add(int64(bytes))
			a.g.rose(used + int64(bytes))
			return true
		}
	}
}

// trifle is too little, beside what its connection costs, to wait for.
const trifle = 1 << 10

// HasRoom reports whether the connection may take on more than one request.
func (a *Account) HasRoom() bool {
	return a.g.used.Load() < a.g.limit && a.bytes.Load() < a.g.limit/2
}

// Moved records progress.
func (a *Account) Moved() { a.moved.Store(a.g.now()) }

// Await records that the node begins to wait for the client. Awaited ends that.
func (a *Account) Await() { a.awaiting.Add(1) }

// Awaited ends an Await, and counts as progress if any byte was moved.
func (a *Account) Awaited(bytes int) {
	if a.awaiting.Add(-1); bytes > 0 {
		a.Moved()
	}
}
