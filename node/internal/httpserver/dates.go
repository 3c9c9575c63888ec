package httpserver

import (
	"net/http"
	"time"
)

// An HTTP date names a whole second, in which a key can be written twice. So a value's
// date is the end of the second of its write, and it is given out only when no other
// write can fall in that second any more. Until then readers get the second's start,
// which is before the write, and so validates nothing.
//
// A write gets its time a little before it can be read, and in a cluster from another node's
// clock. These delays allow for both.
const (
	loneDateDelay    = 100 * time.Millisecond
	clusterDateDelay = time.Second
)

// Modified is when a value last changed. The zero one is not known, and conditions on
// it are ignored.
type Modified struct{ At time.Time }

// date is the first whole second at which the value was as it is.
func (m Modified) date() time.Time { return m.At.Add(time.Second - 1).Truncate(time.Second) }

// Shown returns the date to give to a read that began at now, on a lone node or in a cluster.
func (m Modified) Shown(now time.Time, lone bool) time.Time {
	delay := clusterDateDelay
	if lone {
		delay = loneDateDelay
	}
	date := m.date()
	if !date.Equal(m.At) && now.Before(date.Add(delay)) {
		date = date.Add(-time.Second)
	}
	if date.After(now) { // RFC 9110, 8.8.2.1
		date = now
	}
	return date.UTC()
}

// Header returns Shown as Last-Modified.
func (m Modified) Header(now time.Time, lone bool) string {
	var buf [len(http.TimeFormat)]byte
	return string(appendDate(buf[:0], m.Shown(now, lone)))
}

// appendDate adds t in http.TimeFormat, several times as fast as AppendFormat.
func appendDate(b []byte, t time.Time) []byte {
	t = t.UTC()
	year, month, day := t.Date()
	if year < 0 || year > 9999 {
		return t.AppendFormat(b, http.TimeFormat)
	}
	hour, minute, second := t.Clock()
	two := func(b []byte, n int) []byte { return append(b, byte('0'+n/10), byte('0'+n%10)) }
	b = two(append(append(b, t.Weekday().String()[:3]...), ", "...), day)
	b = append(append(append(b, ' '), month.String()[:3]...), ' ')
	b = append(two(two(b, year/100), year%100), ' ')
	b = append(two(append(two(b, hour), ':'), minute), ':')
	return append(two(b, second), " GMT"...)
}

// Since reports whether the value has changed after the date in a header. ok is false
// if the header is to be ignored: it is absent, or is not one date.
func (m Modified) Since(fields []string) (changed, ok bool) {
	date, ok := OneDate(fields)
	return m.At.After(date), ok && !m.At.IsZero()
}

// Status returns 412, 304 or 200 for a read with the conditions in h (RFC 9110, 13.2.2).
// match and noneMatch say whether If-Match and If-None-Match name the value's tag.
func (m Modified) Status(h http.Header, match, noneMatch bool) int {
	tagged := len(h["If-Match"]) > 0
	changed, dated := m.Since(h["If-Unmodified-Since"])
	if (tagged && !match) || (!tagged && dated && changed) {
		return http.StatusPreconditionFailed
	}
	tagged = len(h["If-None-Match"]) > 0
	changed, dated = m.Since(h["If-Modified-Since"])
	if noneMatch || (!tagged && dated && !changed) {
		return http.StatusNotModified
	}
	return http.StatusOK
}

// Range returns the Range header in h, unless an If-Range names neither etag nor the value's date.
func (m Modified) Range(h http.Header, etag string) string {
	if ifRange := h.Get("If-Range"); ifRange != "" && ifRange != etag && !m.is(ifRange) {
		return ""
	}
	return h.Get("Range")
}

// is reports whether an If-Range names the value's date.
func (m Modified) is(field string) bool {
	date, err := http.ParseTime(field)
	return err == nil && !m.At.IsZero() && date.Equal(m.date())
}

// OneDate returns the date in a header, if it has exactly one.
func OneDate(fields []string) (time.Time, bool) {
	if len(fields) != 1 {
		return time.Time{}, false
	}
	date, err := http.ParseTime(fields[0])
	return date, err == nil
}
