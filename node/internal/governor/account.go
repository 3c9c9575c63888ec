package governor

import (
	"context"
	"sync/atomic"

	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/wire"
)

// Account is one connection's memory: its own buffers, and what its requests hold.
type Account struct {
	*budget.Client
	g        *Governor
	buffers  *budget.Account
	requests *budget.Account
	close    func()
	counted  bool // against the limit on connections
	shed     atomic.Bool
}

func (a *Account) open(c *budget.Client) *Account {
	a.Client, a.buffers, a.requests = c, a.g.Budget.Connections.Open(c), a.g.Budget.Requests.Open(c)
	return a
}

// Close ends the account. Nothing may be charged to it afterwards.
func (a *Account) Close() {
	a.requests.Close()
	a.buffers.Close()
	if a.counted {
		a.g.count(-1)
	}
}

// shedOnce sheds the connection, once.
func (a *Account) shedOnce() {
	if !a.shed.Swap(true) {
		a.g.Shed.Add(1)
		a.close()
	}
}

// ChargeBuffers records bytes that the connection itself has taken, or given back if negative.
func (a *Account) ChargeBuffers(bytes int) { a.buffers.Charge(int64(bytes)) }

// TryBuffers charges for buffers if there is room now, and reports whether it did.
func (a *Account) TryBuffers(bytes int) bool { return a.buffers.Try(int64(bytes)) }

// AwaitBuffers waits for room, and then charges for the buffers of a connection that has yet to be
// served.
func (a *Account) AwaitBuffers(ctx context.Context, bytes int) error {
	return unavailable(a.buffers.Take(ctx, int64(bytes)))
}

// ChargeBuffersOrShed is ChargeBuffers for memory that a connection needs at once to go on. If
// there is none even for that, it sheds the connection, and reports false from then on.
func (a *Account) ChargeBuffersOrShed(bytes int) bool {
	if a.shed.Load() || !a.buffers.Overdraw(int64(bytes)) {
		a.shedOnce()
		return false
	}
	return true
}

// Charge records bytes that a request has taken, or given back if negative.
func (a *Account) Charge(bytes int) { a.requests.Charge(int64(bytes)) }

// negligible is the most that a request takes without waiting. It is small beside the cost of the
// connection itself.
const negligible = 1 << 10

// Reserve is Charge for memory that can be waited for.
func (a *Account) Reserve(ctx context.Context, bytes int) error {
	if bytes <= negligible {
		a.Charge(bytes)
		return nil
	}
	return unavailable(a.requests.Take(ctx, int64(bytes)))
}

// HasRoom reports whether the connection may start a request while it has others running.
// Pipelined requests leave an eighth of the memory for requests free, because requests that have
// already begun may need more in order to finish. No connection takes over half of either class.
func (a *Account) HasRoom() bool {
	requests, buffers := a.g.Budget.Requests, a.g.Budget.Connections
	return requests.Free() > requests.Size()/8 && buffers.Free() > 0 &&
		a.requests.Bytes() < requests.Size()/2 && a.buffers.Bytes() < buffers.Size()/2
}

func unavailable(err error) error {
	if err != nil {
		return wire.Errorf(wire.CodeUnavailable, "unavailable: waiting for memory: %v", err)
	}
	return nil
}
