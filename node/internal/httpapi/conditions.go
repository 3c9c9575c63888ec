package httpapi

import (
	"net/http"
	"strconv"
	"strings"

	"github.com/elcache/elcache/wire"
)

// etag is the value's version in decimal, so it is the same on every node.
func etag(version uint64) string {
	buf := [22]byte{'"'}
	return string(append(strconv.AppendUint(buf[:1], version, 10), '"'))
}

// foreignVersion stands for an entity tag that is not ours. No value has it.
const foreignVersion = 1

// maxTags is how many versions a condition takes in ELCA.
const maxTags = 64

// versionsIn returns the versions that a list of entity tags names. Weak tags
// count only if weak is set (RFC 9110, 8.8.3.2).
func versionsIn(fields []string, weak bool) (versions []uint64) {
	for _, field := range fields {
		for tag := range strings.SplitSeq(field, ",") {
			tag = strings.TrimSpace(tag)
			if weak {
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
