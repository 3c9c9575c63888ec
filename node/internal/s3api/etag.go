package s3api

import (
	"fmt"
	"strings"

	"github.com/elcache/elcache/wire"
)

// etagOf returns an object's entity tag, with its quotes: the one in its metadata, else
// its version's. A weak one is passed over, since clients send the tag back in If-Match.
func etagOf(version uint64, m *wire.Metadata) string {
	if m.ETag != "" && !strings.HasPrefix(m.ETag, "W/") {
		return m.ETag
	}
	return versionTag(version)
}

// versionTag looks like the tag of a multipart upload, which no client takes for an MD5.
func versionTag(version uint64) string { return fmt.Sprintf(`"%032x-1"`, version) }

// hasTag reports whether the list in an If-Match or If-None-Match names etag. As in S3,
// quotes may be left out. Weak tags count only if weak is set.
func hasTag(fields []string, etag string, weak bool) bool {
	etag = strings.Trim(etag, `"`)
	for _, field := range fields {
		if strings.Trim(field, `"`) == etag { // an origin's tag may hold a comma
			return true
		}
		for tag := range strings.SplitSeq(field, ",") {
			tag = strings.TrimSpace(tag)
			if weak {
				tag = strings.TrimPrefix(tag, "W/")
			}
			if tag == "*" || strings.Trim(tag, `"`) == etag {
				return true
			}
		}
	}
	return false
}
