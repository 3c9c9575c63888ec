package origin

import (
	"context"
	"net/http"
	"net/url"
	"sync"
	"time"
)

// outageTTL is how long the origin is thought to be down after a call has timed out or has run out
// of tries.
const outageTTL = time.Minute

// state is what calls learn about the origin for those that follow.
type state struct {
	mu          sync.Mutex
	wait        wait
	outage      error
	outageUntil time.Time
}

// wait is a Retry-After or RateLimit that was longer than the call that got it could wait.
type wait struct {
	reason string
	path   string // of the one object that it is about, or empty
	until  time.Time
}

// recordWait makes later calls fail at once for as long as the origin has asked, up to limit. After
// a 429 that applies to all objects. After any other status it applies only to u, so that one
// broken object does not block the others.
func (s *state) recordWait(u *url.URL, f *failure, limit time.Duration) {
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

// reasonToWait returns why no request for u may be sent now, or "".
func (s *state) reasonToWait(u *url.URL) string {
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
	s.outage, s.outageUntil = err, time.Now().Add(outageTTL)
}

func (s *state) recentOutage() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Now().After(s.outageUntil) {
		return nil
	}
	return s.outage
}

// StillDown returns an error if the origin was recently found to be down, and one quick try for
// name fails too. A caller with a stale copy uses it to serve that copy without waiting for a full
// round of retries.
func (o *Origin) StillDown(ctx context.Context, name []byte) error {
	if o.state.recentOutage() == nil {
		return nil
	}
	short, cancel := context.WithTimeout(ctx, o.timeout/5)
	defer cancel()
	c, err := o.begin(short, name, nil, Small.Fixed)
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
