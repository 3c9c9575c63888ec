package origin

import (
	"errors"
	"sync"
	"time"
)

// silenceMemory is how long a timeout is taken for the origin's present state.
const silenceMemory = time.Minute

// state is what calls learn about the origin for those that follow.
type state struct {
	mu          sync.Mutex
	busy        string // the reply that asked for a wait
	busyUntil   time.Time
	silence     error
	silentUntil time.Time
}

// askedToWait holds back all calls, for at most limit: one reply must not shut
// the origin out for as long as it likes.
func (s *state) askedToWait(f *fault, limit time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if until := time.Now().Add(min(f.after, limit)); until.After(s.busyUntil) {
		s.busy, s.busyUntil = f.reason, until
	}
}

// refusal returns the reply that asked for a wait, while that lasts, or nil.
func (s *state) refusal() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Now().After(s.busyUntil) {
		return nil
	}
	return &fault{kind: ErrFailed, reason: s.busy}
}

// ended takes the outcome of a call: its fault, or nil if the origin answered.
func (s *state) ended(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.silence = nil; errors.Is(err, ErrTimeout) {
		s.silence, s.silentUntil = err, time.Now().Add(silenceMemory)
	}
}

// Silence returns the error of the last call to end, if that timed out lately.
func (o *Origin) Silence() error {
	o.state.mu.Lock()
	defer o.state.mu.Unlock()
	if time.Now().After(o.state.silentUntil) {
		return nil
	}
	return o.state.silence
}
