package origin

import (
	"bytes"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/elcache/elcache/node/internal/metaheader"
	"github.com/elcache/elcache/wire"
)

// Object describes one version of an object.
type Object struct {
	Size        int64  // -1 if unknown
	ContentType string // passes wire.CheckContentType
	Metadata    wire.Metadata
	// Validator identifies this version, by its ETag or its date; compare with Confirms. It has at
	// most 1 KiB, and is nil if the origin gives nothing that can be relied on.
	Validator []byte
	// Ranges is false if the origin is known not to serve ranges of the object.
	Ranges bool
	// RangesOnly is set by a caller that has no room for the object in one piece.
	// If the origin's servers disagree, Select then looks for one with this version.
	RangesOnly bool
}

const maxValidator = 1 << 10

// The kinds of validator.
const (
	byETag = 'E'
	byDate = 'M'
	// byDateAndTag is for a date beside an ETag that cannot stand alone, such as a
	// weak one. If either changes, so has the object.
	byDateAndTag = 'W'
	// byWeakTag is for a weak ETag alone. It says that a copy may be kept, but not that
	// two replies have the same bytes.
	byWeakTag = 'V'
)

// validator is a decoded Object.Validator. Descriptors keep the encoded form on disk, so it
// must not change:
//
//	u8 kind | value | "\n" | Content-Encoding
type validator struct {
	kind byte
	// value is the ETag, or Last-Modified in its preferred format, or that date, a
	// semicolon and a hash of the ETag.
	value    string
	encoding string // part of the version: an ETag should vary with it, but may not
}

func (v validator) encode() []byte {
	b := fmt.Appendf(nil, "%c%s\n%s", v.kind, v.value, v.encoding)
	if v.value == "" || len(b) > maxValidator {
		return nil
	}
	return b
}

func decodeValidator(b []byte) (v validator, ok bool) {
	if len(b) == 0 || !slices.Contains([]byte{byETag, byDate, byDateAndTag, byWeakTag}, b[0]) {
		return v, false
	}
	v.kind = b[0]
	v.value, v.encoding, ok = strings.Cut(string(b[1:]), "\n")
	return v, ok
}

// validatorIn returns what h says, in the terms of one kind of validator.
func validatorIn(h http.Header, kind byte) validator {
	v := validator{kind: kind, encoding: strings.ToLower(strings.Join(h.Values("Content-Encoding"), ", "))}
	if v.encoding == "identity" {
		v.encoding = ""
	}
	tag := h.Get("ETag")
	modified, err := http.ParseTime(h.Get("Last-Modified"))
	switch date := modified.UTC().Format(http.TimeFormat); {
	case kind == byETag, kind == byWeakTag:
		v.value = tag
	case err != nil:
	case kind == byDate:
		v.value = date
	case tag != "":
		v.value = fmt.Sprintf("%s;%x", date, wire.HashFarm.Sum([]byte(strings.TrimPrefix(tag, "W/"))))
	}
	return v
}

// MetadataIn returns the encoded metadata that can be recovered from an Object.Validator: the ETag
// or the date, and the Content-Encoding. It is for descriptors from nodes of the first release
// (protocol 0), which keep the validator and no other metadata.
func MetadataIn(encoded []byte) []byte {
	v, ok := decodeValidator(encoded)
	if !ok {
		return nil
	}
	h := http.Header{"Content-Encoding": {v.encoding}}
	if v.kind == byETag || v.kind == byWeakTag {
		h.Set("ETag", v.value)
	} else {
		h.Set("Last-Modified", v.dateAlone().value)
	}
	m := metaheader.OfOrigin(h)
	return m.Append(nil)
}

// dateAlone returns a validator of either dated kind as one of the kind byDate.
func (v validator) dateAlone() validator {
	date, _, _ := strings.Cut(v.value, ";")
	return validator{byDate, date, v.encoding}
}

// Exact reports whether all replies with obj's validator have the same bytes, so that
// they can be joined.
func (obj Object) Exact() bool {
	v, ok := decodeValidator(obj.Validator)
	return ok && v.kind != byWeakTag
}

// Confirms reports whether obj is the version that an earlier Validator names.
func (obj Object) Confirms(earlier []byte) bool {
	v, ok := decodeValidator(obj.Validator)
	if ok && v.kind == byDateAndTag && len(earlier) > 0 && earlier[0] == byDate { // no tag was kept to compare
		return bytes.Equal(v.dateAlone().encode(), earlier)
	}
	return ok && bytes.Equal(obj.Validator, earlier)
}

// condition asks the origin to refuse a request for any other version. It only
// saves a transfer: some origins ignore it, so each reply is checked as well.
func (v validator) condition() http.Header {
	switch {
	case v.kind != byETag:
		return http.Header{"If-Unmodified-Since": {v.dateAlone().value}}
	case strings.HasPrefix(v.value, `"`):
		return http.Header{"If-Match": {v.value}}
	}
	return http.Header{} // an ETag without quotes is malformed, and might never match
}

// describe reads the headers of a 200 or a 206. It chooses an exact validator only if
// that changes whenever the bytes do (RFC 9110, section 8.8).
func describe(h http.Header, size int64) Object {
	obj := Object{Size: size, Metadata: metaheader.OfOrigin(h), Ranges: !strings.EqualFold(h.Get("Accept-Ranges"), "none")}
	if t := h.Get("Content-Type"); wire.CheckContentType([]byte(t)) == nil {
		obj.ContentType = t
	}
	if tag := validatorIn(h, byETag); !strings.HasPrefix(strings.ToUpper(tag.value), "W/") && !etagTooRecent(h) {
		obj.Validator = tag.encode()
	}
	switch _, age, dated := lastModified(h); {
	case obj.Validator != nil:
	case !dated:
		obj.Validator = validatorIn(h, byWeakTag).encode()
	case age < time.Second: // the object could change again within the second that Last-Modified names
	case h.Get("ETag") != "":
		obj.Validator = validatorIn(h, byDateAndTag).encode()
	default:
		obj.Validator = validatorIn(h, byDate).encode()
	}
	return obj
}

// etagTooRecent reports whether the ETag is nginx's and the file has changed in the current second.
// That ETag is made of only the size and the second of the last change, so a further change within
// the second could leave it the same.
func etagTooRecent(h http.Header) bool {
	modified, age, ok := lastModified(h)
	return ok && age == 0 && strings.HasPrefix(h.Get("ETag"), fmt.Sprintf(`"%x-`, modified.Unix()))
}

// lastModified returns the time of the last change, and how long before the
// reply that was. Without a Date it allows for a minute between the clocks.
func lastModified(h http.Header) (modified time.Time, age time.Duration, ok bool) {
	modified, err := http.ParseTime(h.Get("Last-Modified"))
	if err != nil || modified.Unix() <= 0 { // build tools and stores put 1970 for "unknown"
		return modified, 0, false
	}
	now, err := http.ParseTime(h.Get("Date"))
	if err != nil {
		now = time.Now().Add(-time.Minute)
	}
	return modified, now.Sub(modified), true
}

var contentRange = regexp.MustCompile(`^(?i:bytes) (\d{1,18})-(\d{1,18})/(\d{1,18}|\*)$`)

// span is the Content-Range of a 206.
type span struct {
	start, end int64 // end is past the last byte
	size       int64 // of the object, or -1
}

func spanOf(r *http.Response) (span, error) {
	text := r.Header.Get("Content-Range")
	parts := contentRange.FindStringSubmatch(text)
	if parts == nil {
		return span{}, failed("it sent a range with the Content-Range %.80q", text)
	}
	number := func(digits string) int64 {
		n, err := strconv.ParseInt(digits, 10, 64)
		if err != nil {
			return -1 // the *
		}
		return n
	}
	s := span{number(parts[1]), number(parts[2]) + 1, number(parts[3])}
	if s.start >= s.end || (s.size >= 0 && s.end > s.size) {
		return span{}, failed("it sent the impossible Content-Range %q", text)
	}
	if r.ContentLength >= 0 && r.ContentLength != s.end-s.start {
		return span{}, failed("it sent %d bytes for the Content-Range %q", r.ContentLength, text)
	}
	return s, nil
}
