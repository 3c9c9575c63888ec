package origin

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/elcache/elcache/wire"
)

var (
	// ErrChanged says that the origin no longer has the version asked for.
	ErrChanged = errors.New("the object has changed at its origin")
	// ErrNoRanges says that the object can only be read whole, with OpenWhole: the
	// origin ignores or refuses ranges, does not say which version a range is of, or has
	// servers that disagree on that.
	ErrNoRanges = errors.New("the origin serves no ranges of the object")
	// ErrFailed is for an origin that is down or answers wrongly: a 502. A call's
	// error that wraps it also wraps wire.CodeUnavailable.
	ErrFailed = errors.New("failed")
	// ErrTimeout is like ErrFailed, for an origin that is silent: a 504.
	ErrTimeout = errors.New("timed out")
)

// failure is an error for which the origin is to blame. Its text has no URL but the origin's own,
// because the URL of a redirect may carry a signature.
type failure struct {
	origin string // set before the failure leaves the package
	kind   error  // ErrFailed or ErrTimeout
	reason string

	transient bool          // another try may succeed
	after     time.Duration // the wait that the origin asked for
	byQuota   bool          // after comes from a RateLimit header, and not from Retry-After
	status    int           // of the reply that asked for the wait
	refusal   *Refusal      // the S3 error in the reply, or nil
}

func (f *failure) Error() string { return fmt.Sprintf("origin %s %v: %s", f.origin, f.kind, f.reason) }

func (f *failure) Unwrap() []error { return []error{f.kind, wire.CodeUnavailable} }

func failed(format string, args ...any) *failure {
	return &failure{kind: ErrFailed, reason: fmt.Sprintf(format, args...)}
}

func transient(kind error, reason string) *failure {
	return &failure{kind: kind, reason: reason, transient: true}
}

// maybeMissing follows the reason for a 403.
const maybeMissing = " (which S3 also says of a missing object, unless the bucket may be listed)"

// statusError is the error for a reply with a status that its caller cannot use.
func statusError(r *http.Response) error {
	f := failed("it answered %d %s", r.StatusCode, http.StatusText(r.StatusCode))
	switch r.StatusCode {
	case http.StatusNotFound, http.StatusGone:
		return wire.Errorf(wire.CodeNotFound, "not found at the origin")
	case http.StatusForbidden:
		f.reason += maybeMissing
	case http.StatusNotImplemented, http.StatusHTTPVersionNotSupported:
	case http.StatusRequestTimeout, http.StatusTooManyRequests:
		f.transient = true
	default:
		f.transient = r.StatusCode >= 500
	}
	if f.transient {
		f.after, f.status = retryAfter(r.Header), r.StatusCode
	}
	if f.transient && f.after <= 0 {
		f.after, f.byQuota = quotaWait(r.Header), true
	}
	if f.after > 0 {
		f.reason += fmt.Sprintf(", and asked for a wait of %v", f.after)
	}
	return f
}

// retryAfter reads Retry-After, which has seconds or a date. A date is compared with the reply's
// own Date if it has one, so that a difference between the clocks does not matter.
func retryAfter(h http.Header) time.Duration {
	text := h.Get("Retry-After")
	if seconds, err := strconv.ParseUint(text, 10, 32); err == nil || errors.Is(err, strconv.ErrRange) {
		return time.Duration(seconds) * time.Second
	}
	then, err := http.ParseTime(text)
	if err != nil {
		return 0
	}
	now, err := http.ParseTime(h.Get("Date"))
	if err != nil {
		now = time.Now()
	}
	return then.Sub(now)
}
