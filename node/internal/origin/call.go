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
	// maxSilences ends a call whose tries each move a little and then hang.
	maxSilences = 2
)

var errClosed = errors.New("it has been closed")

// call is one Stat or one Body: its slot, and the tries and the time
// that it has left. One goroutine uses it.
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
	holding  bool // it has a slot
	// streaming keeps the slot between tries. The consumer may hold memory that
	// the owners of all other slots are waiting for.
	streaming bool

	deadline        time.Time // unless there is progress
	tries, silences int
	waitedASecond   bool
	asked           bool // it has made a request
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
	// A wait is for the origin's own address, not for where it has redirected to.
	_, redirected := o.redirects.find(version)
	if reason := o.state.refusal(u); reason != "" && !redirected {
		o.errors.Add(1)
		return nil, &fault{origin: o.String(), kind: ErrFailed, reason: reason}
	}
	joined, cancel := context.WithCancel(ctx)
	unlink := context.AfterFunc(o.open, cancel)
	c := &call{Origin: o, caller: ctx, ctx: joined, url: u, version: version, priority: priority}
	c.stop = func() { unlink(); cancel() }
	c.renew()
	return c, nil
}

func (c *call) end() {
	c.stop()
	if c.asked && !c.failed {
		c.slots.progress() // an answer without a body moves the queue too
		c.state.setOutage(nil)
	}
	c.release()
}

// renew gives the call its full time again.
func (c *call) renew() { c.deadline = time.Now().Add(2 * c.timeout) }

func (c *call) acquire() (err error) {
	if c.open.Err() != nil {
		return errClosed
	}
	if !c.holding {
		c.deadline, err = c.slots.acquire(c.ctx, c.priority, c.deadline, 2*c.timeout)
		c.holding = err == nil
	}
	return err
}

func (c *call) release() {
	if c.holding {
		c.slots.release(c.priority().large())
		c.holding = false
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
		if err = c.backOff(err); err != nil {
			return err
		}
	}
}

// backOff is the one place that decides on a retry. It pauses and returns nil
// if there is to be one, else the error that the call ends with.
func (c *call) backOff(err error) error {
	f, ok := errors.AsType[*fault](err)
	if !ok || !f.transient || c.ctx.Err() != nil {
		return c.giveUp(err)
	}
	longest := firstPause << c.tries
	pause := max(f.after, longest/2+rand.N(longest/2))
	c.tries++
	if errors.Is(f, ErrTimeout) {
		c.silences++
		pause = 0 // the silence was pause enough
	}
	// A try with next to no time left would only hide the real fault.
	if c.tries == maxTries || c.silences == maxSilences || pause > time.Until(c.deadline)-c.timeout/4 {
		c.state.askedToWait(c.url, f, c.timeout)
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

// giveUp returns the error for the caller, and counts it if the origin is to blame.
func (c *call) giveUp(err error) error {
	f, isFault := errors.AsType[*fault](err)
	c.failed = isFault || c.ctx.Err() != nil
	if err := c.caller.Err(); err != nil {
		return err
	}
	if c.open.Err() != nil {
		return &fault{origin: c.String(), kind: ErrFailed, reason: errClosed.Error()}
	}
	if isFault {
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
