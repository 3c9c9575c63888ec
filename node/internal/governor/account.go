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

// end sheds the connection, once.
func (a *Account) end() {
	if !a.shed.Swap(true) {
		a.g.Shed.Add(1)
		a.close()
	}
}

// ChargeBuffers records bytes that the connection itself has taken, or given back if negative.
func (a *Account) ChargeBuffers(bytes int) { a.buffers.Charge(int64(bytes)) }

// TryBuffers is AwaitBuffers, unless that would have to wait.
func (a *Account) TryBuffers(bytes int) bool { return a.buffers.Try(int64(bytes)) }

// AwaitBuffers is ChargeBuffers for a connection that has yet to be served.
func (a *Account) AwaitBuffers(ctx context.Context, bytes int) error {
	return unavailable(a.buffers.Take(ctx, int64(bytes)))
}

// ChargeBuffersOrShed is ChargeBuffers for memory that a connection needs at once to go on. If
// there is none even for that, it sheds the connection, and reports false from then on.
func (a *Account) ChargeBuffersOrShed(bytes int) bool {
	if a.shed.Load() || !a.buffers.Overdraw(int64(bytes)) {
		a.end()
		return false
	}
	return true
}

// Charge records bytes that a request has taken, or given back if negative.
func (a *Account) Charge(bytes int) { a.requests.Charge(int64(bytes)) }

// negligible is too little, beside what its connection costs, to wait for.
const negligible = 1 << 10

// Reserve is Charge for memory that can be waited for.
func (a *Account) Reserve(ctx context.Context, bytes int) error {
	if bytes <= negligible {
		a.Charge(bytes)
		return nil
	}
	return unavailable(a.requests.Take(ctx, int64(bytes)))
}

// HasRoom reports whether the connection may take on more than one request. Pipelines
// leave an eighth of the memory for requests, which those that have begun may wait for.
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
