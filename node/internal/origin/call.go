package origin

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/url"
	"time"

	"github.com/elcache/elcache/node/internal/hub"
)

const (
	// The pauses between maxTries tries add up to 1.5 s at most.
	maxTries   = 5
	firstPause = 100 * time.Millisecond
	// maxTimeouts ends a call whose tries each deliver a few bytes and then time out. Its deadline
	// would not, because every byte resets that.
	maxTimeouts = 2
)

var errClosed = errors.New("it has been closed")

// call is the state of one Stat, listing or Body, which may take several HTTP requests: its slot,
// and the tries and the time that it has left. One goroutine uses it.
type call struct {
	*Origin
	caller  context.Context
	ctx     context.Context // the caller's, and ended by Close too
	stop    func()
	url     *url.URL
	version versionID

	document *hub.Request // if the object is a hub's document
	hasCopy  bool         // see OpenDocument

	priority func() Priority
	hasSlot  bool
	// streaming makes the call keep its slot while it pauses between tries. Its consumer may have
	// reserved memory that the users of all other slots are waiting for, so queueing for a slot
	// again could deadlock.
	streaming bool

	deadline        time.Time // when the call gives up; progress moves it on
	tries, timeouts int
	waitedASecond   bool // see retryInASecond
	requested       bool // it has made a request
	listing         bool // its replies hold no object's bytes
	failed          bool // it ended without an answer from the origin
}

// begin starts a call. validator is that of the version that it reads, if it names one.
func (o *Origin) begin(ctx context.Context, name, validator []byte, priority func() Priority) (*call, error) {
	u, document, err := o.locateObject(name)
	if err != nil {
		return nil, err
	}
	c, err := o.beginAt(ctx, u, validator, priority)
	if err == nil {
		c.document = document
	}
	return c, err
}

func (o *Origin) beginAt(ctx context.Context, u *url.URL, validator []byte, priority func() Priority) (*call, error) {
	version := versionOf(u, validator)
	// If the origin has asked for a wait, the call fails at once. That does not apply if the call
	// can go straight to an address to which the origin has redirected before.
	_, redirected := o.redirects.find(version)
	if reason := o.state.reasonToWait(u); reason != "" && !redirected {
		o.errors.Add(1)
		return nil, &failure{origin: o.String(), kind: ErrFailed, reason: reason}
	}
	joined, cancel := context.WithCancel(ctx)
	unlink := context.AfterFunc(o.lifetime, cancel)
	c := &call{Origin: o, caller: ctx, ctx: joined, url: u, version: version, priority: priority}
	c.stop = func() { unlink(); cancel() }
	c.resetDeadline()
	return c, nil
}

func (c *call) end() {
	c.stop()
	if c.requested && !c.failed {
		c.slots.progress() // an answer without a body moves the queue too
		c.state.setOutage(nil)
	}
	c.release()
}

// resetDeadline gives the call its full time again.
func (c *call) resetDeadline() { c.deadline = time.Now().Add(2 * c.timeout) }

func (c *call) acquire() (err error) {
	if c.lifetime.Err() != nil {
		return errClosed
	}
	if !c.hasSlot {
		c.deadline, err = c.slots.acquire(c.ctx, c.priority, c.deadline, 2*c.timeout)
		c.hasSlot = err == nil
	}
	return err
}

func (c *call) release() {
	if c.hasSlot {
		c.slots.release(c.priority().large())
		c.hasSlot = false
	}
}

// retry runs try, with a slot, until it succeeds or backOff gives up.
func (c *call) retry(try func() error) error {
	for {
		err := c.acquire()
		if err == nil {
			err = try()
		}
		if err == nil {
			return nil
		}
		err = c.backOff(err)
		if err != nil {
			return err
		}
	}
}

// backOff is the one place that decides on a retry. It pauses and returns nil
// if there is to be one, else the error that the call ends with.
func (c *call) backOff(err error) error {
	f, ok := errors.AsType[*failure](err)
	if !ok || !f.transient || c.ctx.Err() != nil {
		return c.giveUp(err)
	}
	longest := firstPause << c.tries
	pause := max(f.after, longest/2+rand.N(longest/2))
	c.tries++
	if errors.Is(f, ErrTimeout) {
		c.timeouts++
		pause = 0 // the call has just waited for a whole timeout
	}
	// A try with almost no time left would end in a timeout, and so hide the real error.
	if c.tries == maxTries || c.timeouts == maxTimeouts || pause > time.Until(c.deadline)-c.timeout/4 {
		c.state.recordWait(c.url, f, c.timeout)
		return c.giveUp(err)
	}
	c.log.Debug("retrying a request to an origin", "origin", c.String(), "reason", f.reason, "pause", pause)
	if err := c.sleep(pause); err != nil {
		return c.giveUp(err)
	}
	c.retries.Add(1)
	return nil
}

func (c *call) sleep(d time.Duration) error {
	if !c.streaming {
		c.release()
	}
	select {
	case <-time.After(d):
		return nil
	case <-c.ctx.Done():
		return c.ctx.Err()
	}
}

// giveUp returns the error for the caller. If the origin is to blame, it also counts and logs the
// error, and records whether the origin seems to be down.
func (c *call) giveUp(err error) error {
	f, isFailure := errors.AsType[*failure](err)
	c.failed = isFailure || c.ctx.Err() != nil
	if err := c.caller.Err(); err != nil {
		return err
	}
	if c.lifetime.Err() != nil {
		return &failure{origin: c.String(), kind: ErrFailed, reason: errClosed.Error()}
	}
	if isFailure {
		f.origin = c.String()
		c.errors.Add(1)
		if f.transient || errors.Is(f, ErrTimeout) {
			c.state.setOutage(f)
		} else {
			c.state.setOutage(nil)
		}
		c.warning.Do(func() { c.log.Warn("a request to an origin failed", "error", f) })
	}
	return err
}
