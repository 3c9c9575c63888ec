package httpserver

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/elcache/elcache/wire"
)

// maxRanges is how many ranges one response has at most. A request for more gets
// the whole value.
const maxRanges = 256

// ErrRangeSyntax is the error of a Range header that is malformed.
var ErrRangeSyntax = wire.Errorf(wire.CodePastEnd, "not a range of bytes")

// GuessRange returns the range that a request is likely to read, before the value's size
// is known. If the guess is wrong, the reader looks the value up again.
func GuessRange(h http.Header) wire.Range {
	if guess, _ := ParseRanges(h.Get("Range"), wire.MaxValue); len(guess) == 1 {
		return guess[0]
	}
	return wire.Range{}
}

// ParseRanges returns the satisfiable ranges of a Range header for a value of the
// given size (RFC 9110, 14.1.2). None and no error means that it is to be ignored.
func ParseRanges(field string, size uint64) (ranges []wire.Range, err error) {
	unit, list, _ := strings.Cut(field, "=")
	if size == 0 || !strings.EqualFold(unit, "bytes") {
		return nil, nil
	}
	var total uint64
	for spec := range strings.SplitSeq(list, ",") {
		spec = strings.TrimSpace(spec)
		if spec == "" {
			continue
		}
		from, to, dash := strings.Cut(spec, "-")
		first, firstOK := position(from)
		last, lastOK := position(to)
		switch {
		case dash && from == "" && lastOK: // a suffix
			first, last = size-min(last, size), size-1
		case dash && firstOK && to == "":
			last = size - 1
		case !dash || !firstOK || !lastOK || last < first:
			return nil, fmt.Errorf("%q is %w", spec, ErrRangeSyntax)
		}
		if first < size {
			r := wire.Range{Offset: first, Length: min(last, size-1) - first + 1}
			ranges, total = append(ranges, r), total+r.Length
		}
	}
	switch {
	case len(ranges) == 0:
		return nil, wire.Errorf(wire.CodePastEnd, "the range is past the end of a value of %d bytes", size)
	case len(ranges) > maxRanges || total > size:
		return nil, nil
	}
	return ranges, nil
}

// position parses digits. A number too large for a u64 is as good as the largest.
func position(digits string) (uint64, bool) {
	if digits == "" || strings.Trim(digits, "0123456789") != "" {
		return 0, false
	}
	n, _ := strconv.ParseUint(digits, 10, 64) // gives the largest on overflow, its only failure here
	return n, true
}

// ContentRange returns the header for a range of a value of the given size.
func ContentRange(r wire.Range, size uint64) string {
	return fmt.Sprintf("bytes %d-%d/%d", r.Offset, r.Offset+r.Length-1, size)
}
