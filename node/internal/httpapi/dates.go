package httpapi

import (
	"errors"
	"net/http"
	"time"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// An HTTP date names a whole second, in which a key can be written twice. So a value's
// date is the end of the second of its write, and it is given out only when no other
// write can fall in that second any more. Until then readers get the second's start,
// which is before the write, and so validates nothing.
//
// A write is stamped before it can be read, and perhaps by another node's clock. These
// are how much that is allowed for.
const (
	loneDateDelay    = 100 * time.Millisecond
	clusterDateDelay = time.Second
)

// modified is when a value last changed. The zero one is not known, and conditions on
// it are ignored.
type modified struct{ at time.Time }

// date is the first whole second at which the value was as it is.
func (m modified) date() time.Time { return m.at.Add(time.Second - 1).Truncate(time.Second) }

// header returns Last-Modified for a read that began at now.
func (m modified) header(now time.Time, delay time.Duration) string {
	date := m.date()
	if !date.Equal(m.at) && now.Before(date.Add(delay)) {
		date = date.Add(-time.Second)
	}
	if date.After(now) { // RFC 9110, 8.8.2.1
		date = now
	}
	return date.UTC().Format(http.TimeFormat)
}

// since reports whether the value has changed after the date in a header. ok is false
// if the header is to be ignored: it is absent, or is not one date.
func (m modified) since(fields []string) (changed, ok bool) {
	date, ok := oneDate(fields)
	return m.at.After(date), ok && !m.at.IsZero()
}

// is reports whether an If-Range names the value's date.
func (m modified) is(field string) bool {
	date, err := http.ParseTime(field)
	return err == nil && !m.at.IsZero() && date.Equal(m.date())
}

func oneDate(fields []string) (time.Time, bool) {
	if len(fields) != 1 {
		return time.Time{}, false
	}
	date, err := http.ParseTime(fields[0])
	return date, err == nil
}

func (x *exchange) dateDelay() time.Duration {
	if x.Cluster.Solo() {
		return loneDateDelay
	}
	return clusterDateDelay
}

// ifUnmodified calls write, which heeds the conditions c, unless the request's
// If-Unmodified-Since fails. It adds the version that it has seen to c, so that no
// other write can come in between.
func (x *exchange) ifUnmodified(k store.Key, c *wire.Extras, write func() error) error {
	fields := x.r.Header["If-Unmodified-Since"]
	if _, ok := oneDate(fields); !ok || len(c.IfMatch) > 0 {
		return write()
	}
	given := wire.Extras{IfNoneMatch: c.IfNoneMatch}
	defer func() { c.IfMatch, c.IfNoneMatch = nil, given.IfNoneMatch }()
	const tries = 8 // each further one means that the value has changed, before that date
	for range tries {
		version, at, err := x.current(k)
		if err != nil {
			return err
		}
		if changed, ok := at.since(fields); (ok && changed) || !given.Allows(version) {
			return coordinator.ErrCondition
		}
		if version == 0 {
			c.IfMatch, c.IfNoneMatch = nil, []uint64{wire.AnyVersion}
		} else {
			c.IfMatch, c.IfNoneMatch = []uint64{version}, nil
		}
		if err := write(); !coordinator.FailedCondition(err) {
			return err
		}
	}
	return wire.Errorf(wire.CodeConflict, "the value keeps changing, so If-Unmodified-Since cannot be checked")
}

// current returns the version of the value that a write would replace, or 0.
func (x *exchange) current(k store.Key) (version uint64, at modified, err error) {
	d, err := x.Coordinator.Current(x.conn.ctx, k)
	if errors.Is(err, wire.CodeNotFound) {
		return 0, at, nil
	}
	if err != nil {
		return 0, at, err
	}
	var m wire.Metadata
	err = m.Parse(d.Metadata)
	return d.Version, modified{m.LastModified(d.Version)}, err
}
