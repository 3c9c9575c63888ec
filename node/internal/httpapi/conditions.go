package httpapi

import (
	"net/http"
	"strconv"
	"strings"

	"github.com/elcache/elcache/wire"
)

// etag is the value's version in decimal, so it is the same on every node.
func etag(version uint64) string { return `"` + strconv.FormatUint(version, 10) + `"` }

// foreignVersion stands for an entity tag that is not ours. No value has it.
const foreignVersion = 1

// maxTags is how many versions a condition takes in ELCA.
const maxTags = 64

// versionsIn returns the versions that a list of entity tags names. Weak tags
// count only if weak is set (RFC 9110, 8.8.3.2).
func versionsIn(fields []string, weak bool) (versions []uint64) {
	for _, field := range fields {
		for tag := range strings.SplitSeq(field, ",") {
			if tag = strings.TrimSpace(tag); weak {
				tag = strings.TrimPrefix(tag, "W/")
			}
			version, err := strconv.ParseUint(strings.Trim(tag, `"`), 10, 64)
			switch {
			case tag == "":
				continue
			case tag == "*":
				version = wire.AnyVersion
			case err != nil || tag != etag(version) || version == wire.AnyVersion:
				version = foreignVersion
			}
			versions = append(versions, version)
		}
	}
	return versions
}

func conditionsOf(h http.Header) (x wire.Extras, err error) {
	x.IfMatch, x.IfNoneMatch = versionsIn(h["If-Match"], false), versionsIn(h["If-None-Match"], true)
	if len(h["If-Match"]) > 0 && len(x.IfMatch) == 0 { // an empty list matches nothing
		x.IfMatch = []uint64{foreignVersion}
	}
	if max(len(x.IfMatch), len(x.IfNoneMatch)) > maxTags {
		err = wire.Errorf(wire.CodeBadRequest, "If-Match and If-None-Match take at most %d tags", maxTags)
	}
	return x, err
}

// maxRanges is how many ranges one response has at most. A request for more gets
// the whole value.
const maxRanges = 256

// parseRanges returns the satisfiable ranges of a Range header for a value of the
// given size (RFC 9110, 14.1.2). None and no error means that it is to be ignored.
func parseRanges(field string, size uint64) (ranges []wire.Range, err error) {
	unit, list, _ := strings.Cut(field, "=")
	if size == 0 || !strings.EqualFold(unit, "bytes") {
		return nil, nil
	}
	var total uint64
	for spec := range strings.SplitSeq(list, ",") {
		if spec = strings.TrimSpace(spec); spec == "" {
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
			return nil, wire.Errorf(wire.CodePastEnd, "%q is not a range of bytes", spec)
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
