package origin

import (
	"context"
	"net/http"
	"net/url"
	"sync"
	"time"
)

// outageMemory is how long a timeout, or a fault that outlasted its tries, is taken for the origin's present state.
const outageMemory = time.Minute

// state is what calls learn about the origin for those that follow.
type state struct {
	mu          sync.Mutex
	wait        wait
	outage      error
	outageUntil time.Time
}

// wait is a Retry-After or RateLimit that a call could not sit out.
type wait struct {
	reason string
	path   string // of the one object that it is about, or empty
	until  time.Time
}

// askedToWait holds back later calls, for at most limit. Only a 429 speaks for
// the whole origin: one broken object must not shut out the others.
func (s *state) askedToWait(u *url.URL, f *fault, limit time.Duration) {
	if f.byQuota { // no request can succeed any sooner
		limit = max(limit, maxQuotaWait)
	}
	w := wait{reason: f.reason, until: time.Now().Add(min(f.after, limit))}
	if f.status != http.StatusTooManyRequests {
		w.path = u.EscapedPath()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if f.after > 0 && (w.path == "" || s.wait.path != "" || time.Now().After(s.wait.until)) {
		s.wait = w
	}
}

// refusal returns why u is not to be asked for now, or "".
func (s *state) refusal(u *url.URL) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Now().After(s.wait.until) || (s.wait.path != "" && s.wait.path != u.EscapedPath()) {
		return ""
	}
	return s.wait.reason
}

// setOutage takes the error of a call that timed out or ran out of tries, or nil after an answer.
func (s *state) setOutage(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.outage, s.outageUntil = err, time.Now().Add(outageMemory)
}

func (s *state) recentOutage() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Now().After(s.outageUntil) {
		return nil
	}
	return s.outage
}

// StillDown returns an error if the last call met an outage, and one prompt try for name
// meets it too. It is for callers who can do without an answer.
func (o *Origin) StillDown(ctx context.Context, name []byte) error {
	if o.state.recentOutage() == nil {
		return nil
	}
	hurried, cancel := context.WithTimeout(ctx, o.timeout/5)
	defer cancel()
	c, err := o.begin(hurried, name, nil, Small.Fixed)
	if err != nil {
		return err
	}
	c.tries = maxTries - 1
	_, _ = c.stat(Object{}) // any answer ends the outage
	c.end()
	outage := o.state.recentOutage()
	if outage != nil {
		o.state.setOutage(outage)
	}
	return outage
}
