package origin

import (
	"context"
	"net/http"
	"net/url"
	"sync"
	"time"
)

// silenceMemory is how long a timeout is taken for the origin's present state.
const silenceMemory = time.Minute

// state is what calls learn about the origin for those that follow.
type state struct {
	mu          sync.Mutex
	wait        wait
	silence     error
	silentUntil time.Time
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

// setSilence takes the error of a call that timed out, or nil after an answer.
func (s *state) setSilence(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.silence, s.silentUntil = err, time.Now().Add(silenceMemory)
}

func (s *state) recentSilence() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Now().After(s.silentUntil) {
		return nil
	}
	return s.silence
}

// StillSilent returns an error if the last call timed out, and the origin gives no
// prompt answer about name either. It is for callers who can do without one.
func (o *Origin) StillSilent(ctx context.Context, name []byte) error {
	if o.state.recentSilence() == nil {
		return nil
	}
	hurried, cancel := context.WithTimeout(ctx, o.timeout/5)
	defer cancel()
	_, _ = o.Stat(hurried, name) // any answer ends the silence
	silence := o.state.recentSilence()
	if silence != nil {
		o.state.setSilence(silence)
	}
	return silence
}
