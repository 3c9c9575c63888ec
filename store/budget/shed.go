package budget

import (
	"cmp"
	"slices"
	"time"
)

// excess returns by how much the accounts are past the line at which clients are
// cut without waiting to see who is stalled: a quarter of the share above its limit.
func (s *Share) excess() int64 { return s.used.Load() - s.own.Load() - s.limit.Load() - s.size/4 }

func (s *Share) reviewSoon() {
	if !s.reviewing.Load() && !s.reviewing.Swap(true) {
		time.AfterFunc(reviewInterval, s.review)
	}
}

// review runs again and again while someone waits or the share is overdrawn.
func (s *Share) review() {
	s.mu.Lock()
	victims := s.chooseVictims(time.Now())
	s.mu.Unlock()
	for _, c := range victims {
		c.cut()
	}
	s.reviewing.Store(false)
	if s.waiting.Load() || s.used.Load() > s.limit.Load() {
		s.reviewSoon()
	}
}

// state is what an account's client is doing, in the order in which they are cut.
type state uint8

const (
	idle    state = iota // stalled between requests
	stalled              // the node has waited for it for stallTime
	queued               // it waits for this share
	delayed              // it has waited for the node for stallTime
	moving
	leaving // it has just been cut, and its bytes are about to come back
	states
)

func (a *Account) state(silence time.Duration) state {
	switch c := a.client; {
	case c.ended.Load() && silence < stallTime:
		return leaving
	case c.ended.Load():
		return stalled
	case c.awaiting.Load() > 0 && silence >= stallTime && c.idle.Load():
		return idle
	case c.awaiting.Load() > 0 && silence >= stallTime:
		return stalled
	case a.waiters > 0:
		return queued
	case silence >= stallTime:
		return delayed
	}
	return moving
}

// census is a snapshot of a share's accounts, with their bytes added up by state.
type census struct {
	held       [states]int64
	candidates []candidate // those that can be cut
	victims    []*Client
	emptied    []*Account // revocable accounts that are to be emptied
}

type candidate struct {
	account *Account
	state   state
	bytes   int64
	silence time.Duration
}

// takeCensus also cancels the reservations of silent clients. They lose no data by that, and only
// have to queue again.
func (s *Share) takeCensus(now time.Time) *census {
	c := new(census)
	for a := range s.accounts {
		silence := a.client.silence(now)
		state, canCut := a.state(silence), a.client.cut != nil && !a.client.ended.Load()
		if !a.keepReserved && silence >= reservationTime && a.client.awaiting.Load() > 0 && a.waiters == 0 {
			a.takeBack(a.reserved)
		}
		bytes := a.bytes.Load()
		c.held[state] += bytes
		if bytes > 0 && (canCut || a.revocable) {
			c.candidates = append(c.candidates, candidate{a, state, bytes, silence})
		}
	}
	return c
}

// cut picks victims among the clients whose state is at most last, the longest silent first, for as
// long as more reports true.
func (c *census) cut(last state, more func() bool) {
	if !more() {
		return
	}
	var eligible []candidate
	for _, x := range c.candidates {
		if x.state <= last {
			eligible = append(eligible, x)
		}
	}
	slices.SortFunc(eligible, func(x, y candidate) int { return cmp.Compare(y.silence, x.silence) })
	for ; len(eligible) > 0 && more(); eligible = eligible[1:] {
		if x := eligible[0]; c.pick(x.account) {
			c.held[x.state] -= x.bytes
			c.held[leaving] += x.bytes
		}
	}
}

// pick reports false if the account's bytes are on their way back already.
func (c *census) pick(a *Account) bool {
	switch {
	case a.revocable && !slices.Contains(c.emptied, a):
		c.emptied = append(c.emptied, a)
	case !a.revocable && !a.client.ended.Swap(true):
		a.client.Moved()
		c.victims = append(c.victims, a.client)
	default:
		return false
	}
	return true
}

// chooseVictims returns the clients to cut off. When memory is lacking, it picks:
//
//   - idle clients, always;
//   - stalled clients, if the share is overdrawn, if no waiter could get in otherwise, or if they
//     have used the share up: they have over a quarter of it, and three times as much as the
//     clients that make progress;
//   - queued clients, only to end a deadlock;
//   - any client, only to keep the bound (see excess).
func (s *Share) chooseVictims(now time.Time) []*Client {
	c := s.takeCensus(now)
	before := len(s.queue)
	s.serve()
	// blocked reports whether so many bytes would not fit even if all who are at work finished.
	blocked := func(bytes int64) bool { return c.held[stalled]+c.held[queued]+bytes > s.limit.Load() }
	if len(s.queue) > 0 && blocked(s.queue[s.next()].bytes) {
		// Grow has ensured that some waiter which needs less can finish, and then the next.
		if i := slices.IndexFunc(s.queue, func(w *waiter) bool { return s.fits(w.account, w.bytes) }); i >= 0 {
			s.admit(i)
		}
	}
	if len(s.queue) != before {
		c = s.takeCensus(now)
	}
	s.cutForQueue(c, now, blocked)
	c.cut(moving, func() bool { return s.excess() > c.held[leaving] })
	for _, a := range c.emptied {
		a.takeBack(a.bytes.Load())
	}
	s.serve()
	return c.victims
}

func (s *Share) cutForQueue(c *census, now time.Time, blocked func(int64) bool) {
	lack, least := s.used.Load()-s.limit.Load(), s.size
	for _, w := range s.queue {
		lack, least = lack+w.bytes, min(least, w.bytes)
	}
	short := func() bool { return lack > c.held[leaving] }
	allBlocked := func() bool { return len(s.queue) > 0 && blocked(least) }
	c.cut(idle, short)
	fewMove := c.held[stalled] > 3*(c.held[moving]+c.held[leaving])
	usedUp := func() bool { return fewMove && c.held[stalled] > s.limit.Load()/4 }
	overdrawn := func() bool { return s.used.Load()-s.own.Load()-c.held[leaving] > s.limit.Load() }
	c.cut(stalled, func() bool { return short() && (usedUp() || overdrawn() || allBlocked()) })
	if now.Sub(s.advanced) >= deadlockTime && allBlocked() {
		c.cut(queued, func() bool { return blocked(max(least, s.limit.Load()/4)) })
	}
}
