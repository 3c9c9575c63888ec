package budget

import (
	"context"
	"sync/atomic"
	"time"
)

// Client is the far end of a connection or a transfer. It records who waits for whom,
// so that a share can tell a stalled client from a slow one.
type Client struct {
	cut      func()
	created  time.Time
	moved    atomic.Int64 // when it last made progress, as the time since created
	awaiting atomic.Int32 // how many of the node's reads and writes are waiting for it
	idle     atomic.Bool
	ended    atomic.Bool
}

// NewClient returns a client that has just made progress. A share calls cut, at most once, to cut
// the client off. cut must not block, and must make the client's accounts close soon. If cut is
// nil, the client is never cut off.
func NewClient(cut func()) *Client { return &Client{cut: cut, created: time.Now()} }

// Moved restarts the client's stall timer. Call it when the client has made progress, and when the
// client has been waiting for the node.
func (c *Client) Moved() { c.moved.Store(int64(time.Since(c.created))) }

// Await records that the node begins to wait for the client. Awaited ends that.
func (c *Client) Await() { c.awaiting.Add(1) }

// Awaited ends an Await, and counts as progress if any byte was moved.
func (c *Client) Awaited(bytes int) {
	c.awaiting.Add(-1)
	if bytes > 0 {
		c.Moved()
	}
}

// Yield suspends an Await while the client waits for the node, until resume is called.
func (c *Client) Yield() (resume func()) {
	c.Awaited(0)
	return func() {
		c.Moved()
		c.Await()
	}
}

// SetIdle says whether the client has no request under way, so that a cut costs it nothing.
func (c *Client) SetIdle(idle bool) { c.idle.Store(idle) }

// Stalled reports whether the node has been waiting for the client for a second.
func (c *Client) Stalled() bool { return c.awaiting.Load() > 0 && c.silence(time.Now()) >= stallTime }

// silence returns how long ago the client last moved.
func (c *Client) silence(now time.Time) time.Duration {
	return now.Sub(c.created) - time.Duration(c.moved.Load())
}

// Account is what one client holds of one share.
type Account struct {
	share  *Share
	client *Client
	bytes  atomic.Int64

	// Guarded by share.mu.
	reserved     int64 // the part of bytes that is set aside for data that has yet to arrive
	keepReserved bool  // the reservation lasts even while the client is silent
	revocable    bool  // the share empties the account instead of cutting its client off
	waiters      int
}

// Open returns an empty account, which must be closed.
func (s *Share) Open(c *Client) *Account {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.open(c)
}

func (s *Share) open(c *Client) *Account {
	a := &Account{share: s, client: c}
	s.accounts[a] = struct{}{}
	return a
}

// OpenRevocable is Open for memory that the share can take back. Instead of cutting the client off,
// the share empties the account. Its user should therefore fill it with GrowTo.
func (s *Share) OpenRevocable(c *Client) *Account {
	s.mu.Lock()
	defer s.mu.Unlock()
	a := s.open(c)
	a.revocable = true
	return a
}

// OpenReserved returns an account that can Grow by so many bytes, or nil if it would
// have to wait for them.
func (s *Share) OpenReserved(c *Client, bytes int64) *Account {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.Free() < bytes {
		return nil
	}
	a := s.open(c)
	s.grant(a, bytes)
	a.reserved = bytes
	return a
}

// Close gives everything back. Nothing may be charged to the account afterwards.
func (a *Account) Close() {
	s := a.share
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.accounts, a)
	s.used.Add(-a.bytes.Swap(0))
	s.serve()
}

// Bytes returns what the account holds.
func (a *Account) Bytes() int64 { return a.bytes.Load() }

// HalfFree reports whether half of the account's share is free.
func (a *Account) HalfFree() bool { return a.share.HalfFree(0) }

// Charge records bytes that are in use already, or given back if negative.
func (a *Account) Charge(bytes int64) {
	a.bytes.Add(bytes)
	if bytes > 0 {
		a.share.charge(bytes)
	} else {
		a.share.release(-bytes)
	}
}

// Overdraw is Charge for memory that cannot be waited for. It reports false, and charges nothing,
// well above the line at which clients are cut off at once, since a burst can arrive faster than
// the cuts free memory.
func (a *Account) Overdraw(bytes int64) bool {
	if a.share.excess()+bytes > a.share.size/8 {
		return false
	}
	a.Charge(bytes)
	return true
}

// Try is Take, unless that would have to wait.
func (a *Account) Try(bytes int64) bool {
	a.share.mu.Lock()
	defer a.share.mu.Unlock()
	return a.share.try(a, bytes)
}

// Take waits for room, and then is Charge.
func (a *Account) Take(ctx context.Context, bytes int64) error { return a.share.take(ctx, a, bytes) }

// Grow is Take for a transfer that gives nothing back before it has finished. rest is the most that
// it needs to finish, these bytes included. Calls must not overlap.
//
// While half of the share is free, the transfer gets only what it asks for. Otherwise it waits
// until all the rest can be reserved, so that those which are let in run at full speed. Either way
// the rest fits at that moment. So the transfer that grew last can always finish, and then the one
// before it.
func (a *Account) Grow(ctx context.Context, bytes, rest int64) error {
	a.client.Moved()
	s := a.share
	s.mu.Lock()
	lacking := rest - a.reserved
	switch {
	case bytes <= a.reserved:
		a.reserved -= bytes
		lacking = 0
	case a.reserved == 0 && rest <= s.Free() && s.HalfFree(bytes):
		s.grant(a, bytes)
		lacking = 0
	}
	s.mu.Unlock()
	if lacking == 0 {
		return nil
	}
	if err := s.take(ctx, a, lacking); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	a.reserved = min(a.reserved+lacking-bytes, a.bytes.Load()) // a revocable account may have been emptied
	return nil
}

// GrowTo is Grow with totals: it makes the account have bytes in all, of the most that it will
// need.
func (a *Account) GrowTo(ctx context.Context, bytes, most int64) error {
	a.share.mu.Lock()
	held := a.bytes.Load() - a.reserved
	a.share.mu.Unlock()
	if bytes <= held {
		return nil
	}
	return a.Grow(ctx, bytes-held, most-held)
}

// CancelReservation gives back what is reserved for the account and has not arrived.
func (a *Account) CancelReservation() {
	a.share.mu.Lock()
	defer a.share.mu.Unlock()
	a.takeBack(a.reserved)
	a.share.serve()
}

// takeBack removes bytes, which include all that is reserved, from the account. The share's lock is
// held.
func (a *Account) takeBack(bytes int64) {
	a.bytes.Add(-bytes)
	a.share.used.Add(-bytes)
	a.reserved = 0
}

// KeepReservation makes the account's reservation last while its client is silent. It is for a
// transfer that others depend on, and which must therefore never queue behind them.
func (a *Account) KeepReservation() {
	a.share.mu.Lock()
	defer a.share.mu.Unlock()
	a.keepReserved = true
}

// Reserve waits until the account can Grow by so many more bytes.
func (a *Account) Reserve(ctx context.Context, bytes int64) error {
	if err := a.Take(ctx, bytes); err != nil {
		return err
	}
	a.share.mu.Lock()
	defer a.share.mu.Unlock()
	a.reserved += bytes
	return nil
}
